"""The default method under harder conditions: simulated coarse pixels and clouds, widths, and an unseen region."""

import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from numpy.typing import NDArray
from rasterio.enums import Resampling
from scipy import ndimage
from scipy.spatial import KDTree

from bench.scenes import arguments
from bench.scoring import BUFFER_M, Finder, cell, labels_of, score
from bench.tables import print_table
from gpu_roads import extract
from gpu_roads.support.crs import reproject
from gpu_roads.support.files import staged
from gpu_roads.support.vectors.features import LINES
from gpu_roads.support.vectors.reading import read_features

COARSE_M = (3, 5, 10)
# The ground becomes 11-bit, and a cloud far brighter covers this share of it.
_CLOUD_SHARE, _CLOUD_LEVEL, _CLOUD_SIZE, _CLOUD_EDGE = 0.35, 8000, 45, 8
# Clear ground is scored from this many pixels off the cloud.
_CLEAR = 30
# Widths are measured in a mask enlarged so many times. In its own pixels they come out up to a pixel short.
_ENLARGED = 5
_REGIONS = {"pardubice": 5.0, "chateaugiron": 5.0, "japan": 5.0, "delhi": 15.0}  # the buffer of each
# Chips of a region that no model was trained on, each with the chip whose valid pixels its labels cover.
_UNSEEN = {"rgb_unmasked": "sar_masked", "ms1": "ms1"}


def _save(path: Path, pixels: NDArray[Any], like: Any, scale: float = 1.0, **options: Any) -> Path:
    size = {"count": len(pixels), "height": pixels.shape[1], "width": pixels.shape[2], "dtype": pixels.dtype}
    place = {"crs": like.crs, "transform": like.transform @ rasterio.Affine.scale(scale)}
    with staged(path) as file, rasterio.open(file, "w", driver="GTiff", **size, **place, **options) as dataset:
        dataset.write(pixels)
    return path


def averaged(image: Path, metres: float, work: Path) -> Path:
    """A scene in metres, with its pixels averaged to `metres`."""
    with rasterio.open(image) as dataset:
        factor = metres / dataset.res[0]
        rows, cols = (int(side / factor) for side in dataset.shape)
        window = ((0, rows * factor), (0, cols * factor))
        pixels = dataset.read(window=window, out_shape=(rows, cols), resampling=Resampling.average)
        return _save(work / f"{metres:g}m" / image.name, pixels, dataset, factor, nodata=dataset.nodata)


def clouded(image: Path, work: Path) -> tuple[Path, Path]:
    """An 8-bit scene as a 16-bit one under cloud, and a raster that is valid on its clear ground."""
    with rasterio.open(image) as dataset:
        pixels, rng = dataset.read(), np.random.default_rng(zlib.crc32(image.name.encode()))
        valid = (dataset.read_masks(1) > 0) & (ndimage.minimum_filter(pixels.min(axis=0), 9) < 250)
        field = ndimage.gaussian_filter(rng.standard_normal(dataset.shape), _CLOUD_SIZE)
        cloud = field > np.quantile(field, 1 - _CLOUD_SHARE)
        cover = ndimage.gaussian_filter(cloud.astype(float), _CLOUD_EDGE)
        deep = ((pixels * 7.0 + 250) * (1 - cover) + _CLOUD_LEVEL * cover) * valid
        clear = (ndimage.distance_transform_edt(~cloud) > _CLEAR) & valid
        return (
            _save(work / "cloud" / image.name, deep.astype(np.uint16), dataset, nodata=0, photometric="rgb"),
            _save(work / "clear" / image.name, clear[None] * np.uint8(200), dataset, nodata=0),
        )


def surface_widths(is_road: NDArray[np.bool_]) -> NDArray[Any]:
    """For each pixel, the diameter of the largest disc of road that is centred in it or in a neighbour."""
    fine = ndimage.zoom(is_road.astype(np.float32), _ENLARGED, order=1, mode="nearest", grid_mode=True) > 0.5
    radius = ndimage.distance_transform_edt(fine).reshape(len(is_road), _ENLARGED, -1, _ENLARGED).max(axis=(1, 3))
    return np.asarray(2 * ndimage.maximum_filter(radius, 3) / _ENLARGED)


def width_errors(image: Path, find: Finder) -> NDArray[Any]:
    """Every 10 m along the roads that match a labelled one, the relative error against the drawn surface's width."""
    network, labels = find(image), read_features(labels_of(image), LINES, may_be_empty=True)
    if not len(network) or not len(labels.geometries):
        return np.zeros(0)
    with rasterio.open(image.parents[1] / "masks" / image.name) as mask:
        widths = surface_widths(mask.read(1) > 0)
        lines = shapely.transform(labels.geometries, lambda xy: reproject(xy, str(labels.crs), mask.crs.to_wkt()))
        middles = shapely.get_coordinates(shapely.segmentize(lines, 1.0))
        cols, rows = np.clip(np.column_stack(~mask.transform @ tuple(middles.T)), 0, np.subtract(mask.shape[::-1], 1)).T
        truth = np.maximum(widths[rows.astype(int), cols.astype(int)], 1) * mask.res[0]
    road = np.repeat(np.arange(len(network)), (network.length_m // 10).astype(int))
    along = (np.arange(len(road)) - np.searchsorted(road, road) + 0.5) * 10
    points = shapely.get_coordinates(shapely.line_interpolate_point(network.geometries()[road], along))
    distance, nearest = KDTree(middles).query(points)
    return np.asarray(np.abs(network.width_m[road] / truth[nearest] - 1)[distance <= BUFFER_M])


def print_conditions(aerial: Sequence[Path], with_surfaces: Sequence[Path], find: Finder, work: Path) -> None:
    """`aerial` are 8-bit scenes of about 1 m, and `with_surfaces` those whose masks draw the roads' true widths."""
    rows = [
        (f"averaged to {metres} m", cell(score(aerial, lambda image, m=metres: find(averaged(image, m, work)))))  # type: ignore[misc]
        for metres in COARSE_M
    ]
    clouds = {image: clouded(image, work) for image in aerial}
    for name, finder in (("without", find), ("with", lambda image: find(clouds[image][0]))):
        rows.append((f"clear ground, {name} the cloud", cell(score(aerial, finder, lambda image: clouds[image][1]))))
    if with_surfaces:
        errors = np.concatenate([width_errors(image, find) for image in with_surfaces])
        rows.append(("median error of `width_m`", f"{np.median(errors):.0%}"))
    print_table(["Condition", "Quality (completeness, correctness) APLS"], rows)


def _on_chip(chips: Path, name: str, find: Finder) -> str:
    ground, labels = chips / f"{_UNSEEN[name]}.tif", chips / "roads" / f"{_UNSEEN[name]}.geojson"
    return cell(score([chips / f"{name}.tif"], find, lambda _: ground, lambda _: labels))


def print_regions(data: Path, values: dict[str, str]) -> None:
    """Both shipped models, on the sets that the other methods are not scored on, and on the chips of Rotterdam."""
    finders = [partial(extract, device="cpu", set=values, config=config) for config in (None, "accurate")]
    rows = []
    for name, buffer_m in _REGIONS.items():
        if images := sorted((data / name / "val/images").glob("*.tif")):
            rows.append([f"`{name}`", *(cell(score(images, find, buffer_m=buffer_m)) for find in finders)])
    if (chips := data / "sar").is_dir():
        rows += [[f"`{name}`", *(_on_chip(chips, name, find) for find in finders)] for name in _UNSEEN]
    print_table(["Quality (completeness, correctness) APLS", "The default", "`accurate`"], rows)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--split", default="val")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for all runs")
    given = parser.parse_args()
    values = dict(item.split("=", 1) for item in given.set)
    aerial, with_surfaces = (
        sorted((given.data / name / given.split / "images").glob("*.tif")) for name in ("massachusetts", "dubai")
    )
    print_conditions(aerial, with_surfaces, lambda image: extract(image, device="cpu", set=values), given.work)
    print_regions(given.data, values)


if __name__ == "__main__":
    main()
