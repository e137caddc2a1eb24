"""The bounded, seeded sample from which methods learn what is scene-wide."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.scene.grid import CHUNK, Box, Grid, Patch
from gpu_roads.scene.pixels.reader import read
from gpu_roads.scene.pixels.survey import spread_order
from gpu_roads.scene.validity.clear_pixels import clear_pixels

_PATCHES = 16
_MAX_PIXELS = 1 << 16
# Patches keep this far inside their chunk, so that each costs one chunk to decode.
_INSET = 64


@dataclass(frozen=True, eq=False)
class Sample:
    patches: list[Patch]
    pixel_m: float

    @cached_property
    def ground(self) -> list[NDArray[np.bool_]]:
        """For each patch, the valid pixels that are not cloud, snow, glint or open sea."""
        return clear_pixels(self.patches, self.pixel_m)

    @cached_property
    def step(self) -> int:
        return max(1, int(np.sqrt(sum(map(np.count_nonzero, self.ground)) / _MAX_PIXELS)))

    @cached_property
    def pixels(self) -> NDArray[np.float32]:
        """Pixels (bands, n) of clear ground, evenly thinned."""
        for stride in (self.step, 1):
            parts = [
                np.array([band[ground[::stride, ::stride]] for band in patch.pixels[:, ::stride, ::stride]])
                for patch, ground in zip(self.patches, self.ground, strict=True)
            ]
            if any(part.size for part in parts):
                break
        return np.ascontiguousarray(np.concatenate(parts, axis=1), np.float32)

    @cached_property
    def moments(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each band's mean and standard deviation, with glints and dead pixels clipped."""
        mean, deviation = np.transpose([_clipped_moments(band, self.patches[0].pixels.dtype) for band in self.pixels])
        return mean, np.where(deviation > 0, deviation, 1.0)

    def excerpt(self, pixels: int = 600_000) -> list[Patch]:
        """The middles of the patches, about `pixels` in all, for trials of a whole detector."""
        if sum(patch.valid.size for patch in self.patches) <= pixels:
            return self.patches
        parts, side = [], int(np.sqrt(pixels / len(self.patches)))
        for patch in self.patches:
            down, across = (max(length - side, 0) // 2 for length in patch.box.shape)
            box = Box(patch.box.left + across, patch.box.top + down, patch.box.right - across, patch.box.bottom - down)
            parts.append(Patch(patch.pixels[:, *box.inside(patch.box)], patch.valid[box.inside(patch.box)], box))
        return [part for part in parts if part.valid.any()] or self.patches[:1]


def _clipped_moments(band: NDArray[Any], stored: np.dtype[Any]) -> tuple[float, float]:
    """Whole numbers are counted, which is many times faster than sorting them."""
    if stored.kind == "u":
        counts = np.bincount(band.astype(np.intp))
        values = np.arange(len(counts), dtype=np.float64)
    else:
        values, counts = np.unique(band.astype(np.float64), return_counts=True)
    ranks = (len(band) - 1) * np.array([0.001, 0.999])
    below, above = values[np.searchsorted(np.cumsum(counts), [np.floor(ranks), np.ceil(ranks)], "right")]
    values = values.clip(*(below + ranks % 1 * (above - below)))
    mean = values @ counts / len(band)
    return mean, np.sqrt((values - mean) ** 2 @ counts / len(band))


def stacked(patches: Sequence[Patch], gap: int) -> Patch:
    """The patches one below the other, with at least `gap` rows of no data between them.

    A trial on all of them at once pays its fixed cost, which is as high as that of a small patch, only once.
    """
    if len(patches) == 1:
        return patches[0]
    width = max(patch.valid.shape[1] for patch in patches)
    pads = [((0, gap + -len(patch.valid) % gap), (0, width - patch.valid.shape[1])) for patch in patches]
    pixels = np.concatenate(
        [np.pad(one.pixels, ((0, 0), *pad)) for one, pad in zip(patches, pads, strict=True)], axis=1
    )
    valid = np.concatenate([np.pad(one.valid, pad) for one, pad in zip(patches, pads, strict=True)])
    return Patch(pixels, valid, Box(0, 0, width, len(valid)))


def standardising(mean: NDArray[Any], deviation: NDArray[Any]) -> NDArray[Any]:
    """Weights (bands, bands + 1) that give each band a mean of 0 and a deviation of 1."""
    return np.column_stack([np.diag(1 / deviation), -mean / deviation])


def draw_sample(grid: Grid, seed: int, threads: int = 1) -> Sample:
    """All of a small scene; else patches at seeded places. No patches means no valid pixel."""
    if grid.resolution < min(grid.scene.pixel_m):  # enlarged pixels lack the detail that tells land from cloud
        grid = Grid.near(grid.scene, grid.resolution, grid.roles)
    cells = grid.cells(CHUNK)
    order = spread_order(len(cells), np.random.default_rng(seed).random())

    def pick(index: int) -> Patch:
        cell = cells[index]
        if (
            len(cells) > _PATCHES
            and min(cell.shape) > 3 * _INSET
            and (patch := read(grid, cell.grown(-_INSET))).valid.any()
        ):
            return patch
        return read(grid, cell)

    patches: list[Patch] = []
    with ThreadPoolExecutor(threads) as pool:
        each = pool.map if min(threads, len(cells)) > 1 else map  # a thread's start would show in a chip's time
        for first in range(0, len(cells), _PATCHES):
            patches += [patch for patch in each(pick, order[first : first + _PATCHES]) if patch.valid.any()]
            if len(patches) >= _PATCHES or (patches and first >= 16 * _PATCHES):
                break
    return Sample(patches[:_PATCHES], grid.resolution)
