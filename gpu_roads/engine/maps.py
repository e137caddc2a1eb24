"""Opening whatever a user has of a place's roads: lines, road surfaces as polygons, or a mask."""

import logging
import math
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from rasterio import Affine, windows
from rasterio.errors import NotGeoreferencedWarning
from rasterio.features import rasterize

from gpu_roads.config import MapOptions
from gpu_roads.engine.run import run
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import InputError
from gpu_roads.maps.comparison import Comparison, compare, frame_around, window_around
from gpu_roads.maps.reading import PLAIN_METRES, RoadMap, connected, crs_of, only_roads, read_map, require_roads
from gpu_roads.network.ground import Ground
from gpu_roads.scene.opening import has_georeference, open_scene
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.rasters import is_raster
from gpu_roads.scene.validity.valid_area import valid_area
from gpu_roads.support.crs import is_geographic, is_on_earth, is_pixel_crs
from gpu_roads.support.location import Location
from gpu_roads.support.vectors import geodata
from gpu_roads.support.vectors.features import POLYGONS, Features, Window
from gpu_roads.support.vectors.reading import is_large, read_features

# A long edge is curved in another projection, so it gets a vertex at these steps.
_CURVE_M, _CURVE_DEG = 500.0, 0.05
# Road surfaces are drawn in pixels of this size, with a margin of so many, and in cells of the last side.
_SURFACE_PIXEL_M, _MARGIN, _CELL = 0.5, 32, 2048
_MOST_SURFACE_KM = 50
# The square of an outline over its area is 16 for a square, and this for a strip five times as long as wide.
_LEAST_SLENDERNESS = 28.8
_SAME_SHAPE = 0.02

logger = logging.getLogger(__name__)


def _trace(mask: Any, road: str | None, gsd: float | None, workers: int | None) -> tuple[RoadMap, Scene]:
    """The result is the same on any machine."""
    options = {"method": "vectorize", "device": "cpu", "road": road, "gsd": gsd, "workers": workers}
    outcome = run([mask], Settings.of(None, None, options))
    found = read_map(outcome.network)
    columns = {name: found.columns[name] for name in ("length_m", "width_m", "confidence", "speed_kph", "layer")}
    return replace(found, name=outcome.scenes[0].name, columns=columns, is_traced=True), outcome.scenes[0]


def _placed(found: RoadMap, image: Scene, scale: Any) -> RoadMap:
    """A map in pixels, of which each is `scale` of the image's, in the image's place."""

    def to_world(pixels: Any) -> Any:
        return image.georef.to_world(pixels * scale)

    record = {"configuration": [{"gsd": image.gsd}]} if image.georef.kind == "none" else {}
    if found.ground is not None:
        record |= Ground(shapely.transform(found.ground.area, to_world), image.georef.crs).as_record()
    return replace(found.moved(to_world), crs=image.georef.crs, record=record, in_pixels=False)


def open_image(path: Any, options: MapOptions) -> Scene | None:
    """None for a raster with no georeference whose pixel size is not given."""
    if not is_raster(path) or has_georeference(path):
        return open_scene(path)
    gsd = options.gsd or (1.0 if (options.crs or "").lower() == PLAIN_METRES else None)
    return None if gsd is None else open_scene(path, gsd=gsd)


def trace_mask(
    mask: Any, options: MapOptions, image: Scene | None, workers: int | None = None
) -> tuple[RoadMap, Scene]:
    """A mask's roads and its scene. One with no georeference takes the place of `image`."""
    plain = open_scene(mask, gsd=1.0, imagery=False)
    if plain.georef.kind != "none":
        return _trace(mask, options.road, None, workers)
    if image is None:
        if options.gsd is None and (options.crs or "").lower() != PLAIN_METRES:
            raise InputError(
                f"{plain.name}: has no georeference; give its pixel size with --gsd, or its scene with --image"
            )
        return _trace(mask, options.road, options.gsd or 1.0, workers)
    scale = np.divide(image.shape, plain.shape)[::-1]
    if abs(scale[0] / scale[1] - 1) > _SAME_SHAPE:
        raise InputError(f"{plain.name}: has no georeference, and another shape than {image.name}; georeference it")
    found, scene = _trace(mask, options.road, image.gsd * math.sqrt(scale.prod()), workers)
    georef = image.georef
    gcps = tuple((row / scale[1], col / scale[0], x, y) for row, col, x, y in georef.gcps)
    georef = replace(georef, matrix=georef.matrix * [*scale, 1], gcps=gcps)
    return _placed(found, image, scale), replace(scene, georef=georef)


def _draw(polygons: Any, file: Path) -> Affine:
    """As a mask with no georeference, whose place in metres is returned. Cells with no road are never written."""
    left, bottom, right, top = shapely.total_bounds(polygons) + _MARGIN * _SURFACE_PIXEL_M * np.array([-1, -1, 1, 1])
    width, height = (math.ceil(side / _SURFACE_PIXEL_M) for side in (right - left, top - bottom))
    place, index = Affine(_SURFACE_PIXEL_M, 0, left, 0, -_SURFACE_PIXEL_M, top), shapely.STRtree(polygons)
    layout = {"tiled": True, "blockxsize": _CELL, "blockysize": _CELL, "compress": "deflate", "sparse_ok": True}
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.open(file, "w", "GTiff", width, height, 1, dtype="uint8", **layout) as mask,
    ):
        for _, window in mask.block_windows():
            if len(near := polygons[index.query(shapely.box(*windows.bounds(window, place)))]):
                shape, own = (window.height, window.width), windows.transform(window, place)
                mask.write(rasterize(near, shape, transform=own, dtype="uint8"), 1, window=window)
    return place


def _centrelines(surfaces: RoadMap, workers: int | None) -> RoadMap:
    """Each gets the attributes of the polygon that its middle lies in."""
    frame = frame_around(surfaces)
    polygons = shapely.make_valid(surfaces.moved(lambda xy: frame.into(xy, surfaces.crs)).geometries)
    if np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0).max() > 1000 * _MOST_SURFACE_KM:
        raise InputError(
            f"{surfaces.name}: its road surfaces span over the limit of {_MOST_SURFACE_KM} km; give a part of them"
        )
    parts = shapely.get_parts(shapely.union_all(polygons))
    areas = shapely.area(parts)
    if 2 * areas[shapely.length(parts) ** 2 > _LEAST_SLENDERNESS * areas].sum() <= areas.sum():
        raise InputError(
            f"{surfaces.name}: holds no lines, and its polygons are too compact for roads; give a road map"
        )
    logger.info("%s: its polygons are taken as road surfaces", surfaces.name)
    with tempfile.TemporaryDirectory(prefix="gpu-roads-") as folder:
        place = _draw(polygons, file := Path(folder, "surfaces.tif"))
        traced = _trace(file, "1", _SURFACE_PIXEL_M, workers)[0].moved(lambda xy: np.column_stack(place @ tuple(xy.T)))
    middles = shapely.line_interpolate_point(traced.geometries, 0.5, normalized=True)
    found = surfaces.where(shapely.STRtree(polygons).nearest(middles))
    own = {name: traced.columns[name] for name in ("length_m", "width_m")}
    lines = traced.moved(lambda xy: frame.out_of(xy, surfaces.crs)).geometries
    return replace(found, geometries=lines, columns=found.columns | own, is_traced=True, record={})


def open_map(
    source: Any,
    options: MapOptions,
    *,
    image: Scene | None = None,
    beside: str | None = None,
    within: Window | None = None,
    workers: int | None = None,
) -> RoadMap:
    """Its roads as connected centrelines, with a CRS or in plain metres.

    A map in pixels takes the place of `image`, and bare coordinates that of the CRS `beside`.
    """
    if is_raster(source):
        source = trace_mask(source, options, image, workers)[0]
    found = read_map(source, within=None if options.crs else within)
    if found.in_pixels and image is not None:
        found = _placed(found, image, 1)
    found = replace(found, crs=crs_of(found, options, beside))
    if found.is_traced:
        return found
    found = only_roads(found, options)
    return _centrelines(found, workers) if found.holds_surfaces else connected(found, options)


def open_area(source: Any, options: MapOptions, beside: str | None) -> Features:
    """Polygons, or a scene's valid area."""
    if not is_raster(source):
        found = read_features(geodata.as_text(source), POLYGONS)
        found = replace(found, crs=crs_of(found, options, beside))
        is_degrees = found.crs is not None and is_geographic(found.crs)
        return replace(found, geometries=shapely.segmentize(found.geometries, _CURVE_DEG)) if is_degrees else found
    scene = open_image(source, options) or open_scene(source, gsd=1.0)
    area = shapely.transform(shapely.segmentize(valid_area(scene), _CURVE_M), scene.to_world)
    crs = scene.georef.crs
    if is_pixel_crs(beside) or (options.crs or "").lower() == PLAIN_METRES:
        crs = beside if scene.georef.kind == "none" else None if is_on_earth(crs) else crs
    return Features(np.array([area]), {}, crs, Location.of(source).name)


def is_placed(source: Any) -> bool:
    """Whether it is a raster with a georeference."""
    return is_raster(source) and has_georeference(source)


def open_comparison(
    roads: Any,
    reference: Any,
    options: MapOptions,
    *,
    aoi: Any = None,
    image: Any = None,
    reach_m: float = 0.0,
    everywhere: bool = False,
    one_of_many: bool = False,
) -> tuple[Comparison, list[Scene]]:
    """Both sides in one frame, and the scenes of those that are masks.

    Of a large file, only the part within `reach_m` of the area or of the other side's ground is read.
    """
    sources = [roads, reference]
    image = next(filter(is_placed, (aoi, *sources)), None) if image is None else image
    scene, masks = None if image is None else open_image(image, options), []
    # The classes that a user names are the reference's. Ours are estimates.
    settings = [options.model_copy(update={"classes": (), "optional": (), "road": None}), options]
    for number, source in enumerate(sources):
        if is_raster(source):
            sources[number], mask = trace_mask(source, settings[number], scene)
            masks.append(mask)
        elif not is_large(source):
            sources[number] = read_map(source)
    if options.classes and isinstance(own := sources[0], RoadMap) and not own.record and any(own.tags.classes):
        settings[0] = settings[0].model_copy(update={"classes": options.classes + options.optional})
    # That which knows its place comes first, and a large file last.
    order = sorted(
        (0, 1), key=lambda n: 2 if not isinstance(sources[n], RoadMap) else not (sources[n].crs or sources[n].record)
    )
    sides: dict[int, RoadMap] = {}
    beside, area, window = None, None, None
    for number in order:
        if aoi is not None and not isinstance(sources[number], RoadMap):
            area = area or open_area(aoi, options, beside)
            window = window_around(area, reach_m)
        sides[number] = side = open_map(sources[number], settings[number], image=scene, beside=beside, within=window)
        beside = beside or side.crs
        if side.ground is not None and not everywhere and not side.ground.area.is_empty:
            window = window_around(Features(np.array([side.ground.area]), {}, side.ground.crs, side.name), reach_m)
    if not one_of_many:
        require_roads(sides[1])
    if aoi is not None and len(sides[0]) + len(sides[1]):
        area = area or open_area(aoi, options, beside)
    return compare(sides[0], sides[1], area, one_of_many=one_of_many, everywhere=everywhere), masks
