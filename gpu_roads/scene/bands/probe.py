"""A small, fixed look at a raster's samples, for what its metadata does not say."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader
from rasterio.windows import Window

_SIDE = 256
_WHOLE_PIXELS = 2048 * 2048


class Probe:
    """Reads on first use only: most scenes need no look."""

    def __init__(self, dataset: DatasetReader, covered: NDArray[Any] | None = None) -> None:
        """`covered` are the boxes of pixels that hold data, where only some do."""
        self._dataset, self._covered = dataset, covered
        self._bands = list(range(1, min(dataset.count, 8) + 1))

    @cached_property
    def windows(self) -> list[NDArray[Any]]:
        """Arrays (bands, rows, columns): a small raster whole, nine windows of a large one."""
        height, width = self._dataset.shape
        if height * width <= _WHOLE_PIXELS:
            return [self._dataset.read(self._bands)]
        rows, cols = min(height, _SIDE), min(width, _SIDE)
        places = [((width - cols) * i // 6, (height - rows) * j // 6) for j in (1, 3, 5) for i in (1, 3, 5)]
        if (boxes := self._covered) is not None and len(boxes):
            is_covered = np.all((boxes[:, None, :2] <= places) & (boxes[:, None, 2:] > places), axis=2).sum(axis=0) > 0
            middles = (boxes[:, :2] + boxes[:, 2:] - (cols, rows))[np.linspace(0, len(boxes) - 1, 9).astype(int)] // 2
            middles = middles.clip(0, (width - cols, height - rows)).astype(int)
            places = np.where(np.reshape(is_covered, (-1, 1)), places, middles).tolist()
        return [self._dataset.read(self._bands, window=Window(col, row, cols, rows)) for col, row in places]

    @cached_property
    def top_corners(self) -> NDArray[Any]:
        """Samples (bands, 2). The bottom ones would decode a whole PNG or JPEG."""
        windows = [Window(col, 0, 1, 1) for col in (0, self._dataset.width - 1)]
        return np.hstack([self._dataset.read(self._bands, window=window)[:, 0] for window in windows])

    def values(self, band: int) -> NDArray[Any]:
        """The finite samples of a band (from 1) that are not tagged as nodata."""
        values = np.concatenate([window[band - 1].ravel() for window in self.windows])
        return values[np.isfinite(values) & (values != self._dataset.nodata)]

    def roughness(self, band: int) -> float:
        """How much next pixels differ, as a share of how much all do. It is near 1 for noise, and 0 for a plane."""
        steps = np.concatenate(
            [np.diff(np.abs(window[band - 1]).astype(np.float64)).ravel() for window in self.windows]
        )
        values, steps = np.abs(self.values(band)), np.abs(steps[np.isfinite(steps)])
        spread = np.median(np.abs(values - np.median(values))) if len(values) else 0
        return float(np.percentile(steps, 75) / spread) if spread and len(steps) else 0.0
