"""From road levels (uint8) to centrelines. Cells are 0 (off), 1 (weak) or 255 (on)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.backend.graphs import numbered
from gpu_roads.ops.kernel import WARP, appended, blocks_for, blocks_over, checked, upload_ints

_STEPS_PER_LAUNCH = 8  # even, so that each launch starts with thinning's first half step


Window = tuple[int, int, int, int]  # left, top, right and bottom


class Edges(NamedTuple):
    pixels: NDArray[np.int64]  # the flat index of each vertex
    ends: NDArray[np.int64]  # (n, 2) vertices
    level: NDArray[np.float32]  # the mean along each edge


class Sections(NamedTuple):
    """Cuts across a road, in pixels."""

    to_middle: NDArray[np.float32]  # (n, 2): the offset (x, y) to the road's middle
    width: NDArray[np.float32]  # at half the road's level


def _run_steps(backend: Backend, name: str, cells: Array, low: int, high: int, steps: int) -> Array:
    shape = checked(cells, np.uint8).shape
    # The CPU keeps its list of live cells through all steps.
    at_once = _STEPS_PER_LAUNCH if backend.name == "cuda" else max(steps, 1)
    for done in range(0, max(steps, 1), at_once):
        now = min(at_once, steps - done)
        after, changed = backend.xp.empty(shape, np.uint8), backend.xp.zeros(1, np.int32)
        launch = Launch("skeleton", name, blocks_over(shape), 2 * (WARP + 2 * now) ** 2)
        backend.run(launch, cells, *shape, low, high, now, after, changed)
        cells, low, high = after, 1 if low < high else 255, 255
        if not backend.download(changed)[0]:
            break
    return cells


def close_pinholes(backend: Backend, levels: Array) -> Array:
    """Raise dips of up to 2 x 2 pixels to the level around them."""
    closed = backend.xp.empty(checked(levels, np.uint8).shape, np.uint8)
    backend.run(Launch("skeleton", "close_pinholes", blocks_for(levels.size)), levels, *levels.shape, closed)
    return closed


def fill_vehicles(backend: Backend, levels: Array, high: int, length: int, width: float) -> Array:
    """Raise to road the holes under the level `high` that are at most `length` pixels long, and `width` wide."""
    filled, launch = checked(levels, np.uint8).copy(), Launch("skeleton", "fill_vehicles", blocks_for(levels.size))
    backend.run(launch, levels, *levels.shape, high, length, float(width), filled)
    return filled


def hysteresis(backend: Backend, levels: Array, low: int, high: int, reach: int) -> Array:
    """Turn on the levels of `high` or more, and those of `low` or more within `reach` steps of them."""
    return _run_steps(backend, "grow_cells", levels, low, high, reach)


def thin(backend: Backend, cells: Array, max_width: int) -> Array:
    """Thin the cells that are on to lines one pixel wide (Guo and Hall 1989)."""
    return _run_steps(backend, "thin_cells", cells, 255, 255, max_width + max_width % 2)


def _sort_keys(ends: NDArray[np.int64], vertices: int, level: NDArray[np.float32]) -> NDArray[np.int64]:
    """One number for each edge, which sorts by its ends and then by its level in sixteenths."""
    return np.asarray((ends @ (vertices, 1)) * (256 * 16) + (level * 16).astype(np.int64))


def window_area(window: Window, shape: tuple[int, ...]) -> int:
    left, top, right, bottom = window
    if not (0 <= left <= right <= shape[1] and 0 <= top <= bottom <= shape[0]):
        raise ValueError(f"the window {window} leaves the image {shape}")
    return (right - left) * (bottom - top)


def trace(
    backend: Backend,
    skeleton: Array,
    levels: Array,
    origin: tuple[int, int],
    window: Window,
    spacing: int,
) -> Edges:
    """Cut a skeleton into straight edges at its ends, its junctions and every `spacing` rows and columns.

    `origin` is the image's (x, y) in the scene, and `spacing` a power of two. An edge belongs to the
    `window` that holds its earlier end.
    """
    shape = checked(skeleton, np.uint8).shape
    area = window_area(window, shape)

    def run(*output: Any) -> None:
        backend.run(
            Launch("skeleton", "trace_edges", blocks_for(area)), skeleton, checked(levels, np.uint8, shape), *shape,
            origin[0] % spacing, origin[1] % spacing, spacing, *window, *output,
        )  # fmt: skip

    rows = backend.download(appended(backend, run, area // 8 + 16, 4, np.int32))  # Steger's points need about half
    pixels, ends = numbered(rows[:, :2], skeleton.size)
    *_, level_sum, pixel_count = rows.T
    level = (level_sum / pixel_count).astype(np.float32)
    # A GPU's threads append in any order. The CPU's rows are nearly in order, which a stable sort is quick with.
    order = np.argsort(_sort_keys(ends, len(pixels), level), kind="stable")
    return Edges(pixels, ends.take(order, axis=0), level[order])


def cross_sections(backend: Backend, levels: Array, pixels: NDArray[Any], reach: int) -> Sections:
    """Cut across the road at each flat index of `pixels`, at most `reach` pixels to each side."""
    sections = backend.xp.empty((len(pixels), 3), np.float32)
    launch = Launch("skeleton", "cross_sections", blocks_for(len(pixels)))
    backend.run(
        launch, checked(levels, np.uint8), *levels.shape, upload_ints(backend, pixels), len(pixels), reach, sections
    )
    found = backend.download(sections)
    return Sections(to_middle=found[:, :2], width=found[:, 2])
