"""Closing gaps in a road mask by the best path through the probabilities. `kernels/gaps.cuh` has the method."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.backend.base import BLOCK_THREADS
from gpu_roads.ops.kernel import WARP, appended, blocks_for, checked, floats
from gpu_roads.ops.skeleton import Window, window_area

LONGEST_PATH, _STEP = 128, 2  # pixels
# Even where the road is nearly certain, a pixel of path costs this much.
_LEAST_COST = 0.05
_SEARCH_BYTES = 4916  # sizeof(PathSearch)


class Limits(NamedTuple):
    """Lengths are in pixels."""

    threshold_level: int  # the level of the threshold
    length: int
    doubt: float  # the most that a path may cost


def loose_ends(backend: Backend, skeleton: Array, origin: tuple[int, int], window: Window, spacing: int) -> Array:
    """The ends of roads in `window`, in any order, as rows of x, y and the unit vector out of the road.

    The other arguments are those of `skeleton.trace`.
    """
    shape = checked(skeleton, np.uint8).shape
    area = window_area(window, shape)

    def run(*output: Any) -> None:
        lattice = origin[0] % spacing, origin[1] % spacing, spacing
        backend.run(Launch("gaps", "loose_ends", blocks_for(area)), skeleton, *shape, *lattice, *window, *output)

    return appended(backend, run, area // 256 + 16, 4, np.float32)


@lru_cache(maxsize=4)
def _costs(threshold_level: int) -> NDArray[Any]:
    return np.maximum(np.log(threshold_level / (np.arange(256, dtype=np.float32) + 0.5)), _LEAST_COST)


def with_paths(backend: Backend, levels: Array, cells: Array, ends: Array, limits: Limits) -> Array | None:
    """The `cells`, turned on along each path from `ends` that is within the limits; None if there is no such path."""
    if not 0 <= limits.length <= LONGEST_PATH:
        raise ValueError(f"expected a path of at most {LONGEST_PATH} pixels, got {limits.length}")
    shape, count = checked(levels, np.uint8).shape, ends.shape[0]
    painted, paths = checked(cells, np.uint8, shape).copy(), backend.xp.zeros(1, np.int32)
    backend.run(
        Launch("gaps", "paint_paths", blocks_for(WARP * count), BLOCK_THREADS // WARP * _SEARCH_BYTES),
        *(levels, cells, *shape, floats(backend, _costs(limits.threshold_level)), limits.length // _STEP),
        *(float(limits.doubt), checked(ends, np.float32, (count, 4)), count, painted, paths),
    )
    return painted if backend.download(paths)[0] else None
