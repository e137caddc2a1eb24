"""Decoding one box of a working grid from an open raster."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.windows import Window

from gpu_roads.scene import radar
from gpu_roads.scene.band_names import RGB
from gpu_roads.scene.georef import apply_affine
from gpu_roads.scene.grid import Box, Grid, Patch
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.survey import scaled

# No sensor measures these, so they are no data whether or not a tag says so.
_GAP_VALUES = (-9999.0, -32768.0)
# Squares of up to this side are summed here. Larger ones would need too much memory at once.
_MOST_SUMMED = 4


class Samples(NamedTuple):
    pixels: NDArray[Any]  # (bands, rows, columns)
    valid: NDArray[np.bool_]
    filled: NDArray[np.bool_] | None  # where all bands hold a collar's value; None if nowhere


def sample_type(scene: Scene) -> np.dtype[Any]:
    """The type that kernels get: the file's own where they take it as it is."""
    if scene.palette is not None or scene.coding is not None:
        return np.dtype(np.uint8)
    is_as_stored = scene.radar_scale is None and scene.scaling is None and scene.sharpening_band is None
    return np.dtype(scene.dtype if scene.dtype in ("uint8", "uint16") and is_as_stored else np.float32)


def equals_in_all_bands(pixels: NDArray[Any], value: float) -> NDArray[np.bool_]:
    if pixels.dtype.kind in "ui" and not (float(value).is_integer() and 0 <= value <= np.iinfo(pixels.dtype).max):
        return np.zeros(pixels.shape[1:], bool)
    with np.errstate(over="ignore"):
        sample = pixels.dtype.type(value)
    equal: NDArray[np.bool_] = pixels[0] == sample
    for band in pixels[1:] if equal.any() else ():
        equal &= band == sample
    return equal


def _gap_values(scene: Scene) -> set[float]:
    return {*(_GAP_VALUES if scene.dtype[0] in "if" else ()), *(() if scene.nodata is None else [float(scene.nodata)])}


def _bands_to_read(grid: Grid) -> list[int]:
    scene = grid.scene
    if scene.coding is not None or scene.radar_scale is not None:
        return list(scene.radar_bands if scene.coding is None else scene.coding.bands)
    if scene.palette is not None:
        return [1]
    bands = [scene.roles[role] for role in grid.roles]
    if scene.sharpening_band is None:
        return bands
    in_pan = [scene.roles[role] for role in (*RGB, "nir") if role in scene.roles]
    return list(dict.fromkeys([*bands, *in_pan, scene.sharpening_band]))


def _filled(pixels: NDArray[Any], scene: Scene) -> NDArray[np.bool_] | None:
    found = [equal for value in scene.fills if (equal := equals_in_all_bands(pixels, value)).any()]
    return reduce(np.logical_or, found) if found else None


def _read(dataset: DatasetReader, scene: Scene, bands: list[int], **where: Any) -> Samples:
    """Read stored samples, and apply all that says where there are none, and then their scale and offset."""
    as_stored = scene.dtype if scene.dtype in ("uint8", "uint16") else "float32"
    pixels = dataset.read(bands, out_dtype="complex64" if scene.radar_scale == "complex" else as_stored, **where)
    valid = dataset.read_masks(bands[0], **where) > 127 if scene.has_mask else np.ones(pixels.shape[1:], bool)
    for value in _gap_values(scene):
        valid &= ~equals_in_all_bands(pixels, value)
    if pixels.dtype.kind in "fc":
        valid &= (np.abs(pixels) < 1e30).all(axis=0)  # NaN fails too
        pixels[:, ~valid] = 0
    if scene.radar_scale is not None:
        valid &= pixels.any(axis=0)  # no echo is ever exactly zero
    return Samples(scaled(pixels, bands, scene.scaling), valid, _filled(pixels, scene))


def _converted(samples: Samples, grid: Grid) -> Samples:
    """Samples as values that may be averaged: radar as power, a palette's colours, a mask's probability."""
    scene, (pixels, valid, _) = grid.scene, samples
    if scene.coding is not None:
        levels, known = scene.coding.probability(pixels, valid, scene.name)
        return samples._replace(pixels=levels[None], valid=known)
    if scene.radar_scale is not None:
        power = radar.to_power(pixels, scene.radar_scale)
        return samples._replace(pixels=power, valid=valid & np.isfinite(power[0]))
    if scene.palette is not None:
        colours = np.moveaxis(scene.palette.take(pixels[0].astype(int), axis=0, mode="clip"), 2, 0)
        return samples._replace(
            pixels=colours[[scene.roles[role] - 1 for role in grid.roles]], valid=valid & (colours[3] > 0)
        )
    return samples


def _sharpened(samples: Samples, grid: Grid, bands: list[int]) -> Samples:
    """Brovey's transform: the colours keep their ratios, and take the panchromatic band's brightness."""
    scene, pixels = grid.scene, samples.pixels.astype(np.float32)
    brightness = pixels[[bands.index(scene.roles[role]) for role in (*RGB, "nir") if role in scene.roles]].mean(axis=0)
    pan = pixels[bands.index(scene.sharpening_band or 0)]
    valid = samples.valid & (brightness > 0) & (pan > 0)
    gain = np.divide(pan, brightness, out=np.zeros_like(pan), where=valid)
    return samples._replace(pixels=pixels[[bands.index(scene.roles[role]) for role in grid.roles]] * gain, valid=valid)


def decode(dataset: DatasetReader, grid: Grid, box: Box) -> tuple[Patch, NDArray[np.bool_] | None]:
    """Return the box's pixels, and where they hold a collar's value.

    Pixels are averaged where the grid is coarser than the file, and interpolated where it is finer.
    """
    scene, matrix, bands = grid.scene, grid.to_source, _bands_to_read(grid)
    corners = apply_affine(matrix, np.array([(x, y) for x in box[::2] for y in box[1::2]], np.float64)).round(6)
    resampling = Resampling.average if grid.resolution >= 0.99 * max(scene.pixel_m) else Resampling.bilinear
    low, high = np.maximum(corners.min(axis=0), 0), np.minimum(corners.max(axis=0), scene.shape[::-1])
    window = Window(*low, *(high - low))
    is_straight = abs(matrix[0, 1]) < 1e-9
    is_as_stored = is_straight and (window.height, window.width) == box.shape
    samples = _block_means(dataset, grid, bands, window, box) if is_straight and not is_as_stored else None
    if samples is not None or is_as_stored or (is_straight and _gdal_may_resample(dataset, grid, bands, window)):
        samples = samples or _converted(
            _read(dataset, scene, bands, window=window, out_shape=box.shape, resampling=resampling), grid
        )
        if matrix[1, 1] < 0:
            samples = Samples._make(None if part is None else part[..., ::-1, :] for part in samples)
    else:
        samples = _convert_and_warp(dataset, grid, box, bands, corners, resampling)
    if scene.sharpening_band is not None:
        samples = _sharpened(samples, grid, bands)
    pixels, valid, kind = samples.pixels, samples.valid, sample_type(scene)
    if scene.radar_scale is not None:
        pixels = np.sqrt(np.where(valid, pixels, 0))  # methods see amplitude
    if scene.exclusion is not None:
        valid = valid & ~scene.exclusion.covers(scene, box, grid.resolution)
    pixels = pixels if kind.kind == "f" or pixels.dtype == kind else pixels.round()
    return Patch(pixels.astype(kind, copy=False), valid.view(np.uint8), box), samples.filled


def _block_means(dataset: DatasetReader, grid: Grid, bands: list[int], window: Window, box: Box) -> Samples | None:
    """Where a working pixel is a few whole ones of a plain image, their mean, faster than GDAL takes it; else None."""
    scene, factor = grid.scene, round(window.width / box.shape[1])
    is_whole = (window.height, window.width) == (factor * box.shape[0], factor * box.shape[1])
    is_plain = scene.dtype == sample_type(scene) != "float32" and scene.palette is None and scene.coding is None
    if not (is_whole and is_plain and factor <= _MOST_SUMMED and window == window.round_offsets()):
        return None
    if scene.has_mask or _gap_values(scene) or _overview_factor(dataset, grid, bands[0]) > 1:
        return None
    stored, sums = dataset.read(bands, window=window), np.uint16 if scene.dtype == "uint8" else np.uint32
    rows = reduce(partial(np.add, dtype=sums), (stored[:, start::factor] for start in range(factor)))
    total = reduce(np.add, (rows[..., start::factor] for start in range(factor)))
    total += factor**2 // 2
    pixels = np.floor_divide(total, factor**2, out=total).astype(stored.dtype)
    return Samples(pixels, np.ones(box.shape, bool), _filled(pixels, scene))


def _overview_factor(dataset: DatasetReader, grid: Grid, band: int) -> int:
    """That of the coarsest overview that is still as fine as the grid."""
    return max((f for f in dataset.overviews(band) if f * max(grid.scene.pixel_m) <= grid.resolution), default=1)


def _gdal_may_resample(dataset: DatasetReader, grid: Grid, bands: list[int], window: Window) -> bool:
    """Not where samples must be converted first, nor where it would mix in gaps that it does not know of."""
    scene = grid.scene
    if scene.radar_scale is not None or scene.palette is not None or scene.coding is not None:
        return False
    unknown = [value for value in _gap_values(scene) - {dataset.nodata} if math.isfinite(value)]
    if not unknown:
        return True
    factor = _overview_factor(dataset, grid, bands[0])
    around = _around(np.array(window.toranges()).T[:, ::-1], scene, factor)
    return not np.isin(dataset.read(bands[0], **_where(around, factor)), unknown).any()


def _around(corners: NDArray[Any], scene: Scene, factor: int) -> Box:
    """The file's pixels that resampling needs within the points `corners`."""
    low, high = (corners.min(axis=0) // factor - 2) * factor, (corners.max(axis=0) // factor + 3) * factor
    return Box(*map(int, (*low, *high))).clipped(Box(0, 0, scene.shape[1], scene.shape[0]))


def _where(source: Box, factor: int) -> dict[str, Any]:
    rows, cols = source.shape
    return {
        "window": Window(source.left, source.top, cols, rows),
        "out_shape": (-(-rows // factor), -(-cols // factor)),
    }


def _convert_and_warp(
    dataset: DatasetReader, grid: Grid, box: Box, bands: list[int], corners: NDArray[Any], resampling: Resampling
) -> Samples:
    """For samples that must be converted or masked before they are averaged (as in multilooking), and for shear."""
    from rasterio.warp import reproject

    scene = grid.scene
    is_linear = scene.radar_scale in (None, "power") and scene.palette is None and scene.coding is None
    factor = _overview_factor(dataset, grid, bands[0]) if is_linear else 1
    source = _around(corners, scene, factor)
    if min(source.shape) == 0:
        count = len(grid.roles) if scene.sharpening_band is None else len(bands)
        return Samples(np.zeros((count, *box.shape), np.float32), np.zeros(box.shape, bool), None)
    values, valid, filled = _converted(_read(dataset, scene, bands, **_where(source, factor)), grid)
    planes = values if filled is None else np.concatenate([values, filled[None]])
    out = np.full((len(planes), *box.shape), np.nan, np.float32)
    # Both sides get one made-up plane, scaled so that neither transform reads as "none".
    plane, step = Affine.scale(2, -2), Affine.scale(*np.divide(source.shape, valid.shape)[::-1])
    reproject(
        np.where(valid, planes.astype(np.float32), np.float32("nan")),
        out,
        src_transform=plane @ Affine.translation(source.left, source.top) @ step,
        dst_transform=plane @ Affine(*grid.to_source.ravel()) @ Affine.translation(box.left, box.top),
        src_crs="EPSG:3857",
        dst_crs="EPSG:3857",
        src_nodata=np.nan,
        dst_nodata=np.nan,
        resampling=resampling,
    )
    known = np.asarray(np.isfinite(out).all(axis=0))
    out[:, ~known] = 0
    return Samples(out[: len(values)], known, None if filled is None else out[-1] > 0.999)
