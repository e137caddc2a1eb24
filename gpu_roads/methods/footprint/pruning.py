"""Pruning a road tree by its footprints' area over perimeter (Hu et al. 2007, section III)."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.network.lines import Flags, Floats

_BINS, _MIN_SAMPLES = 40, 100
# Where no mixture can be fitted: the share off the road, and both parts' spreads as multiples of the seeds'.
_PLAIN_SHARE, _PLAIN_OFF_SIGMAS, _PLAIN_ROAD_SIGMAS, _LEAST_SEED_SIGMA = 0.3, 5.0, 1.5, 0.2
# The search starts with footprints off the road at about half of the seeds' ratio, and widely spread.
_START_OFF_SHIFT, _START_OFF_SIGMA = -0.7, 0.6
# A fit counts if it puts this share of the seeds on the road, and neither part is smaller or narrower than these.
_SEEDS_ON_ROAD, _LEAST_SHARE, _LEAST_SIGMA = 0.85, 0.05, 0.1
# The paper's third rule drops a branch of one vertex beside one of more than this many.
_LONG_BRANCH = 5


def lognormal(value: Floats, mu: float, sigma: float) -> Floats:
    """The lognormal density of equation 8."""
    value = np.maximum(value, 1e-6)
    return np.asarray(np.exp(-((np.log(value) - mu) ** 2) / (2 * sigma**2)) / (value * sigma * math.sqrt(2 * math.pi)))


class Mixture(NamedTuple):
    """The mixture of equation 10: the share off the road, then mu and sigma off and on it."""

    share: float
    off_mu: float
    off_sigma: float
    road_mu: float
    road_sigma: float

    def parts(self, ratio: Floats) -> tuple[Floats, Floats]:
        off, road = lognormal(ratio, self.off_mu, self.off_sigma), lognormal(ratio, self.road_mu, self.road_sigma)
        return self.share * off, (1 - self.share) * road

    def road_probability(self, ratio: Floats) -> Floats:
        """The probability that a footprint with this area over perimeter lies on a road (equation 6)."""
        off, road = self.parts(ratio)
        return road / np.maximum(off + road, 1e-300)


def fit_mixture(ratios: Floats, seed_ratios: Floats) -> Mixture:
    """Fit the mixture by Levenberg and Marquardt (equation 11). The road is the part that suits the seeds.

    With few samples or one mode, a road is whatever lies near the seeds, against a wide background.
    """
    from scipy.optimize import least_squares

    logs = np.log(np.maximum(seed_ratios, 1e-3)) if len(seed_ratios) else np.log([2.0])
    mu, sigma = float(np.median(logs)), max(float(logs.std()), _LEAST_SEED_SIGMA)
    plain = Mixture(_PLAIN_SHARE, mu, _PLAIN_OFF_SIGMAS * sigma, mu, _PLAIN_ROAD_SIGMAS * sigma)
    if len(ratios) < _MIN_SAMPLES or np.ptp(ratios) < 1e-3:
        return plain
    density, borders = np.histogram(ratios, _BINS, (0, float(ratios.max())), density=True)
    middles = (borders[1:] + borders[:-1]) / 2

    def unpack(free: NDArray[Any]) -> Mixture:
        share, off_sigma, road_sigma = np.exp(np.clip(free[::2], -6, 6))
        return Mixture(share / (1 + share), free[1], off_sigma, free[3], road_sigma)

    start = [0.0, mu + _START_OFF_SHIFT, math.log(_START_OFF_SIGMA), mu, math.log(sigma)]
    fitted = unpack(least_squares(lambda free: sum(unpack(free).parts(middles)) - density, start, method="lm").x)
    swapped = Mixture(1 - fitted.share, fitted.road_mu, fitted.road_sigma, fitted.off_mu, fitted.off_sigma)
    best = max((fitted, swapped), key=lambda mixture: float(mixture.road_probability(np.exp(logs)).mean()))
    # Two parts of one mode, or two widths of road, would put many of the seeds off the road.
    keeps_seeds = np.mean(best.road_probability(np.exp(logs)) > 0.5) > _SEEDS_ON_ROAD
    has_two_parts = _LEAST_SHARE < best.share < 1 - _LEAST_SHARE and best.road_sigma > _LEAST_SIGMA
    return best if keeps_seeds and has_two_parts else plain


def prune(parent: NDArray[Any], probability: Floats) -> Flags:
    """The Bayes decision, then the paper's three rules. Parents come before their children."""
    child = np.flatnonzero(parent >= 0)
    best_child = np.zeros(len(parent))
    np.maximum.at(best_child, parent[child], probability[child])
    branches = np.bincount(parent[child], minlength=len(parent)) > 1
    on_road = np.where(branches, best_child, probability) > 0.5
    has_road_child = np.bincount(parent[child[on_road[child]]], minlength=len(parent)) > 0
    on_road[child] |= on_road[parent[child]] & has_road_child[child]

    depth = np.ones(len(parent), np.int64)  # of the branch that a vertex starts, as far as the rule looks
    for _ in range(_LONG_BRANCH):
        np.maximum.at(depth, parent[child], np.minimum(depth[child] + 1, _LONG_BRANCH + 1))
    longest = np.zeros(len(parent), np.int64)
    np.maximum.at(longest, parent[child], depth[child])
    on_road[child[(depth[child] < 2) & (longest[parent[child]] > _LONG_BRANCH)]] = False
    return on_road
