"""The speckle filter and the SAR road operator."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import blocks_for, checked, floats, ints, upload_ints


class RoadOperator(NamedTuple):
    """The mask in pixels, then M, epsilon, u1, u2, e1 and e2 of Hoheisel 2003, equations 1 and 2."""

    road: float
    guard: float
    side: float
    length: float
    directions: int = 8
    edge_max: float = 1.5
    uniformity_min: float = 0.1
    uniformity_low: float = 1.0
    uniformity_high: float = 2.0
    edge_low: float = 1.05
    edge_high: float = 1.6

    @property
    def reach(self) -> int:
        return math.ceil(math.hypot(self.length / 2, self.road / 2 + self.guard + self.side))


def despeckle(backend: Backend, image: Array, valid: Array, radius: int, speckle: float) -> Array:
    """Lee's filter on float32 (rows, columns). `speckle` is pure speckle's variance over its squared mean."""
    shape = checked(image, np.float32).shape
    out = backend.xp.empty(shape, np.float32)
    launch = Launch("radar", "despeckle", blocks_for(image.size))
    backend.run(launch, image, checked(valid, np.uint8, shape), *shape, radius, float(speckle), out)
    return out


@lru_cache(maxsize=16)
def operator_offsets(operator: RoadOperator) -> NDArray[np.int32]:
    """Pixels (directions, 3 along, centre and sides, n, 2) that sample the mask's nine regions evenly."""

    def spread(size: float, count: int) -> NDArray[np.float64]:
        return ((np.arange(count) + 0.5) / count - 0.5) * size

    steps, lanes = (
        int(np.clip(round(size), 1, 4)) for size in (operator.length / 3, max(operator.road, operator.side))
    )
    flank = operator.road / 2 + operator.guard + operator.side / 2
    along = spread(operator.length, 3 * steps).reshape(1, 3, 1, steps, 1)
    across = np.stack(
        [spread(operator.road, lanes), *(sign * flank + spread(operator.side, lanes) for sign in (-1, 1))]
    )
    turn = np.exp(1j * math.pi * np.arange(operator.directions) / operator.directions).reshape(-1, 1, 1, 1, 1)
    points = ((along + 1j * across.reshape(1, 1, 3, 1, lanes)) * turn).reshape(operator.directions, 3, 3, -1)
    return np.stack([points.real, points.imag], axis=-1).round().astype(np.int32)


def road_scores(
    backend: Backend,
    grey: Array,
    places: NDArray[Any],
    operator: RoadOperator,
    *,
    bright: bool,
    headings: NDArray[Any] | None = None,
    turn_deg: float = 90.0,
) -> NDArray[np.float32]:
    """Equation 3, from near 0 to 12, at the pixels `places` (n, 2). A bright road's image is inverted first.

    The mask takes every direction, or only those within `turn_deg` of each place's heading, in radians.
    """
    offsets, directions = operator_offsets(operator), operator.directions
    first, tried = np.zeros(len(places)), directions
    if headings is not None:
        turns = int(turn_deg * directions / 180)
        first, tried = (np.round(headings * directions / math.pi) - turns) % directions, min(2 * turns + 1, directions)
    scores = backend.xp.empty(len(places), np.float32)
    backend.run(
        Launch("radar", "road_scores", blocks_for(len(places))), checked(grey, np.uint8), *grey.shape,
        checked(upload_ints(backend, np.column_stack([places, first])), np.int32, (len(places), 3)), len(places),
        ints(backend, offsets), directions, tried, offsets.shape[3], int(bright), floats(backend, operator[5:]), scores,
    )  # fmt: skip
    return backend.download(scores)
