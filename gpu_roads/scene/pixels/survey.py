"""A look at a mask's values that is wide enough to meet its roads, however rare they are."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader
from rasterio.windows import Window

from gpu_roads.scene.bands.scaling import Scaling, scaled
from gpu_roads.scene.sources.coverage import covered_boxes

_SIDE, _WINDOWS = 512, 16
_MOST_LISTED = 12
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_BAND_BITS = 17  # more than any band of whole numbers has, so that each pixel gets a key of its own


def spread_order(count: int, phase: float = 0.0) -> NDArray[np.intp]:
    """An order of `count` places in which any first few are spread evenly, by the golden ratio."""
    return np.argsort((np.arange(count) * _GOLDEN_RATIO + phase) % 1, kind="stable")


@dataclass(frozen=True, eq=False)
class Survey:
    """Windows (bands, rows, columns) of a raster. Pixels that hold one of `gaps`, or no number, are no samples."""

    bands: tuple[int, ...]
    windows: list[NDArray[Any]]
    gaps: tuple[float, ...] = ()

    @classmethod
    def of(cls, dataset: DatasetReader, bands: list[int], scaling: Scaling) -> "Survey":
        """Read windows until enough of them show more than one value. Of the blank ones, one of each value is kept."""
        boxes = covered_boxes(dataset)
        corners = [
            (x, y)
            for left, top, right, bottom in ([(0, 0, *dataset.shape[::-1])] if boxes is None else boxes.tolist())
            for y in range(max(int(top), 0), min(int(bottom), dataset.height), _SIDE)
            for x in range(max(int(left), 0), min(int(right), dataset.width), _SIDE)
        ]
        varied, blank = [], {}
        for tried, index in enumerate(spread_order(len(corners))):
            window = dataset.read(bands, window=Window(*corners[index], _SIDE, _SIDE))
            is_tagged = window == dataset.nodata if scaling is not None and dataset.nodata else False
            window = window if scaling is None else np.where(is_tagged, np.nan, scaled(window, bands, scaling))
            if np.array_equal(window, np.broadcast_to(window[:, :1, :1], window.shape), equal_nan=True):
                blank[window[:, 0, 0].tobytes()] = window
            else:
                varied.append(window)
            if len(varied) >= _WINDOWS or (varied and tried >= 16 * _WINDOWS):
                break
        return cls(tuple(bands), [*varied, *blank.values()] or [np.zeros((len(bands), 1, 1), np.uint8)])

    def only(self, positions: list[int]) -> "Survey":
        """Only the bands at these positions."""
        return Survey(
            tuple(self.bands[n] for n in positions), [window[positions] for window in self.windows], self.gaps
        )

    def without(self, value: float | None) -> "Survey":
        return self if value is None else replace(self, gaps=(*self.gaps, value))

    @cached_property
    def samples(self) -> NDArray[Any]:
        """The pixels (bands, n)."""
        pixels = np.concatenate([window.reshape(len(window), -1) for window in self.windows], axis=1)
        if self.gaps or pixels.dtype.kind == "f":
            return pixels[:, (np.abs(pixels) < 1e30).all(axis=0) & ~np.isin(pixels, self.gaps).all(axis=0)]
        return pixels

    @cached_property
    def distinct(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The different pixels (bands, n) in ascending order, and how often each occurs."""
        samples = self.samples
        if len(samples) == 1 and samples.dtype == np.uint8:
            counts = np.bincount(samples[0], minlength=1)
            return np.flatnonzero(counts)[None], counts[counts > 0]
        keys = np.ldexp(1.0, _BAND_BITS * np.arange(len(samples))[::-1]) @ samples
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        return samples[:, first], counts

    def text_of(self, pixel: NDArray[Any]) -> str:
        is_colour = len(pixel) == 3 and pixel.min() >= 0 and pixel.max() <= 255
        return "#" + bytes(pixel.round().astype(np.uint8)).hex() if is_colour else "/".join(f"{v:g}" for v in pixel)

    def listed(self) -> str:
        """The commonest values with their shares, for a message."""
        pixels, counts = self.distinct
        commonest = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LISTED])
        told = ", ".join(f"{self.text_of(pixels[:, n])} ({counts[n] / counts.sum():.1%})" for n in commonest)
        return told + (f" and {len(counts) - _MOST_LISTED} more" if len(counts) > _MOST_LISTED else "")
