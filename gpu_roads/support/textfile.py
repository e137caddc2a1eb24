"""Reading the text files that people write, however their editor saved them."""

import codecs
from pathlib import Path

from gpu_roads.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2] and start[:2] != b"\0\0":  # UTF-16 with no mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: str | Path, *, max_bytes: int = 1 << 28) -> str:
    """The file's text, with plain newlines."""
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1) if Path(path).stat().st_size <= max_bytes else None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if data is None:
        raise InputError(f"{path}: is over the limit of {max_bytes >> 20} MiB for this kind of file; check the path")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is neither UTF-8 nor UTF-16 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
