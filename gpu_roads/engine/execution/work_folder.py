"""The work folder, where finished blocks wait for their turn, and from which a killed run goes on."""

import hashlib
import io
import json
import logging
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.network.blocks.lattice import BlockRoads, Ports
from gpu_roads.network.roads import NODE_FIELDS, OWN_ATTRIBUTES, ROAD_FIELDS, Roads
from gpu_roads.support.files import check_folder, claimed, is_claim, is_partial, remove_abandoned, staged

WORK_VERSION = 3
_RECORD = "gpu-roads-work.json"
_ARRAYS = ("xy", "offsets", *ROAD_FIELDS, *NODE_FIELDS)

logger = logging.getLogger(__name__)


def work_folder_of(output: Path) -> Path:
    """The work folder of a run that writes `output`, unless the user names another."""
    return output.with_name(output.name + ".work")


def as_stored(found: BlockRoads) -> bytes:
    """The content of a block's file."""
    arrays, file = {name: getattr(found.roads, name) for name in _ARRAYS} | found.ports._asdict(), io.BytesIO()
    arrays |= found.roads.attributes
    if found.ground is not None:
        arrays["ground"] = np.frombuffer(shapely.to_wkb(found.ground), np.uint8)
    np.savez(file, **{name: one.astype(str) if one.dtype == object else one for name, one in arrays.items()})
    return file.getvalue()


class WorkFolder:
    """A file for each finished block. `identity` is all that decides the blocks; those of another run are removed."""

    def __init__(self, folder: Path, identity: dict[str, Any], like: Roads) -> None:
        self.folder, self._like = folder, like
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True, default=repr).encode()).hexdigest()
        # The name tells whose a block is, even if two runs share the folder on a file system without locks.
        self._suffix = f"-{digest[:16]}.npz"
        if (stored := self._stored_digest()) != digest:
            if stored is not None:
                logger.info("%s: is from another scene or configuration, so the run starts afresh", folder)
                self.clear()
            with staged(folder / _RECORD) as file:
                file.write_text(json.dumps({"version": WORK_VERSION, "digest": digest}))
        self._finished = {block for file in folder.glob(f"block-*{self._suffix}") for block in self._whole(file)}
        if self._finished:
            logger.info("%s: going on from %d finished blocks", folder, len(self._finished))

    def _stored_digest(self) -> str | None:
        try:
            record = json.loads((self.folder / _RECORD).read_text())
            version, digest = int(record["version"]), str(record["digest"])
        except FileNotFoundError:
            if self.folder.is_dir() and any(not _is_ours(path) for path in self.folder.iterdir()):
                raise InputError(f"{self.folder}: holds other files; name a new folder with --work-dir") from None
            return None
        except (ValueError, KeyError, TypeError):
            return "damaged"
        if version > WORK_VERSION:
            raise InputError(
                f"{self.folder}: has version {version}, but this gpu-roads reads {WORK_VERSION}; "
                "upgrade gpu-roads, or delete the folder to start afresh"
            )
        return digest

    @staticmethod
    def _whole(file: Path) -> list[int]:
        """The file's block, unless the file is damaged and the block has to be formed again."""
        try:
            with zipfile.ZipFile(file) as archive:
                return [int(file.name.split("-")[1])] if archive.testzip() is None else []
        except (zipfile.BadZipFile, ValueError, EOFError):
            return []

    def _file(self, block: int) -> Path:
        return self.folder / f"block-{block}{self._suffix}"

    def __contains__(self, block: int) -> bool:
        return block in self._finished

    def __getitem__(self, block: int) -> BlockRoads:
        with np.load(self._file(block)) as stored:
            arrays = {name: stored[name] for name in _ARRAYS}
            arrays = {name: one.astype(object) if one.dtype.kind == "U" else one for name, one in arrays.items()}
            ports = Ports._make(stored[name] for name in Ports._fields)
            ground = shapely.from_wkb(stored["ground"].tobytes()) if "ground" in stored else None  # not in version 1
            attributes = {  # not before version 3
                name: stored[name] if name in stored else np.zeros(len(arrays["length_m"]), kind)
                for name, kind in OWN_ATTRIBUTES.items()
            }
            return BlockRoads(replace(self._like, **arrays, attributes=attributes), ports, ground)

    def keep(self, block: int, content: bytes) -> None:
        """`content` comes from `as_stored`."""
        with staged(self._file(block)) as file:
            file.write_bytes(content)
        self._finished.add(block)

    def clear(self) -> None:
        """Delete what runs wrote, but for the temporary folders that are in use."""
        for path in sorted(filter(_is_ours, self.folder.iterdir()), key=lambda path: path.name == _RECORD):
            if not is_claim(path):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextmanager
def work_folder(folder: Path, identity: dict[str, Any], like: Roads) -> Iterator[WorkFolder]:
    """Keep other runs out of the folder, and remove it if all goes well."""
    check_folder(folder)
    # The claim lies inside, as the user may have named a folder in a place where nothing else can be written.
    with claimed(folder / _RECORD, shown=folder):
        remove_abandoned(folder)
        yield (store := WorkFolder(folder, identity, like))
        store.clear()
    with suppress(OSError):  # it holds other files
        folder.rmdir()


def _is_ours(path: Path) -> bool:
    return path.name == _RECORD or path.match("block-*-*.npz") or is_partial(path)
