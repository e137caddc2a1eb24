"""Untagged collars: wide areas in which every band holds the same fill value."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.ops.samples import FILLED
from gpu_roads.scene.bands.probe import Probe

# Wider than a saturated road, in metres.
FILL_SIDE_M = 24.0
# Resampling and JPEG smear a collar's edge this far, in pixels.
FRINGE = 3
_BLOCK = 256
_USUAL_FILLS = (0, 1, 255, 1023, 2047, 4095, 10000, 16383, 32767, 65535, -9999, -32768)
# A pixel is deep inside a part if a square of this side around it is. A thin part has under this share of such.
_SOLID_SIDE, THIN = 33, 0.02


def fill_values(probe: Probe, dtype: np.dtype[Any]) -> tuple[float, ...]:
    """Black, the type's white and a usual fill in a corner; not the ground of a line drawing."""
    corners = probe.top_corners
    even = set(corners[0][(corners == corners[0]).all(axis=0)].tolist())
    values = {0, *(even & set(_USUAL_FILLS))}
    values |= {int(np.iinfo(dtype).max)} if dtype.kind in "ui" else {-9999, 65535}
    return tuple(sorted(float(value) for value in values if value not in even or not _is_ground(probe, value)))


def _is_ground(probe: Probe, value: float) -> bool:
    """True where all that differs from `value` is thin: imagery inside a collar is solid."""
    others = [(window != value).any(axis=0) for window in probe.windows]
    return any(other.any() for other in others) and solidity(others) < THIN


def solidity(is_part: list[NDArray[np.bool_]]) -> float:
    """The share of a part of some windows that lies deep inside that part. For roads it is next to nothing."""
    side = min(_SOLID_SIDE, *(length for mask in is_part for length in mask.shape))
    return sum(int(all_in_square(mask, side).sum()) for mask in is_part) / max(sum(int(m.sum()) for m in is_part), 1)


def all_in_square(mask: NDArray[np.bool_], side: int) -> NDArray[np.bool_]:
    """Erode by doubling; the result is `side - 1` smaller in each axis."""
    covered = 1
    while covered < side:
        step = min(covered, side - covered)
        mask = mask[step:] & mask[:-step]
        mask = mask[:, step:] & mask[:, :-step]
        covered += step
    return mask


def fill_side(resolution: float) -> int:
    return int(np.clip(round(FILL_SIDE_M / resolution), 8, 48))


def may_hold_collar(flags: NDArray[np.uint8], inland: tuple[slice, slice], side: int) -> bool:
    """Whether a chunk's filled pixels might be part of a square of `side` that is all filled, or beyond the scene.

    At least a quarter of such a square lies in one chunk. `inland` is the chunk's part away from the scene's border.
    """
    rows, cols = inland
    rim = flags[: rows.start], flags[rows.stop :], flags[:, : cols.start], flags[:, cols.stop :]
    lattice = flags[:: side // 4, :: side // 4] != 0
    return any(part.size and part.any() for part in rim) or bool(all_in_square(lattice, 2).any())


def remove_collar(valid: NDArray[np.uint8], flags: NDArray[np.uint8], side: int) -> None:
    """Clear in `valid` the filled pixels that lie in a square of filled ones or gaps, and their fringe.

    `flags` reach `side + FRINGE - 1` beyond `valid`.
    """
    margin, step = side + FRINGE - 1, side // 2
    # Such a square covers four points of this lattice, which rules out most blocks at once.
    corners = np.argwhere(all_in_square(flags[::step, ::step] != 0, 2)) * step
    is_near = np.zeros([-(-length // _BLOCK) for length in valid.shape], bool)
    for shift in product((-2 * margin, 0), repeat=2):
        is_near[*((corners + shift) // _BLOCK).clip(0, np.subtract(is_near.shape, 1)).T] = True
    for top, left in (np.argwhere(is_near) * _BLOCK).tolist():
        own = flags[top : top + _BLOCK + 2 * margin, left : left + _BLOCK + 2 * margin]
        if (filled := own & FILLED != 0).any():
            in_square = ~all_in_square(~all_in_square(own != 0, side), side)
            collar = in_square & filled[side - 1 : 1 - side, side - 1 : 1 - side]
            valid[top : top + _BLOCK, left : left + _BLOCK] &= all_in_square(~collar, 2 * FRINGE + 1)
