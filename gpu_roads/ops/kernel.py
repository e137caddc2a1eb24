"""What the kernel wrappers share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend
from gpu_roads.backend.base import BLOCK_THREADS

SAMPLE_CODES = {"uint8": 0, "uint16": 1, "float32": 2, "int32": 3}
MAX_BANDS = 16
WARP = 32  # threads, and the columns of a block that covers pixels
FLOAT_BYTES = 4


def blocks_for(threads: int) -> tuple[int]:
    return (-(-threads // BLOCK_THREADS),)


def blocks_over(shape: tuple[int, ...], rows: int = WARP) -> tuple[int, int]:
    """The blocks that cover an image, each of a warp's columns and `rows` rows."""
    return -(-shape[1] // WARP), -(-shape[0] // rows)


def checked(array: Array, dtype: Any, shape: tuple[int, ...] | None = None) -> Array:
    """CUDA kernels get bare pointers, so types and shapes are checked here for both devices."""
    if array.dtype != dtype or (array.ndim != 2 if shape is None else array.shape != shape):
        raise ValueError(f"expected {np.dtype(dtype)} {shape or '(rows, columns)'}, got {array.dtype} {array.shape}")
    return array


def samples(pixels: Array, valid: Array) -> tuple[Array, int, int, Array, int]:
    """The leading arguments of a kernel that reads a tile (bands, ...) in its own sample type."""
    if pixels.dtype.name not in ("uint8", "uint16", "float32") or not 1 <= pixels.shape[0] <= MAX_BANDS:
        raise ValueError(
            f"expected 1 to {MAX_BANDS} bands of uint8, uint16 or float32, got {pixels.dtype} {pixels.shape}"
        )
    return (
        pixels,
        SAMPLE_CODES[pixels.dtype.name],
        pixels.shape[0],
        checked(valid, np.uint8, pixels.shape[1:]),
        valid.size,
    )


def floats(backend: Backend, values: Any) -> Array:
    return backend.table(np.asarray(values, np.float32))


def ints(backend: Backend, values: Any) -> Array:
    return backend.table(np.asarray(values, np.int32))


def upload_ints(backend: Backend, values: NDArray[Any]) -> Array:
    return backend.upload(values.astype(np.int32))


def appended(
    backend: Backend, run: Callable[[Array, int, Array], None], capacity: int, fields: int, dtype: Any
) -> Array:
    """The rows that `run(rows, capacity, count)` appends, in any order; it runs again if they overflow."""
    while True:
        rows, count = backend.xp.empty((capacity, fields), dtype), backend.xp.zeros(1, np.int32)
        run(rows, capacity, count)
        found = int(backend.download(count)[0])
        if found <= capacity:
            return rows[:found]
        capacity = found


def values_at(backend: Backend, image: Array, pixels: NDArray[Any]) -> NDArray[Any]:
    """An image's values at flat indices."""
    return backend.download(image.take(upload_ints(backend, pixels)))
