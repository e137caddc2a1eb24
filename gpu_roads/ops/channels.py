"""From a tile's own samples to what the detectors read."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import blocks_for, checked, floats, samples


def mix_bands(backend: Backend, pixels: Array, valid: Array, weights: NDArray[Any]) -> Array:
    """Float32 (outputs, rows, columns), zero where invalid. A row of `weights` ends with its constant."""
    table = checked(floats(backend, weights), np.float32, (len(weights), pixels.shape[0] + 1))
    mixed = backend.xp.empty((len(weights), *valid.shape), np.float32)
    backend.run(
        Launch("channels", "mix_bands", blocks_for(valid.size)), *samples(pixels, valid), table, len(weights), mixed
    )
    return mixed


def grey_levels(backend: Backend, pixels: Array, valid: Array, weights: NDArray[Any], *, fill: int = 0) -> Array:
    """One such mix as uint8 (rows, columns), rounded and clipped; `fill` where invalid.

    If `weights` has further rows, their mixes form a vector whose length is taken off the first.
    """
    sums = len(weights := np.atleast_2d(weights))
    table = checked(floats(backend, weights), np.float32, (sums, pixels.shape[0] + 1))
    levels = backend.xp.empty(valid.shape, np.uint8)
    launch = Launch("channels", "grey_levels", blocks_for(valid.size))
    backend.run(launch, *samples(pixels, valid), table, sums, fill, levels)
    return levels
