"""Pruning a road tree by its footprints' area over perimeter (Hu et al. 2007, section III)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.methods.footprint.road_tree import tree_edges
from gpu_roads.network.geometry import degrees_between, group_means
from gpu_roads.network.lines import Flags, Floats

_BINS, _MIN_SAMPLES = 40, 100
# Where no mixture can be fitted: the share off the road, and both parts' spreads as multiples of the seeds'.
_PLAIN_SHARE, _PLAIN_OFF_SIGMAS, _PLAIN_ROAD_SIGMAS, _LEAST_SEED_SIGMA = 0.3, 5.0, 1.5, 0.2
# The search starts with footprints off the road at about half of the seeds' ratio, and widely spread.
_START_OFF_SHIFT, _START_OFF_SIGMA = -0.7, 0.6
# It takes slopes over the second number, and ends when a round gains under the third share of what is left.
_MOST_ROUNDS, _NUDGE, _SETTLED = 50, 1e-6, 1e-4
# The fit is held to the seeds, which are road. It pays these weights for each unit by which the road's mu or the
# logarithm of its sigma leaves theirs, and by which their mean probability falls under the last.
_TO_SEEDS, _TO_SEED_PROBABILITY, _SEED_PROBABILITY = 0.15, 10.0, 0.7
# The paper's third rule drops a branch of one vertex beside one of more than this many.
_LONG_BRANCH = 5
# What a vertex adds to the logarithm of the odds of a road, by a logistic regression on the training scenes: for
# the reach of its toes, for its spread, for each standard deviation by which it stands out, up to the fourth number,
# and for each degree by which the tree bends there. The mixture's own odds count to the power after those.
_REACH, _SPREAD, _CONTRAST, _FULL_CONTRAST, _BEND = 4.9, -4.1, 1.2, 2.0, -0.022
_MIXTURE_POWER, _AT_ZERO = 0.1, -4.1


def lognormal(value: Floats, mu: float, sigma: float) -> Floats:
    """The lognormal density of equation 8."""
    value = np.maximum(value, 1e-6, dtype=np.float64)  # far from the mode, a float32 would be zero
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


def _least_squares(residuals: Callable[[Floats], Floats], free: Floats) -> Floats:
    """Levenberg and Marquardt's search from `free`. Importing SciPy's takes a tenth of the time of a large scene."""
    misses, damping = residuals(free), 1e-2
    for _ in range(_MOST_ROUNDS):
        slopes = np.array([residuals(free + nudge) - misses for nudge in _NUDGE * np.eye(len(free))]) / _NUDGE
        while damping < 1 / _NUDGE:
            step = np.linalg.solve(slopes @ slopes.T + damping * np.eye(len(free)), -slopes @ misses)
            if (gain := misses @ misses - (tried := residuals(free + step)) @ tried) > 0:
                break
            damping *= 4
        else:
            break
        free, misses, damping = free + step, tried, damping / 4
        if gain < _SETTLED * (misses @ misses):
            break
    return free


def fit_mixture(ratios: Floats, seed_ratios: Floats) -> Mixture:
    """Fit the mixture by Levenberg and Marquardt (equation 11).

    A free fit of overlapping parts may call either of them the road, so the seeds anchor it. With few samples, a road
    is whatever lies near the seeds, against a wide background.
    """
    logs = np.log(np.maximum(seed_ratios, 1e-3)) if len(seed_ratios) else np.log([2.0])
    mu, sigma = float(np.median(logs)), max(float(logs.std()), _LEAST_SEED_SIGMA)
    if len(ratios) < _MIN_SAMPLES or np.log(np.maximum(ratios, 1e-3)).std() < _LEAST_SEED_SIGMA:
        return Mixture(_PLAIN_SHARE, mu, _PLAIN_OFF_SIGMAS * sigma, mu, _PLAIN_ROAD_SIGMAS * sigma)
    density, borders = np.histogram(ratios, _BINS, (0, float(ratios.max())), density=True)
    middles, seeds = (borders[1:] + borders[:-1]) / 2, np.exp(np.percentile(logs, np.linspace(5, 95, 19)))

    def unpack(free: NDArray[Any]) -> Mixture:
        odds, off_sigma, road_sigma = np.exp(np.clip(free[::2], -6, 6)).tolist()
        return Mixture(odds / (1 + odds), float(free[1]), off_sigma, float(free[3]), road_sigma)

    def residuals(free: NDArray[Any]) -> Floats:
        mixture = unpack(free)
        doubt = max(_SEED_PROBABILITY - float(mixture.road_probability(seeds).mean()), 0)
        anchors = [*(_TO_SEEDS * (free[3:] - (mu, math.log(sigma)))), _TO_SEED_PROBABILITY * doubt]
        # Times the usual ratio, a density is the same for pixels of any size.
        return np.append((sum(mixture.parts(middles)) - density) * math.exp(mu), anchors)

    start = [0.0, mu + _START_OFF_SHIFT, math.log(_START_OFF_SIGMA), mu, math.log(sigma)]
    return unpack(_least_squares(residuals, np.array(start)))


def with_shape(probability: Floats, vertices: NDArray[Any], contrast: Floats) -> Floats:
    """Weigh the mixture's `probability` with what else each footprint and its neighbours in the tree show.

    A roof or a drive has the area over perimeter of a road, but it ends soon, and a tree bends to enter it.
    """
    parent = np.where(vertices["parent"] < 0, np.arange(len(vertices)), vertices["parent"])
    step = vertices["xy"] - vertices["xy"][parent]
    own = _REACH * vertices["reach"] + _SPREAD * vertices["spread"] + _CONTRAST * np.minimum(contrast, _FULL_CONTRAST)
    own += _BEND * degrees_between(step, step[parent]) * (parent != parent[parent])
    edges = tree_edges(vertices)
    around = group_means(edges.ravel(), own[edges[:, ::-1].ravel()], len(own))
    probability = probability.clip(1e-4, 0.95)
    odds = np.exp(_AT_ZERO + (own + around) / 2) * (probability / (1 - probability)) ** _MIXTURE_POWER
    return np.asarray(odds / (1 + odds))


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
