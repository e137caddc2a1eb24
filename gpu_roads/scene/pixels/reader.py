"""Reading any window of a working grid, through a cache that all threads of a process share.

Windows are put together from chunks, which are cells of a lattice anchored to the scene. So a pixel has one
value however the scene is tiled, and the halo of a tile is decoded once, not per neighbour.
Where pixels are taken as they are stored, a run of cells that the same tiles reach is one chunk, to spare Python.
A chunk leaves the cache when the last tile that reaches it has been read, or else when the cache is full.
"""

import math
import threading
from collections import OrderedDict, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader

from gpu_roads.backend import Backend, get_backend
from gpu_roads.errors import RunError
from gpu_roads.ops.samples import FILLED, GAP
from gpu_roads.scene.georef import apply_affine
from gpu_roads.scene.grid import CHUNK, Box, Grid, Patch
from gpu_roads.scene.pixels.collars import FRINGE, fill_side, may_hold_collar, remove_collar
from gpu_roads.scene.pixels.resample import Samples, decode, is_as_stored, sample_type
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.rasters import open_dataset, open_scene_file, reading
from gpu_roads.support.remote import retried

# The cache holds so much for each thread that reads, and at least for two.
_CACHE_BYTES = 80 << 20
_SHARE_AHEAD = 0.8
_OPEN_SCENES, _RESAMPLING_REACH = 2, 4
# GDAL keeps an open file's blocks; closing the file frees them without touching global settings.
_HANDLE_BYTES, _STRIP_HANDLE_BYTES = 24 << 20, 320 << 20


@dataclass(eq=False)
class _Handle:
    token: str
    dataset: DatasetReader
    decoded: dict[tuple[int, int], float] = field(default_factory=dict)


@dataclass(eq=False)
class _Chunk:
    box: Box
    keys: list[tuple[Any, ...]]  # of its cells
    lock: threading.Lock = field(default_factory=threading.Lock)
    pixels: Any = None
    flags: Any = None  # None where no pixel has one
    has_gap: bool = False
    is_filled: bool = False  # anywhere
    may_hold_collar: bool = False
    size: int = 0  # counted in the cache
    passed: int = 0  # of the pixels within a halo of it, those whose tiles have been read


@dataclass
class _Load:
    size: int = 0
    readers: int = 0
    most_readers: int = 2


_lock = threading.Lock()
_idle: list[_Handle] = []
_chunks: OrderedDict[tuple[Any, ...], _Chunk] = OrderedDict()
_load = _Load()
# The scenes whose server has had its retries, with the cause. Each further chunk would wait as long.
_given_up: dict[str, str] = {}


@contextmanager
def _as_reader() -> Iterator[None]:
    with _lock:
        _load.readers += 1
        _load.most_readers = max(_load.most_readers, _load.readers)
    try:
        yield
    finally:
        with _lock:
            _load.readers -= 1


@contextmanager
def _dataset_for(grid: Grid, box: Box) -> Iterator[DatasetReader]:
    scene = grid.scene
    if scene.layout is not None:
        corners = apply_affine(grid.to_source, np.array(box.grown(_RESAMPLING_REACH))[[[0, 1], [2, 3], [0, 3], [2, 1]]])
        near = scene.layout.vrt([*corners.min(axis=0) - _RESAMPLING_REACH, *corners.max(axis=0) + _RESAMPLING_REACH])
        with reading(near, scene.name), open_dataset(near) as dataset:
            yield dataset
        return
    with _lock:
        handle = next((handle for handle in reversed(_idle) if handle.token == scene.token), None)
        if handle is not None:
            _idle.remove(handle)
    try:
        with reading(scene.path, scene.name):
            handle = handle or _Handle(scene.token, open_scene_file(scene))
            yield handle.dataset
    except BaseException:
        if handle is not None:
            handle.dataset.close()
        raise
    strips = handle.dataset.block_shapes[0][1] >= scene.shape[1]
    rows, cols = (side * grid.resolution / scene.gsd for side in box.shape)
    pixel_bytes = scene.band_count * sample_type(scene).itemsize
    place, width = (0, scene.shape[1]) if strips else (box.left, cols)
    handle.decoded[box.top, place] = rows * width * pixel_bytes
    if len(handle.decoded) > 1 and sum(handle.decoded.values()) > (_STRIP_HANDLE_BYTES if strips else _HANDLE_BYTES):
        handle.dataset.close()
        return
    with _lock:
        _idle.append(handle)
        recent = list(dict.fromkeys(other.token for other in reversed(_idle)))[:_OPEN_SCENES]
        for other in [other for other in _idle if other.token not in recent]:
            _idle.remove(other)
            other.dataset.close()


def _key(grid: Grid, cell: Box) -> tuple[Any, ...]:
    return grid.scene.token, grid.resolution, grid.roles, cell.left, cell.top


def _drop(chunk: _Chunk) -> None:
    _load.size -= chunk.size
    for key in chunk.keys:
        del _chunks[key]


def _chunks_under(grid: Grid, outer: Box, core: Box | None) -> list[_Chunk]:
    """Those that the cache lacks are put there, to be decoded by the first who needs them."""
    may_join = core is not None and grid.scene.exclusion is None and is_as_stored(grid)
    own = outer if core is None else core.grown(-max(core.left - outer.left, outer.right - core.right))

    def run_of(cell: Box) -> Any:
        """A row has up to three runs: the seams with the tiles on either side, and what lies between."""
        is_new = may_join and _key(grid, cell) not in _chunks
        return (cell.top, cell.left < own.left, cell.right > own.right) if is_new else (cell,)

    cells, found = _cells_under(grid, outer), dict[_Chunk, None]()
    with _lock:
        for run in [list(run) for _, run in groupby(cells, run_of)]:
            keys = [_key(grid, cell) for cell in run]
            if keys[0] not in _chunks:
                _chunks.update(dict.fromkeys(keys, _Chunk(Box(*run[0][:2], *run[-1][2:]), keys)))
            _chunks.move_to_end(keys[0])
            found[_chunks[keys[0]]] = None
    return list(found)


def _keep(chunk: _Chunk, samples: Samples, grid: Grid) -> None:
    seen = int(np.bitwise_or.reduce(samples.flags, axis=None))
    chunk.flags, chunk.has_gap, chunk.is_filled = samples.flags if seen else None, bool(seen & GAP), bool(seen & FILLED)
    if chunk.is_filled:
        side = fill_side(grid.resolution)
        inland = chunk.box.clipped(grid.box.grown(-side)).inside(chunk.box)
        chunk.may_hold_collar = may_hold_collar(samples.flags, inland, side)
    chunk.pixels = samples.pixels
    with _lock:
        if _chunks.get(chunk.keys[0]) is chunk:
            chunk.size = samples.pixels.nbytes + bool(seen) * samples.flags.nbytes
            _load.size += chunk.size
        while _load.size > _CACHE_BYTES * _load.most_readers:
            _drop(next(iter(_chunks.values())))


@retried
def _read_chunk(grid: Grid, box: Box, backend: Backend) -> Samples:
    if (failure := _given_up.get(grid.scene.token)) is not None:
        raise RunError(failure)
    with _dataset_for(grid, box) as dataset:
        return decode(dataset, grid, box, backend)


def _decoded(grid: Grid, chunks: list[_Chunk], backend: Backend) -> Iterator[_Chunk]:
    """Each chunk once it is decoded. Those that another thread is decoding come last."""
    waiting = deque((chunk, False) for chunk in chunks)
    chunks.clear()  # so that a chunk which has left the cache is freed in its turn
    while waiting:
        chunk, must_wait = waiting.popleft()
        if not chunk.lock.acquire(blocking=must_wait):
            waiting.append((chunk, True))
            continue
        try:
            if chunk.pixels is None:
                _keep(chunk, _read_chunk(grid, chunk.box, backend), grid)
        except RunError as error:
            _given_up[grid.scene.token] = str(error)
            raise
        finally:
            chunk.lock.release()
        yield chunk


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


def _clear_around(image: NDArray[Any], rows: slice, cols: slice) -> None:
    image[..., : rows.start, :] = image[..., rows.stop :, :] = 0
    image[..., : cols.start] = image[..., cols.stop :] = 0


def read(grid: Grid, box: Box, backend: Backend | None = None, core: Box | None = None) -> Patch:
    """Read `box`, which may reach beyond the scene; pixels out there are zero and invalid.

    The `backend`, by default the CPU, does any resampling, and gives the memory that it uploads from fastest.
    `core` is that of the tile, if `box` is one with its halo.
    """
    backend, outer = backend or get_backend("cpu"), box.grown(_collar_reach(grid))
    pixels = backend.empty_on_host((len(grid.roles), *box.shape), sample_type(grid.scene))
    valid = backend.empty_on_host(box.shape, np.uint8)
    valid.fill(1)
    for image in (pixels, valid):
        _clear_around(image, *grid.box.clipped(box).inside(box))
    flagged: list[_Chunk] = []
    with _as_reader():
        for chunk in _decoded(grid, _chunks_under(grid, outer, core), backend):
            cell = chunk.box
            if chunk.flags is not None:
                flagged.append(chunk)
            if min((part := cell.clipped(box)).shape):
                pixels[:, *part.inside(box)] = chunk.pixels[:, *part.inside(cell)]
                if chunk.has_gap:
                    valid[part.inside(box)] = chunk.flags[part.inside(cell)] & GAP == 0
    _remove_collars(grid, box, valid, flagged)
    return Patch(pixels, valid, box)


def _remove_collars(grid: Grid, box: Box, valid: NDArray[np.uint8], flagged: list[_Chunk]) -> None:
    """Most filled pixels are lone glints and shadows. So only the ground near a gap or a wide fill is looked at."""
    reach, side = _collar_reach(grid), fill_side(grid.resolution)
    suspects = [chunk.box for chunk in flagged if chunk.may_hold_collar or chunk.has_gap]
    if not suspects or not any(chunk.is_filled for chunk in flagged):
        return
    left, top, _, _ = np.min(suspects, axis=0).tolist()
    _, _, right, bottom = np.max(suspects, axis=0).tolist()
    inner = Box(left, top, right, bottom).grown(reach).clipped(box)
    outer = inner.grown(reach)
    flags = np.full(outer.shape, GAP, np.uint8)
    flags[grid.box.clipped(outer).inside(outer)] = 0
    for chunk in flagged:
        if min((part := chunk.box.clipped(outer)).shape):
            flags[part.inside(outer)] = chunk.flags[part.inside(chunk.box)]
    remove_collar(valid[inner.inside(box)], flags, side)


def pass_tile(grid: Grid, core: Box, halo: int) -> None:
    """Note that a tile has been read, and drop the chunks that no other tile still needs."""
    reach = halo + _collar_reach(grid)
    keys = [_key(grid, cell) for cell in _cells_under(grid, core.grown(reach))]
    with _lock:
        for chunk in {_chunks[key] for key in keys if key in _chunks}:
            around = chunk.box.grown(reach).clipped(grid.box)
            chunk.passed += math.prod(core.clipped(around).shape)
            if chunk.passed >= math.prod(around.shape):
                _drop(chunk)


@contextmanager
def decoding_ahead(grid: Grid, cores: Sequence[Box], halo: int, threads: int) -> Iterator[None]:
    """While the caller works on one core, decode the chunks of the first tiles, as far as the cache holds."""
    pixel_bytes = len(grid.roles) * sample_type(grid.scene).itemsize + 1
    room, seen = _CACHE_BYTES * (threads + 1) * _SHARE_AHEAD / pixel_bytes, set[_Chunk]()

    def decode_chunk(chunk: _Chunk) -> None:
        with _as_reader():
            next(_decoded(grid, [chunk], get_backend("cpu")))

    pool = ThreadPoolExecutor(max(threads, 1))
    try:
        for core in cores if threads else ():
            for chunk in _chunks_under(grid, core.grown(halo + _collar_reach(grid)), core):
                if chunk not in seen and (room := room - math.prod(chunk.box.shape)) > 0:
                    seen.add(chunk)
                    pool.submit(decode_chunk, chunk)  # an error comes again when the tile is read
            if room <= 0:
                break
        seen.clear()
        yield
    finally:
        pool.shutdown(cancel_futures=True)


def release(scene: Scene) -> None:
    """Close the scene's files and drop its chunks in this process."""
    _given_up.pop(scene.token, None)
    with _lock:
        for handle in [handle for handle in _idle if handle.token == scene.token]:
            _idle.remove(handle)
            handle.dataset.close()
        for chunk in {chunk for key, chunk in _chunks.items() if key[0] == scene.token}:
            _drop(chunk)
