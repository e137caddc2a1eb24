"""Reading any window of a working grid, through a cache that all threads of a process share.

Windows are put together from chunks on a lattice anchored to the scene. So a pixel has one
value however the scene is tiled, and the halo of a tile is decoded once, not per neighbour.
A chunk leaves the cache when the last tile that reaches it has been read, or else when the cache is full.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from rasterio.io import DatasetReader

from gpu_roads.scene.fill import FRINGE, fill_side, remove_collar
from gpu_roads.scene.grid import Box, Grid, Patch
from gpu_roads.scene.resample import decode, sample_type
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.source import open_scene_file, reading

CHUNK = 512
_CACHE_BYTES = 160 << 20
_SHARE_AHEAD = 0.8
_OPEN_SCENES = 2
# GDAL keeps an open file's blocks; closing the file frees them without touching global settings.
_HANDLE_BYTES, _STRIP_HANDLE_BYTES = 24 << 20, 320 << 20


@dataclass(eq=False)
class _Handle:
    token: str
    dataset: DatasetReader
    decoded: dict[tuple[int, int], float] = field(default_factory=dict)


@dataclass
class _Chunk:
    lock: threading.Lock = field(default_factory=threading.Lock)
    patch: Patch | None = None
    filled: Any = None  # where all bands hold a fill value; None if nowhere
    size: int = 0
    passed: int = 0  # of the pixels within a halo of it, those whose tiles have been read


_lock = threading.Lock()
_idle: list[_Handle] = []
_chunks: OrderedDict[tuple[Any, ...], _Chunk] = OrderedDict()


@contextmanager
def _dataset_for(grid: Grid, box: Box) -> Iterator[DatasetReader]:
    scene = grid.scene
    with _lock:
        handle = next((handle for handle in reversed(_idle) if handle.token == scene.token), None)
        if handle is not None:
            _idle.remove(handle)
    with reading(scene.path, scene.name):
        handle = handle or _Handle(scene.token, open_scene_file(scene))
        try:
            yield handle.dataset
        except BaseException:
            handle.dataset.close()
            raise
    strips = handle.dataset.block_shapes[0][1] >= scene.shape[1]
    side = CHUNK * grid.resolution / scene.gsd
    pixel_bytes = scene.band_count * sample_type(scene).itemsize
    handle.decoded[box.top, 0 if strips else box.left] = side * (scene.shape[1] if strips else side) * pixel_bytes
    if len(handle.decoded) > 1 and sum(handle.decoded.values()) > (_STRIP_HANDLE_BYTES if strips else _HANDLE_BYTES):
        handle.dataset.close()
        return
    with _lock:
        _idle.append(handle)
        recent = list(dict.fromkeys(other.token for other in reversed(_idle)))[:_OPEN_SCENES]
        for other in [other for other in _idle if other.token not in recent]:
            _idle.remove(other)
            other.dataset.close()


def _key(grid: Grid, box: Box) -> tuple[Any, ...]:
    return grid.scene.token, grid.resolution, grid.roles, box


def _chunk(grid: Grid, box: Box) -> _Chunk:
    key = _key(grid, box)
    with _lock:
        chunk = _chunks.setdefault(key, _Chunk())
        _chunks.move_to_end(key)
    with chunk.lock:
        if chunk.patch is None:
            with _dataset_for(grid, box) as dataset:
                patch, chunk.filled = decode(dataset, grid, box)
            chunk.size = patch.pixels.nbytes + (0 if chunk.filled is None else chunk.filled.nbytes)
            if patch.valid.all():
                patch = replace(patch, valid=np.broadcast_to(np.uint8(1), box.shape))
            else:
                chunk.size += patch.valid.nbytes
            chunk.patch = patch
            with _lock:
                total = sum(other.size for other in _chunks.values())
                while total > _CACHE_BYTES:
                    total -= _chunks.popitem(last=False)[1].size
    return chunk


def _cells_under(grid: Grid, box: Box) -> list[Box]:
    wanted = box.clipped(whole := grid.box)
    return [
        Box(left, top, left + CHUNK, top + CHUNK).clipped(whole)
        for top in range(wanted.top // CHUNK * CHUNK, wanted.bottom if min(wanted.shape) else 0, CHUNK)
        for left in range(wanted.left // CHUNK * CHUNK, wanted.right, CHUNK)
    ]


def _collar_reach(grid: Grid) -> int:
    """How far beyond a box its pixels decide whether one within it is part of a collar."""
    return fill_side(grid.resolution) + FRINGE - 1 if grid.scene.fills else 0


def read(grid: Grid, box: Box) -> Patch:
    """Read `box`, which may reach beyond the scene; pixels out there are zero and invalid."""
    outer = box.grown(_collar_reach(grid))
    allocate = np.empty if box.clipped(grid.box) == box else np.zeros
    pixels = allocate((len(grid.roles), *box.shape), sample_type(grid.scene))
    valid, filled = np.zeros(outer.shape, np.uint8), None
    for cell in _cells_under(grid, outer):
        chunk = _chunk(grid, cell)
        assert chunk.patch is not None
        part = cell.clipped(outer)
        valid[part.inside(outer)] = chunk.patch.valid[part.inside(cell)]
        if chunk.filled is not None:
            filled = np.zeros(outer.shape, bool) if filled is None else filled
            filled[part.inside(outer)] = chunk.filled[part.inside(cell)]
        if min((part := cell.clipped(box)).shape):
            pixels[:, *part.inside(box)] = chunk.patch.pixels[:, *part.inside(cell)]
    inner = np.ascontiguousarray(valid[box.inside(outer)])
    if filled is not None:
        remove_collar(inner, filled, valid, fill_side(grid.resolution))
    return Patch(pixels, inner, box)


def pass_tile(grid: Grid, core: Box, halo: int) -> None:
    """Note that a tile has been read, and drop the chunks that no other tile still needs."""
    reach = halo + _collar_reach(grid)
    with _lock:
        for cell in _cells_under(grid, core.grown(reach)):
            if (chunk := _chunks.get(_key(grid, cell))) is not None:
                around = cell.grown(reach).clipped(grid.box)
                chunk.passed += math.prod(core.clipped(around).shape)
                if chunk.passed >= math.prod(around.shape):
                    del _chunks[_key(grid, cell)]


@contextmanager
def decoding_ahead(grid: Grid, boxes: Sequence[Box], threads: int) -> Iterator[None]:
    """While the caller works on one core, decode the chunks under the first of `boxes`, as far as the cache holds."""
    room = _CACHE_BYTES * _SHARE_AHEAD // (CHUNK * CHUNK * len(grid.roles) * sample_type(grid.scene).itemsize)
    cells = dict.fromkeys(cell for box in boxes[: int(room)] for cell in _cells_under(grid, box))
    pool = ThreadPoolExecutor(max(threads, 1))
    try:
        for cell in list(cells)[: int(room)] if threads else ():
            pool.submit(_chunk, grid, cell)  # an error comes again when the tile is read
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def release(scene: Scene) -> None:
    """Close the scene's files and drop its chunks in this process."""
    with _lock:
        for handle in [handle for handle in _idle if handle.token == scene.token]:
            _idle.remove(handle)
            handle.dataset.close()
        for key in [key for key in _chunks if key[0] == scene.token]:
            del _chunks[key]
