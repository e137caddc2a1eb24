"""The iterative Radon transform, batched over boxes (Zhang 2006, chapter 4)."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import FLOAT_BYTES, SAMPLE_CODES, appended, checked, floats, upload_ints

MAX_SIDE = 96
_HEAD_BYTES = 2048
# A row of the kernel's output.
_FOUND = np.dtype([("box", "f4"), ("rank", "f4"), ("ends", "f4", (2, 2)), ("width", "f4"), ("contrast", "f4")])
_LENGTH_STEPS = 64  # to a pixel


class Radon(NamedTuple):
    """Lengths are in pixels. `side` and `angles` are even."""

    side: int
    angles: int = 180
    max_lines: int = 8
    min_length: float = 10.0
    max_gap: float = 2.0
    max_width: float = 24.0
    peak_fraction: float = 0.9


class Segments(NamedTuple):
    box: NDArray[np.int64]
    ends: NDArray[np.float64]  # (n, 2, 2): x and y from the box's corner
    width: NDArray[np.float32]
    contrast: NDArray[np.float32]


def angle_table(count: int) -> NDArray[np.float32]:
    """For each angle from -45 degrees on: the line's slope, and its length per step in whole `_LENGTH_STEPS`."""
    theta = np.radians(-45 + 180 * np.arange(count) / count)
    slope = np.where(np.arange(count) < count // 2, -np.tan(theta), np.tan(theta - np.pi / 2))
    return np.column_stack([slope, np.round(_LENGTH_STEPS * np.hypot(1, slope))]).astype(np.float32)


def radon_lines(backend: Backend, image: Array, places: NDArray[Any], radon: Radon) -> Segments:
    """The lines of each box, strongest first.

    `image` is uint8 or int32. A row of `places` is a box's left, its top, and the value of its road.
    """
    shape = checked(image, np.uint8 if image.dtype == np.uint8 else np.int32).shape
    if not 8 <= radon.side <= MAX_SIDE or not 8 <= radon.angles <= 180 or radon.side % 2 or radon.angles % 2:
        raise ValueError(f"boxes are 8 to {MAX_SIDE} pixels and have 8 to 180 angles, both even")
    boxes = checked(upload_ints(backend, places), np.int32, (len(places), 3))
    shared = _HEAD_BYTES + radon.side * (radon.side + 4) + 2 * radon.side * radon.angles

    def run(*output: Any) -> None:
        backend.run(
            Launch("radon", "radon_lines", (len(places),), shared),
            image,
            SAMPLE_CODES[image.dtype.name],
            *shape,
            boxes,
            len(places),
            floats(backend, angle_table(radon.angles)),
            radon.angles,
            radon.side,
            radon.max_lines,
            *map(float, radon[3:]),
            *output,
        )

    capacity = max(1, len(places) * radon.max_lines)
    rows = backend.download(appended(backend, run, capacity, _FOUND.itemsize // FLOAT_BYTES, np.float32))
    found = rows.view(_FOUND).ravel()
    found = found[np.lexsort((found["rank"], found["box"]))]
    return Segments(found["box"].astype(np.int64), found["ends"].astype(np.float64), found["width"], found["contrast"])
