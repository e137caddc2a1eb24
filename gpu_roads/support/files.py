"""Writing files so that a final name only ever holds a whole one."""

import glob
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpu_roads.errors import InputError, RunError, redact

_PARTIAL = ".partial-"


def check_target(path: str | os.PathLike[str], *, overwrite: bool, inputs: Iterable[object] = ()) -> Path:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder; name a file")
    if target.exists():
        for source in inputs:
            if isinstance(source, str | os.PathLike) and os.path.exists(source) and target.samefile(source):
                raise InputError(f"{target}: is also an input; choose another name for the output")
        if not overwrite:
            raise InputError(f"{target}: exists already; choose another name, or pass --overwrite")
    check_folder(target.parent)
    return target


def check_folder(folder: Path) -> None:
    nearest = next(parent for parent in (folder.absolute(), *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: is not a folder that you can write to; choose another place")


@contextmanager
def staged(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path. What is written beside it moves next to `path`, that file last."""
    target = Path(path)
    folder = None
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=_PARTIAL + target.name[:100] + "-", dir=target.parent))
        yield folder / target.name
        files = sorted(folder.iterdir(), key=lambda file: file.name == target.name)
        for file in files:
            with open(file, "rb+") as stream:
                os.fsync(stream.fileno())
        for file in files:
            os.replace(file, target.parent / file.name)
    except OSError as error:
        cause = error.strerror or error
        raise RunError(f"{target}: could not be written ({cause}); free some space or choose another place") from None
    finally:
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)


def stamps(files: Iterable[str]) -> dict[str, list[int] | None]:
    """Each file's size and time of change; None where there is no such local file."""
    found: dict[str, list[int] | None] = {}
    for file in files:
        archive, mark, _ = file.removeprefix("/vsizip/").partition(".zip/")
        try:
            status = os.stat(archive + ".zip" if mark and not os.path.exists(file) else file)
            found[redact(file)] = [status.st_size, status.st_mtime_ns]
        except OSError:
            found[redact(file)] = None
    return found


def is_partial(path: Path) -> bool:
    return path.name.startswith(_PARTIAL)


def remove_partials(target: Path) -> None:
    """Delete what a killed run left while it wrote `target`."""
    for folder in target.parent.glob(glob.escape(_PARTIAL + target.name[:100]) + "-" + "?" * 8):
        shutil.rmtree(folder, ignore_errors=True)
