"""Automatic multilevel thresholds (Yen, Chang and Chang 1995), as Hasegawa uses them."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MAX_CLASSES = 16


def yen_threshold(histogram: NDArray[Any]) -> int:
    """The first level of the upper class, by the maximum correlation criterion."""
    share = histogram / histogram.sum()
    below, squares = np.cumsum(share)[:-1], np.cumsum(share**2)[:-1]
    above, squares_above = np.cumsum(share[::-1])[-2::-1], np.cumsum(share[::-1] ** 2)[-2::-1]
    correlation = (below * above) ** 2 / np.maximum(squares * squares_above, 1e-300)
    return int(np.argmax(correlation)) + 1


def yen_thresholds(histogram: NDArray[Any], weight: float = 0.8) -> list[int]:
    """Split the class of most scatter again and again, and keep the count k of least cost.

    The cost is `weight * sqrt(discrepancy) + log2(k) ** 2` (Hasegawa, equation 1). The discrepancy is
    the mean squared difference between the image and its classes' means.
    """
    levels = np.arange(len(histogram))

    def scatter(first: int, past: int) -> float:
        counts, values = histogram[first:past], levels[first:past]
        return float(counts @ (values - counts @ values / counts.sum()) ** 2 / histogram.sum())

    bounds, costs = [0, len(histogram)], {}
    while True:
        scatters = [scatter(*pair) for pair in pairwise(bounds)]
        costs[tuple(bounds[1:-1])] = weight * np.sqrt(sum(scatters)) + np.log2(len(scatters)) ** 2
        widest = int(np.argmax(scatters))
        if scatters[widest] < 1e-12 or len(scatters) == _MAX_CLASSES:
            return list(min(costs, key=lambda key: costs[key]))
        bounds.insert(widest + 1, bounds[widest] + yen_threshold(histogram[bounds[widest] : bounds[widest + 1]]))
