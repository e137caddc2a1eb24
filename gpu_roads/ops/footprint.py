"""Spoke-wheel footprints, batched over hubs (Hu et al. 2007, section II)."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.backend.base import BLOCK_THREADS
from gpu_roads.ops.kernel import FLOAT_BYTES, WARP, blocks_for, checked, floats, ints, upload_ints

MAX_SPOKES, MAX_LENGTH, MAX_TOES = 128, 64, 6
UNCOVERED = 2**31 - 1
# The kernel's `Measure`. Vectors are (x, y); a toe's direction is in spokes.
MEASURES = np.dtype([
    ("area", "f4"), ("perimeter", "f4"), ("sigma", "f4"), ("chord", "f4"), ("to_middle", "f4", 2),
    ("box_long", "f4"), ("box_short", "f4"), ("box_axis", "f4", 2), ("box_centre", "f4", 2),
    ("toes", "f4"), ("toe_spoke", "f4", MAX_TOES), ("toe_length", "f4", MAX_TOES),
])  # fmt: skip
# A box is turned in coarse steps through a quarter turn, and then in fine ones around the best of those.
_COARSE_TURNS, _FINE_PER_COARSE = 32, 16
_RADIUS_STEPS = 16  # to a pixel, in the table of the disc
_WARP_BYTES = 3 * FLOAT_BYTES * (MAX_SPOKES + 4)  # three arrays with a number for each spoke


class Wheel(NamedTuple):
    """The paper's 4n spokes of m pixels; its threshold's factor and floor; epsilon 1, 2 (degrees) and 3."""

    spokes: int = 64
    length: int = 16
    sigma_factor: float = 1.0
    min_contrast: float = 1.0
    small_peak: float = 0.25
    merge_degrees: float = 45.0
    shallow_valley: float = 0.8


def _unit_vectors(angles: NDArray[Any]) -> NDArray[np.float64]:
    return np.column_stack([np.cos(angles), np.sin(angles)])


@lru_cache(maxsize=16)
def _tables(spokes: int, length: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The spokes' pixels ring by ring; their headings, then the box's coarse and fine turns; the disc."""
    if not (8 <= spokes <= MAX_SPOKES and spokes % 4 == 0 and 2 <= length <= MAX_LENGTH):
        raise ValueError(f"a wheel has 8 to {MAX_SPOKES} spokes, in fours, of 2 to {MAX_LENGTH} pixels")
    headings = _unit_vectors(np.arange(spokes) * 2 * math.pi / spokes)
    offsets = (np.arange(1, length + 1)[:, None, None] * headings).round()
    turns = np.concatenate([np.arange(_COARSE_TURNS), np.arange(-1, 1, 1 / _FINE_PER_COARSE)])
    turns = turns * math.pi / (2 * _COARSE_TURNS)
    y, x = np.mgrid[-length : length + 1, -length : length + 1]
    spoke = np.round(np.arctan2(y, x) * spokes / (2 * math.pi)) % spokes
    disc = np.stack([x, y, spoke, np.round(_RADIUS_STEPS * np.hypot(x, y))], axis=-1)
    return offsets, np.vstack([headings, _unit_vectors(turns)]), disc[np.hypot(x, y) <= length]


def spoke_wheels(
    backend: Backend,
    grey: Array,
    valid: Array,
    hubs: NDArray[Any],
    wheel: Wheel,
    *,
    toes: bool,
    box_below: float = 0.0,
    box_beyond: float = 0.0,
) -> tuple[NDArray[Any], Array]:
    """Return the `MEASURES` of each hub (x, y), and with `toes` its radii (n, spokes) on the device.

    Only footprints of an area under `box_below`, and with a chord of `box_beyond` through the hub, get their
    minimal oriented box.
    """
    shape = checked(grey, np.uint8).shape
    offsets, headings, _ = _tables(wheel.spokes, wheel.length)
    rules = (wheel.sigma_factor, wheel.min_contrast, box_below, box_beyond, wheel.small_peak,
             wheel.merge_degrees * wheel.spokes / 360, wheel.shallow_valley)  # fmt: skip
    measures = backend.xp.zeros((len(hubs), MEASURES.itemsize // 4), np.float32)
    radii = backend.xp.empty((len(hubs), wheel.spokes) if toes else 1, np.float32)
    backend.run(
        Launch("footprint", "spoke_wheels", blocks_for(WARP * len(hubs)), BLOCK_THREADS // WARP * _WARP_BYTES),
        grey,
        checked(valid, np.uint8, shape),
        *shape,
        checked(upload_ints(backend, hubs), np.int32, (len(hubs), 2)),
        len(hubs),
        ints(backend, offsets),
        floats(backend, headings),
        wheel.spokes,
        wheel.length,
        floats(backend, rules),
        int(toes),
        measures,
        radii,
    )
    return backend.download(measures).view(MEASURES)[:, 0], radii


def cover_ground(
    backend: Backend, owners: Array, hubs: NDArray[Any], numbers: NDArray[Any], radii: Array, wheel: Wheel
) -> None:
    """Lower int32 `owners` to each footprint's number inside it. A negative number leaves one out."""
    disc = _tables(wheel.spokes, wheel.length)[2]
    backend.run(
        Launch("footprint", "cover_ground", blocks_for(WARP * len(hubs))), upload_ints(backend, hubs),
        checked(upload_ints(backend, numbers), np.int32, (len(hubs),)), len(hubs),
        checked(radii, np.float32, (len(hubs), wheel.spokes)), wheel.spokes, ints(backend, disc), len(disc),
        *checked(owners, np.int32).shape, owners,
    )  # fmt: skip
