"""Cutting training crops, on the CPU."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Launch, get_backend

PLANES = 8


def cut_planes(pixels: NDArray[np.uint8], matrix: NDArray[Any], side: int) -> NDArray[np.float32]:
    """A square (PLANES, side, side) interpolated from `pixels` (rows, columns, PLANES), and 0 beyond them.

    `matrix` (2, 3) maps the square's column and row to theirs.
    """
    crop = np.empty((PLANES, side, side), np.float32)
    arguments = pixels, *pixels.shape[:2], np.ascontiguousarray(matrix, np.float32), side, crop
    get_backend("cpu").run(Launch("crops", "cut_crop", (1,)), *arguments)
    return crop
