"""Seams in a mosaic: rows and columns of one blank pixel between its sheets, which would pass for roads or cut them."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.scene.grid import CHUNK

# A seam is at least this many pixels long. It is sought at every so many.
_LEAST_LENGTH, _STEP = 64, 32
# Beside it, at least this share of the pixels differ from the next. On plain ground, a line is drawn on purpose.
_LEAST_TEXTURE = 0.25


def heal_seams(pixels: NDArray[Any], fills: tuple[float, ...]) -> None:
    """Give each seam in `pixels` (bands, rows, columns) the mean of its sides, in place.

    Each chunk's width is healed alone, so the result is the same whether or not chunks are read together.
    """
    # One look at the whole window spares most of them the loop below, which costs about 3% of a run.
    lattices = (_is_fill(lattice, fills) for lattice in (pixels[0, :, ::_STEP], pixels[0, ::_STEP].T))
    if not any((is_blank[:, 1:] & is_blank[:, :-1]).any() for is_blank in lattices):
        return
    for left in range(0, pixels.shape[2], CHUNK):
        cell = pixels[:, :, left : left + CHUNK]
        for image in (cell, cell.swapaxes(1, 2)) if min(cell.shape[1:]) > 1 else ():
            for row in _suspects(image[0, :, ::_STEP], fills):
                _heal_row(image, row, fills)


def _is_fill(values: NDArray[Any], fills: tuple[float, ...]) -> NDArray[np.bool_]:
    return reduce(np.logical_or, (values == fill for fill in fills))


def _suspects(samples: NDArray[Any], fills: tuple[float, ...]) -> list[int]:
    """The rows in which two next samples are blank, and those above and below are not."""
    is_blank = _is_fill(samples, fills)
    is_thin = is_blank.copy()
    is_thin[1:] &= ~is_blank[:-1]
    is_thin[:-1] &= ~is_blank[1:]
    return np.flatnonzero((is_thin[:, 1:] & is_thin[:, :-1]).any(axis=1)).tolist()


def _heal_row(image: NDArray[Any], row: int, fills: tuple[float, ...]) -> None:
    sides = image[:, [one for one in (row - 1, row + 1) if 0 <= one < image.shape[1]]]
    if np.diff(sides).any(axis=(0, 1)).mean() < _LEAST_TEXTURE:
        return
    is_blank, run = _is_fill(image[:, row], fills).all(axis=0), np.ones(_LEAST_LENGTH, int)
    is_seam = np.convolve(np.convolve(is_blank, run) == len(run), run, "valid") > 0
    is_seam &= ~_is_fill(sides, fills).all(axis=0).any(axis=0)
    image[:, row, is_seam] = sides[:, :, is_seam].mean(axis=1)
