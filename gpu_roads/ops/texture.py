"""The angular texture signature of a road mask, and the refinement by its shape (Zhang 2006, chapter 3)."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import WARP, blocks_over, checked, floats, ints

DESCRIPTORS = ("mean", "compactness", "eccentricity", "direction", "degree", "misfit")
MAX_REACH = 60  # a block's prefix sums must fit 48 KiB of shared memory


class Windows(NamedTuple):
    """Rectangles that run one way from a pixel, in `directions` over a whole turn; sizes in pixels."""

    width: float
    length: float
    directions: int = 18

    @property
    def reach(self) -> int:
        return math.ceil(math.hypot(self.length, self.width / 2))


class Membership(NamedTuple):
    """Gaussians on mean, compactness and eccentricity; a road's product reaches `threshold`."""

    means: tuple[float, ...] = (0.25, 0.40, 0.05)
    sigmas: tuple[float, ...] = (0.20, 0.20, 0.05)
    threshold: float = 0.1


@lru_cache(maxsize=16)
def _tables(windows: Windows) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    reach = windows.reach
    if reach > MAX_REACH:
        raise ValueError(f"texture windows reach at most {MAX_REACH} pixels")
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    runs: list[tuple[int, int, int]] = []
    starts, bearings = [0], []
    for angle in np.arange(windows.directions) * 2 * math.pi / windows.directions:
        along = (x * math.cos(angle) + y * math.sin(angle)).round(9)
        across = (y * math.cos(angle) - x * math.sin(angle)).round(9)
        inside = (along >= 0) & (along < windows.length) & (np.abs(across) <= windows.width / 2)
        runs += [(row - reach, cols[0] - reach, cols[-1] + 1 - reach)
                 for row, line in enumerate(inside) if len(cols := np.flatnonzero(line))]  # fmt: skip
        starts.append(len(runs))
        bearings.append((1 / inside.sum(), math.cos(angle), math.sin(angle)))
    return np.array(runs), np.array(starts), np.array(bearings)


def angular_texture(
    backend: Backend, mask: Array, windows: Windows, membership: Membership, *, describe: bool = False
) -> tuple[Array, Array]:
    """Return the refined mask and, if `describe`, the `DESCRIPTORS` (6, rows, columns) of road pixels.

    Equations 3.1 to 3.3. The misfit is minus the logarithm of the road membership.
    """
    shape = checked(mask, np.uint8).shape
    runs, starts, bearings = _tables(windows)
    fuzzy = np.column_stack([membership.means, 1 / (np.array(membership.sigmas) * math.sqrt(2))])
    refined = backend.xp.zeros(shape, np.uint8)
    descriptors = backend.xp.zeros((len(DESCRIPTORS), *shape) if describe else 1, np.float32)
    span = WARP + 2 * windows.reach
    backend.run(
        Launch("texture", "angular_texture", blocks_over(shape), 2 * span * (span + 1)),
        mask, *shape, ints(backend, runs), ints(backend, starts), floats(backend, bearings), windows.directions,
        windows.reach, floats(backend, fuzzy), -math.log(max(membership.threshold, 1e-300)), refined, int(describe),
        descriptors,
    )  # fmt: skip
    return refined, descriptors
