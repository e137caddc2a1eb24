"""Writing files so that a final name only ever holds a whole one, and only one run writes it."""

import fcntl
import os
import re
import shutil
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gpu_roads.errors import InputError, RunError
from gpu_roads.support.location import SHAPEFILE_PARTS, Location, digest_of, is_plain, is_special

_PARTIAL, _LOCK, _STAGED = ".partial-", "lock", "staged"
_CLAIM = _PARTIAL + "[0-9a-f]" * 16
# A run that only tidies up, or writes a small record, holds a lock for less than this.
_PATIENCE_S = 1.0
# The folder of each claim that this process holds, and the thread that holds it.
_claims: dict[Path, int] = {}


class Busy(RunError):
    """Another run is writing there."""


def check_target(path: str | os.PathLike[str], *, overwrite: bool, inputs: Iterable[object] = ()) -> Path:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    target = Path(path)
    check_folder(target.parent)
    if os.path.isdir(target) or is_special(str(target)):
        raise InputError(f"{target}: is a {'folder' if target.is_dir() else 'pipe or a device'}; name a file")
    parts = [target.with_suffix(part) for part in SHAPEFILE_PARTS[1:]] if target.suffix.lower() == ".shp" else []
    if replaced := [file for file in (target, *parts) if os.path.exists(file)]:
        sources = [Location.of(source) for source in inputs if isinstance(source, str | os.PathLike)]
        for file in replaced:
            if any(file.samefile(own) for source in sources for own in source.files):
                raise InputError(f"{file}: is also an input; choose another name for the output")
        if not overwrite:
            raise InputError(f"{replaced[0]}: exists already; choose another name, or pass --overwrite")
    return target


def check_folder(folder: Path) -> None:
    # A Path keeps one of a URL's two slashes.
    if re.match(r"(https?|ftp|s3|gs|az|oss):/|/vsi[a-z0-9_]+[/?]", f"{folder}/") and not os.path.isdir(folder):
        raise InputError(f"{folder}: is no local folder; write to one, and copy the result from there")
    nearest = next(parent for parent in (folder.absolute(), *folder.absolute().parents) if os.path.exists(parent))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: is not a folder that you can write to; choose another place")


def _unwritable(target: Path, error: OSError) -> RunError:
    cause = error.strerror or error
    return RunError(f"{target}: could not be written ({cause}); free some space or choose another place")


def _lock(folder: Path, patience_s: float) -> int | None:
    """Lock a claim's folder, and clear what a killed run left in it. Returns None if another run has the lock."""
    deadline = time.monotonic() + patience_s
    while True:
        with suppress(FileExistsError):  # `exist_ok` looks again, and fails if the last holder has removed it by then
            folder.mkdir()
        with ExitStack() as stack, suppress(BlockingIOError, FileNotFoundError):
            lock = os.open(folder / _LOCK, os.O_CREAT | os.O_RDWR, 0o666)
            stack.callback(os.close, lock)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                leftovers = [path for path in folder.iterdir() if path.name != _LOCK]
            except (BlockingIOError, FileNotFoundError):
                raise
            except OSError:  # a file system without locks, on which those folders may be in use
                leftovers = []
            # The last holder may have deleted the file that was opened here.
            if os.path.samestat(os.fstat(lock), os.stat(folder / _LOCK)):
                for path in leftovers:
                    shutil.rmtree(path, ignore_errors=True)
                stack.pop_all()
                return lock
        if time.monotonic() > deadline:
            return None
        time.sleep(0.02)


def _unlock(folder: Path, lock: int) -> None:
    with suppress(OSError):
        (folder / _LOCK).unlink()
    os.close(lock)
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def claimed(target: Path, shown: Path | None = None) -> Iterator[Path]:
    """Keep other runs from writing `target`, and yield the folder for its temporary files. Claims may nest."""
    folder = target.absolute().with_name(_PARTIAL + digest_of(target.name, 16))
    if _claims.get(folder) == threading.get_ident():
        yield folder
        return
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        lock = _lock(folder, _PATIENCE_S)
    except OSError as error:
        raise _unwritable(shown or target, error) from None
    if lock is None:
        raise Busy(f"{shown or target}: another run is writing there; wait for its end, or choose another name")
    try:
        _claims[folder] = threading.get_ident()
        yield folder
    finally:
        del _claims[folder]
        _unlock(folder, lock)


@contextmanager
def staged(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path. What is written beside it moves next to `path`, that file last.

    The path has the target's suffix and nothing else of its name, so no library takes it for an archive or a URL.
    """
    target = Path(path)
    with claimed(target) as claim, ExitStack() as stack:
        try:
            folder = Path(tempfile.mkdtemp(dir=claim))
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            if not is_plain(str(folder)):
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                folder = Path(f"/proc/self/fd/{descriptor}")
            yield (main := folder / (_STAGED + target.suffix))
            files = sorted(folder.iterdir(), key=lambda file: file == main)
            for file in files:
                with open(file, "rb+") as stream:
                    os.fsync(stream.fileno())
            for file in files:
                os.replace(file, target.with_name(target.stem + file.name.removeprefix(_STAGED)))
        except OSError as error:
            raise _unwritable(target, error) from None


def require_room(file: Path) -> None:
    """Raise what a further write to the file would. GDAL loses some errors of a full disk, and misnames others."""
    size = file.stat().st_size
    try:
        with open(file, "ab") as stream:
            stream.write(bytes(os.statvfs(file).f_bsize))
    finally:
        os.truncate(file, size)


def is_partial(path: Path) -> bool:
    return path.name.startswith(_PARTIAL)


def is_claim(path: Path) -> bool:
    return path.match(_CLAIM)


def remove_abandoned(folder: Path) -> None:
    """Delete the temporary files that killed runs left in a folder. Those of a living run stay."""
    for claim in folder.glob(_CLAIM):
        with suppress(OSError):
            if (lock := _lock(claim, 0)) is not None:
                _unlock(claim, lock)


def remove_own_partials() -> None:
    """For a process that must end without unwinding."""
    for folder in list(_claims):
        shutil.rmtree(folder, ignore_errors=True)
