"""Two masks, pixel by pixel (Zhang 2006, section 3.3)."""

import os
from collections import Counter
from contextlib import ExitStack
from typing import Any

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import geometry_mask
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

from gpu_roads.errors import InputError
from gpu_roads.evaluation.inputs import Comparison
from gpu_roads.scene.source import locate, open_dataset, reading

_SIDE = 2048


def _windows(dataset: Any) -> list[Window]:
    rows, cols = dataset.shape
    return [
        Window(left, top, min(_SIDE, cols - left), min(_SIDE, rows - top))
        for top in range(0, rows, _SIDE)
        for left in range(0, cols, _SIDE)
    ]


def _values(dataset: Any, window: Window) -> Any:
    """A mask that tags its background as nodata still means it as background."""
    values = dataset.read(1, window=window, out_dtype="float32")
    return values if dataset.nodata in (None, 0) else np.where(values == dataset.nodata, np.nan, values)


def confusion(roads: str | os.PathLike[str], reference: str | os.PathLike[str], comparison: Comparison) -> Counter[str]:
    """Counts on the reference's grid. A pixel is road from half of its raster's largest value on."""
    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        stack.enter_context(reading(locate(roads)))
        found, wanted = (stack.enter_context(open_dataset(locate(path))) for path in (roads, reference))
        halves = [
            max(float(np.nanmax(_values(one, window), initial=1)) for window in _windows(one)) / 2
            for one in (found, wanted)
        ]
        if (found.crs, found.transform, found.shape) != (wanted.crs, wanted.transform, wanted.shape):
            if not (found.crs and wanted.crs):
                raise InputError(
                    f"{os.fspath(roads)}: is on another grid than {os.fspath(reference)} and a CRS is missing; "
                    "give both one"
                )
            grid = {"crs": wanted.crs, "transform": wanted.transform, "width": wanted.width, "height": wanted.height}
            found = stack.enter_context(
                WarpedVRT(found, src_nodata=found.nodata or None, nodata=np.nan, dtype="float32", **grid)
            )
        area = comparison.area and shapely.transform(
            comparison.area, lambda xy: comparison.frame.out_of(xy, comparison.reference.crs)
        )
        for window in _windows(wanted):
            a, b = _values(found, window), _values(wanted, window)
            valid = np.isfinite(a) & np.isfinite(b)
            if area is not None:
                valid &= geometry_mask(
                    [area], a.shape, wanted.transform @ Affine.translation(window.col_off, window.row_off), invert=True
                )
            cells = np.bincount(2 * (a[valid] >= halves[0]) + (b[valid] >= halves[1]), minlength=4)
            counts.update(dict(zip(("neither", "missed", "false", "both"), cells.tolist(), strict=True)))
    return counts


def accuracy_and_kappa(counts: Counter[str]) -> tuple[float | None, float | None]:
    neither, missed, false, both = (counts[name] for name in ("neither", "missed", "false", "both"))
    total = neither + missed + false + both
    if not total:
        return None, None
    accuracy = (neither + both) / total
    chance = ((both + false) * (both + missed) + (neither + missed) * (neither + false)) / total**2
    return accuracy, (accuracy - chance) / (1 - chance) if chance < 1 else 1.0
