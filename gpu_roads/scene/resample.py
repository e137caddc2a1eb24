"""Decoding one box of a working grid from an open raster."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.windows import Window

from gpu_roads.scene import radar
from gpu_roads.scene.georef import apply_affine
from gpu_roads.scene.grid import Box, Grid, Patch
from gpu_roads.scene.scene import Scene


def sample_type(scene: Scene) -> np.dtype[Any]:
    """The type that kernels get: the file's own where they take it."""
    if scene.palette is not None:
        return np.dtype(np.uint8)
    return np.dtype(scene.dtype if scene.dtype in ("uint8", "uint16") and scene.radar_scale is None else np.float32)


def equals_in_all_bands(pixels: NDArray[Any], value: float) -> NDArray[np.bool_]:
    if pixels.dtype.kind in "ui" and not (value.is_integer() and 0 <= value <= np.iinfo(pixels.dtype).max):
        return np.zeros(pixels.shape[1:], bool)
    with np.errstate(over="ignore"):
        sample = pixels.dtype.type(value)
    equal: NDArray[np.bool_] = pixels[0] == sample
    for band in pixels[1:] if equal.any() else ():
        equal &= band == sample
    return equal


def _read(dataset: DatasetReader, scene: Scene, bands: list[int], dtype: Any, **where: Any) -> tuple[Any, Any]:
    pixels = dataset.read(bands, out_dtype=dtype, **where)
    valid = np.ones(pixels.shape[1:], bool)
    if scene.has_mask:
        valid = dataset.read_masks(bands[0], **where) > 127
    if scene.nodata is not None:
        valid &= ~equals_in_all_bands(pixels, float(scene.nodata))
    if pixels.dtype.kind in "fc":
        valid &= (np.abs(pixels) < 1e30).all(axis=0)  # NaN fails too
        pixels[:, ~valid] = 0
    return pixels, valid


def decode(dataset: DatasetReader, grid: Grid, box: Box) -> Patch:
    """Average where the grid is coarser than the file, interpolate where it is finer."""
    scene, matrix = grid.scene, grid.to_source
    corners = apply_affine(matrix, np.array([(x, y) for x in box[::2] for y in box[1::2]], np.float64)).round(6)
    resampling = Resampling.average if grid.resolution >= 0.99 * max(scene.pixel_m) else Resampling.bilinear
    if scene.radar_scale is not None or scene.palette is not None or abs(matrix[0, 1]) > 1e-9:
        return _convert_and_warp(dataset, grid, box, corners, resampling)
    (left, top), (right, bottom) = (
        np.maximum(corners.min(axis=0), 0),
        np.minimum(corners.max(axis=0), scene.shape[::-1]),
    )
    pixels, valid = _read(
        dataset, scene, [scene.roles[role] for role in grid.roles], sample_type(scene),
        window=Window(left, top, right - left, bottom - top), out_shape=box.shape, resampling=resampling,
    )  # fmt: skip
    rows = slice(None, None, -1 if matrix[1, 1] < 0 else 1)
    return Patch(pixels[:, rows], valid[rows].view(np.uint8), box)


def _convert_and_warp(dataset: DatasetReader, grid: Grid, box: Box, corners: Any, resampling: Resampling) -> Patch:
    """For samples that must be converted before they are averaged (this is multilooking), and for shear."""
    from rasterio.warp import reproject

    scene = grid.scene
    low, high = corners.min(axis=0), corners.max(axis=0)
    wanted = Box(math.floor(low[0]), math.floor(low[1]), math.ceil(high[0]), math.ceil(high[1])).grown(2)
    source = wanted.clipped(Box(0, 0, scene.shape[1], scene.shape[0]))
    out = np.full((len(grid.roles), *box.shape), np.nan, np.float32)
    if min(source.shape) > 0:
        window = Window(source.left, source.top, source.shape[1], source.shape[0])
        if scene.radar_scale is not None:
            dtype = np.complex64 if scene.radar_scale == "complex" else np.float32
            samples, valid = _read(dataset, scene, list(scene.radar_bands), dtype, window=window)
            values = radar.to_power(samples, scene.radar_scale)
            valid &= samples.any(axis=0) & np.isfinite(values[0])  # no echo is ever exactly zero
        elif scene.palette is not None:
            index, valid = _read(dataset, scene, [1], np.uint16, window=window)
            colours = np.moveaxis(scene.palette.take(index[0], axis=0, mode="clip"), 2, 0)
            values, valid = colours[[scene.roles[role] - 1 for role in grid.roles]], valid & (colours[3] > 0)
        else:
            values, valid = _read(dataset, scene, [scene.roles[role] for role in grid.roles], np.float32, window=window)
        # Both sides get one made-up plane, scaled so that neither transform reads as "none".
        plane = Affine.scale(2, -2)
        reproject(
            np.where(valid, values.astype(np.float32), np.float32("nan")), out,
            src_transform=plane @ Affine.translation(source.left, source.top),
            dst_transform=plane @ Affine(*grid.to_source.ravel()) @ Affine.translation(box.left, box.top),
            src_crs="EPSG:3857", dst_crs="EPSG:3857", src_nodata=np.nan, dst_nodata=np.nan, resampling=resampling,
        )  # fmt: skip
    known = np.asarray(np.isfinite(out).all(axis=0))
    out[:, ~known] = 0
    if scene.radar_scale is not None:
        out = np.sqrt(out)  # methods see amplitude
    kind = sample_type(scene)
    return Patch((out if kind.kind == "f" else out.round()).astype(kind, copy=False), known.view(np.uint8), box)
