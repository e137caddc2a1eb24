"""The layers of a quantised model on our own CPU kernel. A feature map is (rows, columns, channels) of bytes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import checked
from gpu_roads.ops.network import INPUT_CHUNK, Geometry

# Winograd's finite points, and 24 times the factors of their rows. That of infinity is halved, as the kernel knows.
_POINTS, _FACTORS, _AT_INFINITY = np.array([0, 1, -1, 2, -2]), np.array([6, -4, -4, 1, 1]), 12
# Transformed weights must fit 16 bits, and the sums of a filter 26.
_LARGEST_WEIGHT, _LARGEST_TOTAL = np.iinfo(np.int16).max // _AT_INFINITY**2, 2**25 // 256


class ByteLayer(NamedTuple):
    """An output is `sum * gain + offset + skip * skip_gain`, as the nearest byte."""

    geometry: Geometry
    weights: NDArray[np.int16]  # from `laid_out`
    gains: NDArray[np.float32]
    offsets: NDArray[np.float32]
    skip_gain: float = 0.0

    def shape_for(self, rows: int, cols: int) -> tuple[int, int, int]:
        return *self.geometry.shape_for(rows, cols), len(self.gains)


def in_steps(weights: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Filters (outputs, inputs, k, k) as whole numbers that the kernel sums exactly, and each filter's step."""
    sizes = np.abs(weights).reshape(len(weights), -1)
    # Rounding adds at most a half to each weight.
    steps = np.maximum(sizes.max(axis=1) / _LARGEST_WEIGHT, sizes.sum(axis=1) / (_LARGEST_TOTAL - sizes.shape[1] / 2))
    steps = np.maximum(steps, 1e-9)
    return np.rint(weights / steps[:, None, None, None]), steps


def laid_out(whole: NDArray[Any], stride: int) -> NDArray[np.int16]:
    """Filters from `in_steps` as (output chunks, taps or points, pairs of inputs, outputs in a chunk, 2)."""
    outputs, inputs, kernel, _ = whole.shape
    chunks = whole.astype(np.float32, copy=False).reshape(-1, INPUT_CHUNK, inputs // 2, 2, kernel**2)
    taps = chunks.transpose(0, 4, 2, 1, 3).reshape(outputs // INPUT_CHUNK, kernel**2, -1)
    if kernel in (2, 3) and stride == 1:
        rows = np.vstack([np.vander(_POINTS, kernel, True) * _FACTORS[:, None], np.eye(kernel)[-1] * _AT_INFINITY])
        taps = np.kron(rows, rows).astype(np.float32) @ taps
    return taps.astype(np.int16).reshape(*taps.shape[:2], inputs // 2, INPUT_CHUNK, 2)


def convolve_bytes(backend: Backend, features: Array, layer: ByteLayer, skip: Array | None, out: Array) -> Array:
    """Fill `out` with the layer's result. `skip` has the same shape. It needs an x86 processor with AVX2."""
    shape = layer.shape_for(*features.shape[:2])
    backend.run(
        Launch("quantised", "convolve_bytes", (1,)),
        *(features, *features.shape, layer.weights, layer.gains, layer.offsets),
        *map(int, (*layer.geometry, skip is not None)),
        out if skip is None else checked(skip, np.uint8, shape),
        *(float(layer.skip_gain), *shape, checked(out, np.uint8, shape)),
    )
    return out
