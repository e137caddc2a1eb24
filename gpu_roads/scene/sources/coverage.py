"""The parts of a large raster that hold any data, as far as its file tells without being decoded."""

import os
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader

_LEAST_PIXELS, _MOST_BLOCKS = 1 << 26, 1 << 22
# A file that has more bytes than this for each pixel has little to skip.
_FULL_BYTES = 0.25


def covered_boxes(dataset: DatasetReader, *, zero_is_data: bool = True) -> NDArray[np.float64] | None:
    """Boxes of pixels (left, top, right, bottom); None if all may hold data."""
    if dataset.driver == "VRT":
        return _of_sources(dataset)
    is_local = dataset.driver == "GTiff" and os.path.isfile(dataset.name)
    pixels = dataset.width * dataset.height
    if not is_local or pixels < _LEAST_PIXELS or os.path.getsize(dataset.name) > _FULL_BYTES * pixels:
        return None
    return None if zero_is_data and not dataset.nodata else _of_blocks(dataset)


def _of_sources(dataset: DatasetReader) -> NDArray[np.float64] | None:
    root = ElementTree.fromstring(dataset.tags(ns="xml:VRT").get("xml:VRT", "<VRTDataset/>"))
    band = root.find("VRTRasterBand")
    if band is None or "subClass" in root.attrib or "subClass" in band.attrib:
        return None
    boxes = []
    for source in band:
        if source.tag.endswith("Source"):
            if (rect := source.find("DstRect")) is None:
                return None
            left, top, width, height = (float(rect.attrib[key]) for key in ("xOff", "yOff", "xSize", "ySize"))
            boxes.append((left, top, left + width, top + height))
    return np.array(boxes, np.float64).reshape(-1, 4)


def _of_blocks(dataset: DatasetReader) -> NDArray[np.float64] | None:
    """A sparse GeoTIFF stores no block that holds only nodata, or zero. Each box is a run of stored blocks in a row."""
    height, width = dataset.block_shapes[0]
    rows, cols = -(-dataset.height // height), -(-dataset.width // width)
    bands = dataset.indexes if dataset.interleaving and dataset.interleaving.name == "band" else (1,)
    if rows * cols * len(bands) > _MOST_BLOCKS:
        return None
    names, tag = [f"BLOCK_SIZE_{x}_{y}" for y in range(rows) for x in range(cols)], dataset.get_tag_item
    is_stored = np.any([[tag(name, "TIFF", band) is not None for name in names] for band in bands], axis=0)
    if is_stored.all():
        return None
    row, col = np.nonzero(np.diff(is_stored.reshape(rows, cols), prepend=False, append=False))
    return np.column_stack([col[::2], row[::2], col[1::2], row[::2] + 1]) * np.array([width, height] * 2, float)
