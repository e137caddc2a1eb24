"""Whether a file's overviews may stand in for averaging its pixels."""

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

# The overview that is tried has at most this factor, on a square of this many of its pixels.
_LARGEST_FACTOR, _SIDE = 8, 48
# Picking one pixel of a square errs by about the spread within the square. Averaging errs by far less.
_PICKED_ERROR = 0.6


def has_picked_overviews(dataset: DatasetReader, band: int) -> bool:
    """True where the overviews hold single pixels and not means, so that thin roads would break up in them.

    Tags seldom say how overviews were made, so a piece of one is compared with the pixels under it.
    """
    factors = [factor for factor in dataset.overviews(band) if factor <= _LARGEST_FACTOR] or dataset.overviews(band)[:1]
    if not factors or dataset.dtypes[0].startswith("complex"):
        return False
    factor = factors[-1]
    side = min(_SIDE, *(length // factor for length in dataset.shape))
    # Near the top left corner, an overview's pixels lie best on whole squares.
    for share in (0, 0.25, 0.5) if side else ():
        top, left = (int((length // factor - side) * share) * factor for length in dataset.shape)
        window = Window(left, top, side * factor, side * factor)
        coarse = dataset.read(band, window=window, out_shape=(side, side), masked=True)
        fine = dataset.read(band, window=window, masked=True).astype(np.float64).reshape(side, factor, side, factor)
        means = fine.mean(axis=(1, 3))
        spread = np.ma.abs(fine - means[:, None, :, None]).mean()
        if spread is not np.ma.masked and spread > (1 if dataset.dtypes[0] != "float32" else 0):
            return bool(np.ma.abs(coarse - means).mean() > _PICKED_ERROR * spread)
    return False
