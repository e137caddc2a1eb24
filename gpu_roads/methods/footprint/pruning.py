"""Pruning a road tree by its footprints' area over perimeter (Hu et al. 2007, section III)."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.network.lines import Flags, Floats

_BINS, _MIN_SAMPLES = 40, 100


def lognormal(value: Floats, mu: float, sigma: float) -> Floats:
    """Equation 8."""
    value = np.maximum(value, 1e-6)
    return np.asarray(np.exp(-((np.log(value) - mu) ** 2) / (2 * sigma**2)) / (value * sigma * math.sqrt(2 * math.pi)))


class Mixture(NamedTuple):
    """Equation 10: the share off the road, then mu and sigma off and on it."""

    share: float
    off_mu: float
    off_sigma: float
    road_mu: float
    road_sigma: float

    def parts(self, ratio: Floats) -> tuple[Floats, Floats]:
        return self.share * lognormal(ratio, *self[1:3]), (1 - self.share) * lognormal(ratio, *self[3:])

    def road_probability(self, ratio: Floats) -> Floats:
        """Equation 6."""
        off, road = self.parts(ratio)
        return road / np.maximum(off + road, 1e-300)


def fit_mixture(ratios: Floats, seed_ratios: Floats) -> Mixture:
    """Equation 11 by Levenberg and Marquardt. The road is the part under which the seeds are likelier.

    With few samples or one mode, a road is whatever lies near the seeds, against a wide background.
    """
    from scipy.optimize import least_squares

    logs = np.log(np.maximum(seed_ratios, 1e-3)) if len(seed_ratios) else np.log([2.0])
    mu, sigma = float(np.median(logs)), max(float(logs.std()), 0.2)
    plain = Mixture(0.3, mu, 5 * sigma, mu, 1.5 * sigma)
    if len(ratios) < _MIN_SAMPLES or np.ptp(ratios) < 1e-3:
        return plain
    density, borders = np.histogram(ratios, _BINS, (0, float(ratios.max())), density=True)
    middles = (borders[1:] + borders[:-1]) / 2

    def unpack(free: NDArray[Any]) -> Mixture:
        share, off_sigma, road_sigma = np.exp(np.clip(free[::2], -6, 6))
        return Mixture(share / (1 + share), free[1], off_sigma, free[3], road_sigma)

    start = [0.0, mu - 0.7, math.log(0.6), mu, math.log(sigma)]
    fitted = unpack(least_squares(lambda free: sum(unpack(free).parts(middles)) - density, start, method="lm").x)
    swapped = Mixture(1 - fitted.share, *fitted[3:], *fitted[1:3])
    best = max((fitted, swapped), key=lambda mixture: float(mixture.road_probability(np.exp(logs)).mean()))
    # Two parts of one mode, or two widths of road, would put many of the seeds off the road.
    separates = (
        np.mean(best.road_probability(np.exp(logs)) > 0.5) > 0.85 and 0.05 < best.share < 0.95 and best.road_sigma > 0.1
    )
    return best if separates else plain


def prune(parent: NDArray[Any], probability: Floats) -> Flags:
    """The Bayes decision, then the paper's three rules. Parents come before their children."""
    child = np.flatnonzero(parent >= 0)
    best_child = np.zeros(len(parent))
    np.maximum.at(best_child, parent[child], probability[child])
    branches = np.bincount(parent[child], minlength=len(parent)) > 1
    on_road = np.where(branches, best_child, probability) > 0.5
    has_road_child = np.bincount(parent[child[on_road[child]]], minlength=len(parent)) > 0
    on_road[child] |= on_road[parent[child]] & has_road_child[child]

    depth = np.ones(len(parent), np.int64)  # of the branch that a vertex starts, up to 6
    for _ in range(5):
        np.maximum.at(depth, parent[child], np.minimum(depth[child] + 1, 6))
    longest = np.zeros(len(parent), np.int64)
    np.maximum.at(longest, parent[child], depth[child])
    on_road[child[(depth[child] < 2) & (longest[parent[child]] > 5)]] = False
    return on_road
