"""From a file's samples (bands, rows, columns) to a working grid. Flags (rows, columns) say which are no imagery."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import SAMPLE_CODES, blocks_for, checked, ints

# A gap holds no data. A filled pixel holds a collar's value in all bands, which a lone pixel may do by chance.
GAP, FILLED = 1, 2


class Rule(NamedTuple):
    """Pixels within `tolerance` of `values`, one for each band or one for all, get the bits of `mark`."""

    values: tuple[float, ...]
    mark: int
    tolerance: float = 0.0


class Placing(NamedTuple):
    """The new pixels' point (x, y) lies at (left + across * x + shear * y, top + down * y) of the old ones."""

    left: float
    across: float
    shear: float
    top: float
    down: float


def _typed(pixels: Array) -> tuple[Array, int, int]:
    if pixels.dtype not in (np.uint8, np.uint16, np.float32) or pixels.ndim != 3:
        raise ValueError(f"expected bands of uint8, uint16 or float32, got {pixels.dtype} {pixels.shape}")
    return pixels, SAMPLE_CODES[pixels.dtype.name], pixels.shape[0]


@lru_cache(maxsize=16)
def _tables(rules: tuple[Rule, ...], bands: int) -> tuple[NDArray[Any], NDArray[Any]]:
    bounds = [np.broadcast_to(rule.values, bands)[:, None] + np.array([-1, 1]) * rule.tolerance for rule in rules]
    with np.errstate(over="ignore"):
        return np.array(bounds, np.float32), np.array([rule.mark for rule in rules], np.uint8)


def flag_samples(backend: Backend, pixels: Array, rules: tuple[Rule, ...], flags: Array) -> None:
    """Add the marks of `rules` to `flags`, and `GAP` where a float is no measurement."""
    bounds, marks = map(backend.table, _tables(rules, pixels.shape[0]))
    backend.run(
        Launch("samples", "flag_samples", blocks_for(flags.size)),
        *(*_typed(pixels), flags.size, bounds, marks, len(rules), checked(flags, np.uint8, pixels.shape[1:])),
    )


def resample(
    backend: Backend, pixels: Array, flags: Array, placing: Placing, shape: tuple[int, int], kind: Any, bilinear: bool
) -> tuple[Array, Array]:
    """New pixels of `shape`, and their flags. `kind` is float32 or the type of `pixels`.

    Each is the mean of the data that it covers, or is interpolated. Gaps have no part in it, and become 0.
    """
    out, out_flags = backend.xp.empty((pixels.shape[0], *shape), kind), backend.xp.empty(shape, np.uint8)
    backend.run(
        Launch("samples", "resample", blocks_for(out_flags.size)),
        *(*_typed(pixels), checked(flags, np.uint8, pixels.shape[1:]), *flags.shape),
        *(*map(float, placing), int(bilinear), *shape, SAMPLE_CODES[out.dtype.name], out, out_flags),
    )
    return out, out_flags


def sharpen(
    backend: Backend, pixels: Array, flags: Array, spanned: Sequence[int], pan: int, wanted: Sequence[int]
) -> Array:
    """The bands `wanted`, with the brightness of the band `pan`, which spans the bands `spanned` (Brovey's transform).

    A pixel with no brightness becomes a gap in `flags`.
    """
    sharpened = backend.xp.empty((len(wanted), *flags.shape), np.float32)
    backend.run(
        Launch("samples", "sharpen", blocks_for(flags.size)),
        *(checked(pixels, np.float32, (pixels.shape[0], *flags.shape)), pixels.shape[0], flags.size),
        *(ints(backend, [*spanned, pan, *wanted]), len(spanned), len(wanted), checked(flags, np.uint8), sharpened),
    )
    return sharpened


def places_for(shape: tuple[int, ...], step: int) -> tuple[int, int]:
    """How many rows and columns of places `mask_out` needs."""
    return (shape[0] - 1) // step + 2, (shape[1] - 1) // step + 2


def mask_out(backend: Backend, mask: Array, places: NDArray[Any], step: int, flags: Array) -> None:
    """Make gaps of the pixels that lie on a pixel of `mask` other than 0.

    `places` (2, rows, columns) has the x and y in the mask of every `step`-th pixel.
    """
    table = checked(
        backend.upload(np.ascontiguousarray(places, np.float32)), np.float32, (2, *places_for(flags.shape, step))
    )
    backend.run(
        Launch("samples", "mask_out", blocks_for(flags.size)),
        *(checked(mask, np.uint8), *mask.shape, table, *table.shape[1:], step, *flags.shape, checked(flags, np.uint8)),
    )
