"""From a tile's own samples to what the detectors read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import blocks_for, checked, floats, samples, upload_ints

ORIENTATION_STEPS = 10


def mix_bands(
    backend: Backend, pixels: Array, valid: Array, weights: NDArray[Any], bounds: NDArray[Any] | None = None
) -> Array:
    """Float32 (outputs, rows, columns), zero where invalid. A row of `weights` ends with its constant.

    `bounds` (outputs, 2) are the least and the most of each.
    """
    outputs = len(weights)
    table = checked(floats(backend, weights), np.float32, (outputs, pixels.shape[0] + 1))
    limits = floats(backend, np.broadcast_to((-np.inf, np.inf) if bounds is None else bounds, (outputs, 2)))
    mixed = backend.xp.empty((outputs, *valid.shape), np.float32)
    launch = Launch("channels", "mix_bands", blocks_for(valid.size))
    backend.run(launch, *samples(pixels, valid), table, limits, outputs, mixed)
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


def class_levels(backend: Backend, output: Array, road: Sequence[int], *, logits: bool) -> Array:
    """The probability of the classes `road`, times 255, from a model's output (classes, rows, columns)."""
    classes, levels = output.shape[0], backend.xp.empty(output.shape[1:], np.uint8)
    backend.run(
        Launch("channels", "class_levels", blocks_for(levels.size)),
        *(checked(output, np.float32, output.shape), classes, levels.size),
        *(floats(backend, np.isin(np.arange(classes), road)), int(logits), levels),
    )
    return levels


def edge_directions(backend: Backend, pixels: Array, valid: Array, places: NDArray[Any], step: int) -> NDArray[Any]:
    """The mean direction of the edges around flat indices, as complex numbers of twice their angle.

    The length is the structure tensor's coherence. A square reaches `ORIENTATION_STEPS` times `step` pixels each way.
    """
    directions = backend.xp.empty((len(places), 2), np.float32)
    backend.run(
        Launch("channels", "edge_directions", blocks_for(len(places))),
        *(*samples(pixels, valid)[:3], *valid.shape, upload_ints(backend, places), len(places), step, directions),
    )
    return backend.download(directions).view(np.complex64)[:, 0]
