"""Reading the text files that people write, however their editor saved them."""

import io
import json
import logging
import os
from pathlib import Path
from typing import TextIO

from gpu_roads.errors import InputError

LARGE_BYTES = 32 << 20

logger = logging.getLogger(__name__)


def read_text(path: str | Path, *, max_bytes: int = 1 << 28) -> str:
    """The file's text, with plain newlines."""
    try:
        with open(path, "rb") as file:
            data = file.read() if Path(path).stat().st_size <= max_bytes else None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if data is None:
        raise InputError(f"{path}: is over the limit of {max_bytes >> 20} MiB for this kind of file; check the path")
    try:
        # Unicode is never left to a guess: `from_bytes` takes some short UTF-8 texts for a code page.
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        if (guess := from_bytes(data).best()) is None:
            raise InputError(f"{path}: is no text in any known encoding; save the file as UTF-8") from None
        logger.warning("%s: is not UTF-8, and is taken as %s; save it as UTF-8 if that is wrong", path, guess.encoding)
        text = str(guess)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def open_text(path: str) -> TextIO:
    """A large file is streamed, and so must be UTF-8, as a program's output is."""
    return open(path, encoding="utf-8-sig") if os.path.getsize(path) > LARGE_BYTES else io.StringIO(read_text(path))
