"""What a worker does: fit a method, or run it on one tile. Tasks carry paths, never open files."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.backend import Backend, get_backend
from gpu_roads.errors import RunError
from gpu_roads.methods.base import Method, Tile
from gpu_roads.network.lines import Lines
from gpu_roads.scene.grid import Box
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.sample import draw_sample
from gpu_roads.scene.validity.valid_area import valid_part
from gpu_roads.support import timing

# What a pixel of a tile may need on a GPU: in each thread, and once more for a model's feature maps.
_THREAD_BYTES, _MODEL_BYTES = 32, 160
_SMALLEST_TILE = 64


Stages = list[tuple[Box, dict[str, NDArray[Any]]]]
# Sides of a tile in pixels. Under the least, halos cost more than cores. A CPU's largest keeps a worker under 0.5 GB.
_LEAST_SIDE, _LARGEST_ON_CPU, _LARGEST_ON_GPU, _SIDE_STEP = 512, 2048, 4096, 64
# The share of a GPU's free memory that tiles may take, and the pixels that a tile's halo adds to its side.
_GPU_SHARE, _HALOS = 0.8, 256


_AROUND_DATA = 16  # pixels


class Notice(NamedTuple):
    """What the client learns of a tile. `scene` counts the scenes that are fused."""

    scene: int
    stages: Stages
    seconds: timing.Seconds


@dataclass(frozen=True)
class TileResult:
    core: Box
    lines: Lines
    ground: Any  # the valid part of the core, in working pixels
    stages: Stages = field(default_factory=list)
    scene: int = 0
    seconds: timing.Seconds = field(default_factory=dict)


def notice_of(tile: TileResult) -> Notice:
    return Notice(tile.scene, tile.stages, tile.seconds)


class Fitted(NamedTuple):
    method: Method[Any]
    sample_digest: int | None  # a checksum of the sample; None where the scene has no valid pixel


def fit(method: Method[Any], device: str, threads: int = 1) -> Fitted:
    """Let the method learn what is scene-wide, from a sample that `threads` threads decode."""
    sample = draw_sample(method.grid, method.options.seed, threads)
    if not sample.patches:
        return Fitted(method, None)
    backend = get_backend(device)
    with backend.task():
        method.fit(sample, backend)
    return Fitted(method, zlib.crc32(sample.pixels.data))


def largest_tile(device: str, threads: int, processes: int = 1) -> int:
    """The side that fits this worker, if its GPU serves so many `processes` with so many `threads` each."""
    if device == "cpu":
        return _LARGEST_ON_CPU
    from gpu_roads.backend.devices import free_bytes

    pixels = _GPU_SHARE * free_bytes() / (processes * (threads * _THREAD_BYTES + _MODEL_BYTES))
    return min(max(int(math.sqrt(pixels)) // _HALOS * _HALOS - _HALOS, _HALOS), _LARGEST_ON_GPU)


def _even_side(length: int, parts: int) -> int:
    return max(math.ceil(length / (_SIDE_STEP * parts)) * _SIDE_STEP, _LEAST_SIDE)


def plan_tiles(method: Method[Any], *, largest: int, workers: int) -> list[Box]:
    """Cores of one size: as large as fits, but enough of them to keep `workers` busy."""
    grid, cores = method.grid, _even_tiles(method, largest, workers)
    if (coverage := grid.scene.coverage) is None or not cores:
        return cores
    # Each shrinks to the data that it holds, which in a sparse mosaic may be a corner.
    parts = shapely.get_parts(coverage)
    core, part = shapely.STRtree(parts).query(shapely.box(*np.transpose(cores) * grid.resolution))
    bounds, (low, high) = (
        shapely.bounds(parts[part]) / grid.resolution,
        np.full((2, len(cores), 2), [[[np.inf]], [[-np.inf]]]),
    )
    np.minimum.at(low, core, bounds[:, :2])
    np.maximum.at(high, core, bounds[:, 2:])
    held = (
        Box(*map(int, sides)).grown(_AROUND_DATA) if np.isfinite(sides).all() else None
        for sides in np.hstack([low, high])
    )
    return [part for box, one in zip(held, cores, strict=True) if box and min((part := one.clipped(box)).shape)]


def _even_tiles(method: Method[Any], largest: int, workers: int) -> list[Box]:
    grid, longest = method.grid, max(method.grid.box.shape)
    if method.options.tile_size is not None:
        return grid.cells(method.options.tile_size)
    if workers == 2 and longest <= largest:  # halves have a sixth fewer pixels than quarters, with their halos
        half = _even_side(longest, 2)
        is_wide = grid.box.right == longest
        halves = (
            Box(at, 0, at + half, longest) if is_wide else Box(0, at, longest, at + half)
            for at in range(0, longest, half)
        )
        return [box.clipped(grid.box) for box in halves]
    across = max(math.ceil(longest / largest), math.ceil(math.sqrt(workers)))
    return grid.cells(min(_even_side(longest, across), largest))


def detect(
    methods: Sequence[Method[Any]], tile: tuple[int, Box], *, device: str, debug: bool = False, timed: bool = False
) -> TileResult:
    """Run a method on a tile, which is the method's number and a core."""
    scene, core = tile
    with timing.recording(timed) as seconds:
        parts = _detect_in_parts(methods[scene], core, get_backend(device), debug)
    ground = parts[0].ground if len(parts) == 1 else shapely.union_all([part.ground for part in parts])
    stages = [stage for part in parts for stage in part.stages]
    return TileResult(core, Lines.joined([part.lines for part in parts]), ground, stages, scene, seconds)


def _detect_in_parts(method: Method[Any], core: Box, backend: Backend, debug: bool) -> list[TileResult]:
    try:
        return [_detect(method, core, backend, debug)]
    except MemoryError:  # CuPy's is one too
        if max(core.shape) <= _SMALLEST_TILE:
            raise RunError(
                f"{method.scene.name}: even the smallest tile does not fit in memory; free some, or use fewer workers"
            ) from None
    # Outside the handler, the failed attempt's arrays are gone.
    backend.release_memory()
    x, y = (core.left + core.right + 1) // 2, (core.top + core.bottom + 1) // 2
    quarters = [
        Box(left, top, right, bottom)
        for top, bottom in ((core.top, y), (y, core.bottom))
        for left, right in ((core.left, x), (x, core.right))
    ]
    return [
        part for quarter in quarters if min(quarter.shape) for part in _detect_in_parts(method, quarter, backend, debug)
    ]


def _detect(method: Method[Any], core: Box, backend: Backend, debug: bool) -> TileResult:
    left, top, right, bottom = core.grown(method.halo).clipped(method.grid.box.grown(method.margin))
    align, (x, y) = method.align, method.phase
    box = Box(
        left - (left - x) % align, top - (top - y) % align, right + (x - right) % align, bottom + (y - bottom) % align
    )
    with backend.task():
        with timing.timed("tiles:read"):
            patch = reader.read(method.grid, box, backend, core)
            reader.pass_tile(method.grid, core, method.halo)
        if not patch.valid.view(np.bool_).any():
            return TileResult(core, Lines.empty(), shapely.Polygon())
        with timing.timed("tiles:detect"):
            tile = Tile.of(backend, patch, core, debug=debug)
            lines = method.detect(tile)
        tile.show("valid", patch.valid)
        tile.show_lines("lines", lines.xy.reshape(-1, 2, 2) / method.grid.resolution)
        stages = [(core, tile.stages)] if tile.stages else []
        del tile  # its arrays go back to this stream's pool
    return TileResult(core, lines, valid_part(patch, core), stages)
