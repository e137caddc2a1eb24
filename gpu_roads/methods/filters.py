"""Small filters on uint8 images, in the arrays of either device."""

from typing import Any

import numpy as np

from gpu_roads.backend import Array


def smoothed(xp: Any, grey: Array, passes: int) -> Array:
    """Weigh neighbours by 1, 2, 1 along both axes. Each pass adds a variance of half a squared pixel."""
    for _ in range(passes):
        sums = xp.pad(grey, 1, mode="edge").astype(np.uint16)
        for _ in range(2):
            sums = sums[1:] + sums[:-1]
            sums = sums[:, 1:] + sums[:, :-1]
        grey = ((sums + 8) >> 4).astype(np.uint8)
    return grey


def eroded(xp: Any, grey: Array, *, bright: bool) -> Array:
    """The darkest of each 3 by 3 pixels, which wipes cars and speckle off a dark road, or else the brightest."""
    pick, grey = xp.maximum if bright else xp.minimum, xp.pad(grey, 1, mode="edge")
    rows = pick(pick(grey[:-2], grey[1:-1]), grey[2:])
    return pick(pick(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])
