"""The constant shift between two maps of one place, as a scene's georeference causes."""

import numpy as np

from gpu_roads.maps.matching import WIDEST_M, parallel_intervals
from gpu_roads.network.geometry import cross, unit
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats

_SHIFT_SAMPLES = 1500
# Edges vote on a shift if they are parallel within this angle, on a grid of so many steps to each side.
_PARALLEL_DEG, _SHIFT_STEPS, _LEAST_SPREAD_M, _REFINEMENTS = 12.0, 15, 1.5, 10
_ONE_CARRIAGEWAY_M = 12.0
_LONG_EDGE_M = 50.0  # a longer edge has no more weight, or one straight road would decide
# The largest shift needs this share more votes than none, and any shift must explain the second share of the roads.
_SHIFT_COST, _EXPLAINED = 0.02, 0.15


def estimate_shift(roads: Graph, old: Graph, limit: float) -> Floats:
    """The one offset of at most `limit` that lays most of `roads` on `old`.

    Two parallel edges fix it across themselves only, so all such pairs vote on a grid, and
    robust least squares refines the winner.
    """
    if not limit or not len(roads):
        return np.zeros(2)
    ends = np.cumsum(roads.lengths)
    sample = roads.keep(np.unique(np.searchsorted(ends, np.linspace(0, ends[-1], _SHIFT_SAMPLES, endpoint=False))))
    pairs = parallel_intervals(sample, old, limit, _PARALLEL_DEG)
    if not len(pairs.edge):
        return np.zeros(2)
    along = unit(old.vectors[pairs.other])
    middle = sample.segments[pairs.edge, 0] + sample.vectors[pairs.edge] * ((pairs.low + pairs.high) / 2)[:, None]
    normals, offsets = along[:, ::-1] * (-1, 1), cross(along, middle - old.segments[pairs.other, 0])
    weights = (pairs.high - pairs.low) * np.minimum(
        sample.lengths[pairs.edge], ends[-1] / _SHIFT_SAMPLES + _LONG_EDGE_M
    )

    # A wide road may be mapped as two carriageways, each off its middle.
    leeway = (sample.width[pairs.edge].clip(_ONE_CARRIAGEWAY_M, WIDEST_M) - _ONE_CARRIAGEWAY_M) / 2

    def agreement(shift: Floats, spread: float) -> Floats:
        return weights * np.exp(-0.5 * (np.maximum(np.abs(shift @ normals.T - offsets) - leeway, 0) / spread) ** 2)

    steps = np.linspace(-limit, limit, 2 * _SHIFT_STEPS + 1)
    spread = max(limit / _SHIFT_STEPS, _LEAST_SPREAD_M)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    votes = np.concatenate([agreement(row, spread).sum(axis=1) for row in np.split(grid, len(steps))])
    shift = grid[np.argmax(votes * (1 - _SHIFT_COST * np.hypot(*grid.T) / limit))]
    for _ in range(_REFINEMENTS):
        trust = agreement(shift, spread)
        shift = np.linalg.solve(
            (normals.T * trust) @ normals + (1e-3 * trust.sum() + 1e-9) * np.eye(2), (normals.T * trust) @ offsets
        )
    # Unless it explains a fair part of the roads, it is the chance offset of a few that moved.
    return shift if agreement(shift, 2 * spread).sum() > _EXPLAINED * weights.sum() else np.zeros(2)
