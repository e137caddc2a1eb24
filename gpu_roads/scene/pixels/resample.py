"""Decoding one box of a working grid from an open raster."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.windows import Window

from gpu_roads.backend import Array, Backend, get_backend
from gpu_roads.ops.channels import mix_bands
from gpu_roads.ops.samples import FILLED, GAP, Placing, Rule, flag_samples, resample, sharpen
from gpu_roads.scene.bands import radar
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.bands.scaling import scaled
from gpu_roads.scene.grid import Box, Grid
from gpu_roads.scene.pixels.seams import heal_seams
from gpu_roads.scene.scene import Scene

# No sensor measures these, so they are no data whether or not a tag says so.
_GAP_VALUES = (-9999.0, -32768.0)
# So many of the file's pixels are resampled at once.
_STRIP_PIXELS = 4 << 20
# A VRT that is averaged over more pixels than this a side is left to GDAL, as its sources may have overviews.
_MOST_FOR_VRT = 4


class Samples(NamedTuple):
    """On the host or on a device."""

    pixels: Array  # (bands, rows, columns)
    flags: Array  # (rows, columns), with the bits GAP and FILLED


def sample_type(scene: Scene) -> np.dtype[Any]:
    """The type that kernels get: the file's own where they take it as it is."""
    if scene.palette is not None or scene.coding is not None:
        return np.dtype(np.uint8)
    is_plain = scene.radar_scale is None and scene.scaling is None and scene.sharpening_band is None
    return np.dtype(scene.dtype if scene.dtype in ("uint8", "uint16") and is_plain else np.float32)


def _gap_values(scene: Scene) -> set[float]:
    return {*(_GAP_VALUES if scene.dtype[0] in "if" else ()), *(() if scene.nodata is None else [float(scene.nodata)])}


def _rules(scene: Scene) -> tuple[Rule, ...]:
    gaps = _gap_values(scene) | ({0.0} if scene.radar_scale else set())  # no echo is ever exactly zero
    return (*(Rule((value,), GAP) for value in gaps), *(Rule((value,), FILLED) for value in scene.fills))


def _spanned_by_pan(scene: Scene) -> list[int]:
    return [scene.roles[role] for role in (*RGB, "nir") if role in scene.roles]


def _bands_to_read(grid: Grid) -> list[int]:
    scene = grid.scene
    if scene.coding is not None or scene.radar_scale is not None:
        return list(scene.radar_bands if scene.coding is None else scene.coding.bands)
    if scene.palette is not None:
        return [1]
    bands = [scene.roles[role] for role in grid.roles]
    if scene.sharpening_band is None:
        return bands
    return list(dict.fromkeys([*bands, *_spanned_by_pan(scene), scene.sharpening_band]))


def _is_linear(scene: Scene) -> bool:
    """Whether its samples may be averaged as they are stored."""
    return scene.radar_scale is None and scene.palette is None and scene.coding is None


def _read(dataset: DatasetReader, grid: Grid, bands: list[int], backend: Backend, **where: Any) -> Samples:
    """Values that may be averaged, on the device, with all that says where there are none."""
    scene = grid.scene
    as_stored = scene.dtype if scene.dtype in ("uint8", "uint16") else "float32"
    pixels = dataset.read(bands, out_dtype="complex64" if scene.radar_scale == "complex" else as_stored, **where)
    flags = np.zeros(pixels.shape[1:], np.uint8)
    if scene.has_mask:
        flags = (dataset.read_masks(bands[0], **where) <= 127).view(np.uint8)
    if not _is_linear(scene):
        return Samples._make(map(backend.upload, _converted(pixels, flags, grid, bands)))
    if scene.fills:
        heal_seams(pixels, scene.fills)
    samples = Samples(backend.upload(pixels), backend.upload(flags))
    flag_samples(backend, samples.pixels, _rules(scene), samples.flags)
    return samples


def _converted(pixels: NDArray[Any], flags: NDArray[Any], grid: Grid, bands: list[int]) -> Samples:
    """Radar as power, a palette's colours, or a mask's probability."""
    scene = grid.scene
    flag_samples(get_backend("cpu"), np.abs(pixels) if pixels.dtype.kind == "c" else pixels, _rules(scene), flags)
    valid = flags & GAP == 0
    if pixels.dtype.kind in "fc" and not valid.all():
        pixels[:, ~valid] = 0
    pixels = scaled(pixels, bands, scene.scaling)
    if scene.coding is not None:
        levels, valid = scene.coding.probability(pixels, valid, scene.name)
        pixels = levels[None]
    elif scene.radar_scale is not None:
        pixels = radar.to_power(pixels, scene.radar_scale)
        valid &= np.isfinite(pixels[0])
    else:
        colours = scene.palette.T.take(pixels[0].astype(int), axis=1, mode="clip")
        pixels, valid = colours[[scene.roles[role] - 1 for role in grid.roles]], valid & (colours[3] > 0)
    return Samples(pixels, flags | ~valid)


def _finished(samples: Samples, grid: Grid, bands: list[int], backend: Backend) -> Samples:
    """Samples of the working grid as methods see them, on the host."""
    scene, (pixels, flags) = grid.scene, samples
    if scene.radar_scale is None and sample_type(scene) == np.float32:  # it also clears the gaps, which may hold NaN
        scale, offset = np.transpose([scene.scaling[band - 1] if scene.scaling else (1, 0) for band in bands])
        valid = (flags & GAP == 0).astype(np.uint8)
        pixels = mix_bands(backend, pixels, valid, np.column_stack([np.diag(scale), offset]))
    if scene.sharpening_band is not None:
        spanned = [bands.index(band) for band in _spanned_by_pan(scene)]
        wanted = [bands.index(scene.roles[role]) for role in grid.roles]
        pixels = sharpen(backend, pixels, flags, spanned, bands.index(scene.sharpening_band), wanted)
    pixels, flags = backend.download(pixels), backend.download(flags)
    if scene.radar_scale is not None:
        pixels = np.sqrt(np.where(flags & GAP, 0, pixels))  # methods see amplitude
    return Samples(pixels, flags)


def _placing(grid: Grid, box: Box) -> Placing:
    (across, shear, left), (_, down, top) = grid.to_source.tolist()
    return Placing(left + across * box.left + shear * box.top, across, shear, top + down * box.top, down)


def _extent(placing: Placing, shape: tuple[int, int]) -> tuple[float, float, float, float]:
    """The left, top, right and bottom of the old pixels under new ones of `shape`."""
    (left, across, shear, top, down), (rows, cols) = placing, shape
    sides = (
        *(left + min(shear * rows, 0), top + min(down * rows, 0)),
        *(left + max(shear * rows, 0) + across * cols, top + max(down * rows, 0)),
    )
    return tuple(round(side, 6) for side in sides)  # type: ignore[return-value]


def is_as_stored(grid: Grid) -> bool:
    """Whether the grid's pixels are the file's own, the right way up or mirrored."""
    left, top, right, bottom = _extent(placing := _placing(grid, grid.box), grid.box.shape)
    return abs(placing.shear) < 1e-9 and (bottom - top, right - left) == grid.box.shape


def decode(dataset: DatasetReader, grid: Grid, box: Box, backend: Backend) -> Samples:
    """The box's samples, on the host. The `backend` resamples them; those that need none never go there.

    Pixels are averaged where the grid is coarser than the file, and interpolated where it is finer.
    """
    scene, placing, bands, cpu = grid.scene, _placing(grid, box), _bands_to_read(grid), get_backend("cpu")
    left, top, right, bottom = _extent(placing, box.shape)
    left, top, right, bottom = max(left, 0), max(top, 0), min(right, scene.shape[1]), min(bottom, scene.shape[0])
    window = Window(left, top, max(right - left, 0), max(bottom - top, 0))
    is_straight, is_finer = abs(placing.shear) < 1e-9, grid.resolution < 0.99 * max(scene.pixel_m)
    if is_as_stored(grid) or (is_straight and _is_for_gdal(dataset, grid, bands, window)):
        how = Resampling.bilinear if is_finer else Resampling.average
        samples = _read(dataset, grid, bands, cpu, window=window, out_shape=box.shape, resampling=how)
        samples = _finished(samples, grid, bands, cpu)
        if placing.down < 0:
            samples = Samples._make(np.ascontiguousarray(part[..., ::-1, :]) for part in samples)
    else:
        overview = _overview_pixel(dataset, grid, bands[0])
        rows = max(1, int(_STRIP_PIXELS * math.prod(overview) / abs(placing.across * placing.down) / box.shape[1]))
        strips = [
            _resampled(dataset, grid, Box(box.left, y, box.right, y + rows).clipped(box), backend, overview, is_finer)
            for y in range(box.top, box.bottom, rows)
        ]
        samples = Samples._make(np.concatenate(parts, axis=-2) for parts in zip(*strips, strict=True))
    if scene.exclusion is not None:
        scene.exclusion.leave_out(scene, box, grid.resolution, samples.flags, backend)
    return samples


def _overview_pixel(dataset: DatasetReader, grid: Grid, band: int) -> tuple[float, float]:
    """The width and height, in the file's pixels, of one of the coarsest overview that is still as fine as the grid."""
    scene = grid.scene
    factors = dataset.overviews(band) if _is_linear(scene) or scene.radar_scale == "power" else ()
    factor = max((one for one in factors if one * max(scene.pixel_m) <= grid.resolution), default=1)
    return scene.shape[1] / math.ceil(scene.shape[1] / factor), scene.shape[0] / math.ceil(scene.shape[0] / factor)


def _is_for_gdal(dataset: DatasetReader, grid: Grid, bands: list[int], window: Window) -> bool:
    """GDAL reads each source of a VRT at the size asked, and so spares the enlarging of coarse bands.

    But it would mix in gaps that it does not know of.
    """
    scene = grid.scene
    is_far = grid.resolution > _MOST_FOR_VRT * scene.gsd
    if dataset.driver != "VRT" or not _is_linear(scene) or not (is_far or scene.sharpening_band):
        return False
    unknown = [value for value in _gap_values(scene) - {dataset.nodata} if math.isfinite(value)]
    if not unknown:
        return True
    pixel = _overview_pixel(dataset, grid, bands[0])
    (top, bottom), (left, right) = window.toranges()
    source = _around((left / pixel[0], top / pixel[1], right / pixel[0], bottom / pixel[1]), 2, scene, pixel)
    return not np.isin(dataset.read(bands[0], **_where(source, pixel)), unknown).any()


def _around(extent: tuple[float, ...], margin: float, scene: Scene, pixel: tuple[float, float]) -> Box:
    """The pixels of an overview within `margin` of an extent in them."""
    low, high = (math.floor(side - margin) for side in extent[:2]), (math.ceil(side + margin) for side in extent[2:])
    return Box(*low, *high).clipped(Box(0, 0, round(scene.shape[1] / pixel[0]), round(scene.shape[0] / pixel[1])))


def _where(source: Box, pixel: tuple[float, float]) -> dict[str, Any]:
    (rows, cols), (width, height) = source.shape, pixel
    return {
        "window": Window(source.left * width, source.top * height, cols * width, rows * height),
        "out_shape": source.shape,
    }


def _resampled(
    dataset: DatasetReader, grid: Grid, box: Box, backend: Backend, pixel: tuple[float, float], bilinear: bool
) -> Samples:
    scene, bands = grid.scene, _bands_to_read(grid)
    placing = Placing._make(np.divide(_placing(grid, box), np.repeat(pixel, (3, 2))).tolist())
    margin = max(1, placing.across, abs(placing.down)) if bilinear else 0
    source = _around(_extent(placing, box.shape), margin, scene, pixel)
    if min(source.shape) == 0:
        return Samples(np.zeros((len(grid.roles), *box.shape), sample_type(scene)), np.full(box.shape, GAP, np.uint8))
    stored = _read(dataset, grid, bands, backend, **_where(source, pixel))
    placing = placing._replace(left=placing.left - source.left, top=placing.top - source.top)
    samples = Samples(*resample(backend, *stored, placing, box.shape, sample_type(scene), bilinear))
    return _finished(samples, grid, bands, backend)
