"""A vector file that is compressed or on a server, as a plain local one."""

import bz2
import gzip
import lzma
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from gpu_roads.errors import InputError, RunError
from gpu_roads.support import remote
from gpu_roads.support.location import Location
from gpu_roads.support.vectors.layers import likely_layer, named_layers

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
SUFFIXES = (".zip", *_OPENERS)
# Maps shrink up to some fifty times. A file may grow by this factor, and to the size after it in any case.
_MOST_GROWTH, _ANY_GROWTH_BYTES = 500, 256 << 20
_CHUNK = 1 << 22


@contextmanager
def downloaded(location: Location) -> Iterator[Location]:
    """pyogrio would hold Python's lock while it waits for a server, so that Ctrl-C does nothing."""
    with tempfile.TemporaryDirectory(prefix="gpu-roads-") as folder:
        file = Path(folder, "map" + "".join(PurePosixPath(location.base_name).suffixes[-2:]))
        file.write_bytes(remote.fetch(location.path))
        yield Location(str(file), str(file), shown=location.shown)


def members_of(file: str, suffixes: frozenset[str]) -> dict[str, str]:
    """The sets of data in a zip file, by the names that stand for them as layers."""
    with zipfile.ZipFile(file) as archive:
        paths = [PurePosixPath(name) for name in archive.namelist()]
    shown = (path for path in paths if not any(part.startswith((".", "__MACOSX")) for part in path.parts))
    found = sorted({one for path in shown for one in (path, *path.parents) if one.suffix.lower() in suffixes})
    is_unique = len({path.stem for path in found}) == len(found)
    return {path.stem if is_unique else str(path): str(path) for path in found}


def _require_size(location: Location, size: int) -> None:
    if size > max(_MOST_GROWTH * os.path.getsize(location.path), _ANY_GROWTH_BYTES):
        raise InputError(f"{location.shown}: grows over {_MOST_GROWTH} times as it is unpacked; give the unpacked file")


def _unzip(location: Location, folder: str, suffixes: tuple[frozenset[str], ...], for_roads: bool) -> list[Location]:
    members = next(filter(None, (members_of(location.path, some) for some in suffixes)), {})
    if not members:
        raise InputError(f"{location.shown}: holds no vector file; give a GeoPackage, a Shapefile or the like")
    layer = location.layer if len(members) == 1 and location.layer not in members else None
    if location.layer is None or layer is not None:
        chosen = [members[likely_layer(location, list(members), for_roads=for_roads)]]
    else:
        chosen = [members[name] for name in named_layers(location, list(members))]
    with zipfile.ZipFile(location.path) as archive:
        stems = tuple(os.path.splitext(member)[0] + "." for member in chosen)
        parts = [part for part in archive.infolist() if part.filename.startswith(stems)]
        _require_size(location, sum(part.file_size for part in parts))
        archive.extractall(folder, parts)
    paths = (os.path.join(folder, member.lstrip("/")) for member in chosen)
    return [Location(path, path, layer, location.shown) for path in paths]


def _decompress(location: Location, folder: str) -> Location:
    file = os.path.join(folder, Path(location.path).stem)
    with _OPENERS[location.suffix](location.path) as source, open(file, "wb") as target:
        while chunk := source.read(_CHUNK):
            target.write(chunk)
            _require_size(location, target.tell())
    return replace(location, path=file, file=file)


@contextmanager
def unpacked(location: Location, *suffixes: frozenset[str], for_roads: bool) -> Iterator[list[Location]]:
    """The files that are meant. In a zip file they have one of the first of the `suffixes` that any has."""
    with tempfile.TemporaryDirectory(prefix="gpu-roads-") as folder:
        try:
            is_zip = location.suffix == ".zip"
            files = _unzip(location, folder, suffixes, for_roads) if is_zip else [_decompress(location, folder)]
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
            if getattr(error, "errno", None):
                raise RunError(f"{location.shown}: cannot be unpacked to {folder} ({error}); set TMPDIR") from None
            raise InputError(f"{location.shown}: cannot be unpacked ({error}); get the whole file again") from None
        yield files
