"""The shift between two maps of one place, as a scene's georeference causes: constant, or varying smoothly."""

from typing import NamedTuple

import numpy as np

from gpu_roads.maps.matching import WIDEST_M, parallel_intervals
from gpu_roads.network.geometry import cross, norm, unit
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Indices

_SHIFT_SAMPLES = 1500
# Edges vote on a shift if they are parallel within this angle, on a grid of so many steps to each side.
_PARALLEL_DEG, _SHIFT_STEPS, _LEAST_SPREAD_M, _REFINEMENTS = 12.0, 15, 1.5, 10
_ONE_CARRIAGEWAY_M = 12.0
_LONG_EDGE_M = 50.0  # a longer edge has no more weight, or one straight road would decide
# The largest shift needs this share more votes than none, and any shift must explain the second share of the roads.
_SHIFT_COST, _EXPLAINED = 0.02, 0.15
# A square's shift is trusted if it lays this share of the sparser side, and so many metres, this near the other.
_TRUSTED_SHARE, _TRUSTED_M, _FIT_M = 0.4, 150.0, 3.0
# The shifts are evened over these numbers of squares, the further with these weights, so that they reach empty ground.
_EVENING = {0.6: 1.0, 3.0: 0.02}
_OUTLIER_M = 6.0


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


class LocalShift(NamedTuple):
    """What one square of ground says."""

    shift: Floats
    firmness: Floats  # (2, 2): the metres of matched road that fix the shift in each direction
    at_stake: float  # the metres of road of the sparser side

    @classmethod
    def of(cls, roads: Graph, old: Graph, limit: float) -> "LocalShift":
        at_stake = float(min(roads.lengths.sum(), old.lengths.sum()))
        if not at_stake:
            return cls(np.zeros(2), np.zeros((2, 2)), 0.0)
        shift = estimate_shift(roads, old, limit)
        fits = parallel_intervals(roads.moved(roads.xy - shift), old, _FIT_M, _PARALLEL_DEG, on_surface=True)
        metres, across = fits.share(len(roads)) * roads.lengths, unit(roads.vectors)[:, ::-1] * (-1, 1)
        is_trusted = metres.sum() >= max(_TRUSTED_SHARE * at_stake, _TRUSTED_M)
        return cls(shift, is_trusted * (across.T * metres) @ across, at_stake)


class ShiftField(NamedTuple):
    """The shift from the old map to the roads, at the middles (rows, columns, 2) of squares from `corner` on."""

    shifts: Floats
    corner: Floats
    side: float
    fitted_share: float  # of the roads at stake

    @classmethod
    def of(cls, squares: dict[tuple[int, int], LocalShift], side: float) -> "ShiftField":
        """Each square is named by its column and row, counted from the frame's origin."""
        places = np.array(list(squares)).reshape(-1, 2)
        first, (shift, firmness, at_stake) = places.min(axis=0), map(np.array, zip(*squares.values(), strict=True))
        col, row = (places - first).T
        even = _evened(row, col, shift, firmness)
        # A square may have locked onto the next street of a grid.
        misfit = norm(np.einsum("nij,nj->ni", firmness, shift - _evened(row, col, shift, firmness, 1)[row, col]))
        is_usual = misfit <= _OUTLIER_M * np.trace(firmness, axis1=1, axis2=2)
        if is_usual.any() and firmness[is_usual].any():
            even = _evened(row, col, shift, firmness * is_usual[:, None, None])
        fitted = np.trace(firmness, axis1=1, axis2=2).sum() / max(at_stake.sum(), 1e-9)
        return cls(even, first * side, side, float(fitted))

    def at(self, xy: Floats) -> Floats:
        from scipy.ndimage import map_coordinates

        places = ((xy - self.corner) / self.side - 0.5).T[::-1]
        return np.column_stack([map_coordinates(self.shifts[..., n], places, order=1, mode="nearest") for n in (0, 1)])


def _evened(row: Indices, col: Indices, shift: Floats, firmness: Floats, widened: int = 0) -> Floats:
    """Least squares around each square, so that one with a single straight road takes the other axis from nearby."""
    from scipy.ndimage import gaussian_filter

    terms = np.zeros((row.max() + 1, col.max() + 1, 2, 3))
    terms[row, col] = np.concatenate([firmness, firmness @ shift[..., None]], axis=2)
    sums = 1e-4 * terms.mean(axis=(0, 1)) + 1e-9 * np.eye(2, 3)
    for squares, weight in _EVENING.items():
        sums = sums + weight * gaussian_filter(terms, squares + widened, mode="constant", axes=(0, 1))
    held = 1e-3 * np.trace(sums, axis1=2, axis2=3)[..., None, None] * np.eye(2)
    return np.asarray(np.linalg.solve(sums[..., :2] + held, sums[..., 2:])[..., 0])
