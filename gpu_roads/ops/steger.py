"""Line points and their widths (Steger 1998)."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import FLOAT_BYTES, WARP, blocks_for, blocks_over, checked, floats, ints, upload_ints

MAX_WIDTH = 46.0  # pixels; the Gaussian then just fits the kernel's 48
# Under this sigma, in pixels, sampled derivatives are wrong. Beyond so many sigmas their taps are next to nothing.
_LEAST_SIGMA, _RADIUS_SIGMAS = 0.8, 3.2
_EDGE_WIDTHS = 0.9  # how far from a line's middle its edges are sought
_BLOCK_ROWS = 16
# A row of the profiles that the kernel writes.
_PROFILE = np.dtype([("offset", "f4", 2), ("normal", "f4", 2), ("width", "f4"), ("grey", "f4"), ("contrast", "f4")])


class Scale(NamedTuple):
    """A road width in pixels, from which the smoothing and the unit of strength follow."""

    width: float
    bright: bool = True

    @property
    def sigma(self) -> float:
        """The least at which a bar has one peak in its middle: half the width over the root of 3."""
        return max(self.width / (2 * math.sqrt(3)), _LEAST_SIGMA)

    @property
    def radius(self) -> int:
        return math.ceil(_RADIUS_SIGMAS * self.sigma)

    @property
    def gain(self) -> float:
        """A bar's contrast over the second derivative at its middle."""
        half = self.width / 2
        return math.sqrt(2 * math.pi) * self.sigma**3 * math.exp(half**2 / (2 * self.sigma**2)) / (2 * half)


class Profiles(NamedTuple):
    offset: NDArray[np.float32]  # (n, 2) from the pixel's centre
    normal: NDArray[np.float32]
    width: NDArray[np.float32]
    grey: NDArray[np.float32]
    contrast: NDArray[np.float32]  # of the weaker edge


@lru_cache(maxsize=32)
def _taps(scale: Scale) -> NDArray[np.float64]:
    """The Gaussian from its middle on.

    Steger integrates its derivatives over each pixel, which adds a variance of 1/12. A second difference adds 1/6.
    """
    taps = np.exp(-(np.arange(scale.radius + 1) ** 2) / (2 * (scale.sigma**2 - 1 / 12)))
    return np.asarray(taps / (2 * taps.sum() - taps[0]))


def line_points(
    backend: Backend, grey: Array, valid: Array, scales: Sequence[Scale], *, roundness: float = 0.0, least: int = 1
) -> tuple[Array, Array]:
    """Return each pixel's strongest line point over `scales`.

    The uint8 level is the contrast of a bar that would give that curvature, and 0 where there is no
    point of at least `least`.
    The int8 (rows, columns, 4) points hold the normal and the offset times 127, and the scale.
    """
    shape = checked(grey, np.uint8).shape
    levels, points = backend.xp.zeros(shape, np.uint8), backend.xp.zeros((*shape, 4), np.int8)
    for index, scale in enumerate(scales):
        if scale.width > MAX_WIDTH:
            raise ValueError(f"lines are at most {MAX_WIDTH} pixels wide")
        shared = 2 * FLOAT_BYTES * (WARP + 2) * (_BLOCK_ROWS + 2 + scale.radius)  # after each of the two passes
        backend.run(
            Launch("steger", "line_points", blocks_over(shape, _BLOCK_ROWS), shared),
            grey,
            checked(valid, np.uint8, shape),
            *shape,
            floats(backend, _taps(scale)),
            scale.radius,
            scale.gain if scale.bright else -scale.gain,
            float(roundness),
            float(least),
            scale.width / 2 + 2.0,
            index,
            levels,
            points,
        )
    return levels, points


def line_profiles(
    backend: Backend, grey: Array, points: Array, pixels: NDArray[Any], scales: Sequence[Scale]
) -> Profiles:
    """Measure the line across each flat index of `pixels`, between its two edges."""
    shape = checked(grey, np.uint8).shape
    reaches = [(math.ceil(_EDGE_WIDTHS * scale.width) + 1) * (1 if scale.bright else -1) for scale in scales]
    out = backend.xp.empty((len(pixels), _PROFILE.itemsize // FLOAT_BYTES), np.float32)
    backend.run(
        Launch("steger", "line_profiles", blocks_for(len(pixels))), grey, checked(points, np.int8, (*shape, 4)), *shape,
        upload_ints(backend, pixels), len(pixels), ints(backend, reaches), len(scales), out,
    )  # fmt: skip
    rows = backend.download(out).view(_PROFILE).ravel()
    return Profiles._make(rows[name] for name in Profiles._fields)
