"""Two maps, and the ground to compare them on, in one frame of true metres."""

import logging
import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely
from pyproj.exceptions import CRSError

from gpu_roads.errors import InputError
from gpu_roads.maps.reading import MapSource, RoadMap, read_map
from gpu_roads.network.ground import polygons_of
from gpu_roads.network.lines import Floats
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.sources.rasters import is_raster
from gpu_roads.scene.validity.valid_area import valid_area
from gpu_roads.support.crs import (
    is_geographic,
    is_on_earth,
    local_crs,
    metres_per_unit,
    parse_crs,
    reproject,
    wrap_longitude,
)
from gpu_roads.support.location import Location
from gpu_roads.support.vectors import POLYGONS, Features, are_no_degrees, read_features, require_degrees

PLAIN_METRES = "metres"
# A long edge is curved in another projection, so it gets a vertex at these steps.
_CURVE_M, _CURVE_DEG = 500.0, 0.05
# Two sides show one place unless they lie apart by this share of their extent, or small scenes by these metres.
_APART_SHARE, _APART_M = 0.25, 2000.0
# A stored ground is grown by this, for rounding.
_ROUNDING_M = 0.01
# With this share of a network so far outside a ground's hull, the ground is not that network's.
_MOST_BEYOND, _BEYOND_M = 0.01, 25.0

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Frame:
    """A local projection; None where coordinates are plain ones, or those of a site's own grid."""

    crs: str | None

    def into(self, xy: Floats, crs: str | None) -> Floats:
        if self.crs is None or crs is None:
            return xy * metres_per_unit(crs)
        return reproject(np.asarray(xy, np.float64), crs, self.crs)

    def out_of(self, xy: Floats, crs: str | None) -> Floats:
        if self.crs is None or crs is None:
            return xy / metres_per_unit(crs)
        return reproject(np.asarray(xy, np.float64), self.crs, crs)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The coordinates of both maps are the frame's."""

    roads: RoadMap
    reference: RoadMap
    frame: Frame
    area: Any  # or None for everywhere


def _crs_of(features: Features, assumed: str | None) -> str | None:
    if assumed is not None and assumed.lower() == PLAIN_METRES:
        return None if is_on_earth(features.crs) else features.crs
    crs = features.crs if is_on_earth(features.crs) else assumed
    if assumed is not None and crs != assumed and are_no_degrees(features, crs):
        crs = assumed
    if crs is None and len(features.geometries):
        raise InputError(
            f"{features.name}: has no CRS; name it with --crs EPSG:CODE, "
            f"or pass --crs {PLAIN_METRES} for plain coordinates"
        )
    try:
        require_degrees(features, crs)
    except CRSError:
        raise InputError(f"--crs {assumed}: is no coordinate system; write it as EPSG:32633") from None
    return crs


def _centre(features: Features, crs: str) -> Floats:
    xy = shapely.get_coordinates(features.geometries)
    if is_geographic(crs):
        xy = wrap_longitude(xy, xy[0, 0])
    return np.asarray((xy.min(axis=0) + xy.max(axis=0)) / 2)


def _area(path: str | os.PathLike[str], frame: Frame, assumed: str | None) -> Any:
    if is_raster(path):
        scene = open_scene(path, gsd=1.0 if frame.crs is None else None)
        parts, crs = (
            shapely.transform(shapely.segmentize(valid_area(scene), _CURVE_M), scene.to_world),
            None if frame.crs is None and is_on_earth(scene.georef.crs) else scene.georef.crs,
        )
    else:
        features = read_features(path, POLYGONS)
        parts, crs = features.geometries, _crs_of(features, assumed)
        parts = shapely.segmentize(parts, _CURVE_DEG) if crs is not None and is_geographic(crs) else parts
    area = shapely.union_all(shapely.make_valid(shapely.transform(parts, lambda xy: frame.into(xy, crs))))
    return shapely.buffer(area, 0)


def _km_beyond(side: RoadMap, area: Any) -> float:
    return float(shapely.length(side.geometries).sum() - side.unconnected_graph(area).lengths.sum()) / 1000


def _ground_of(side: RoadMap, frame: Frame) -> Any:
    """What a network of ours saw, in the frame; None where that is not known."""
    if (ground := side.ground) is None:
        return None
    crs = ground.crs if frame.crs is not None and is_on_earth(ground.crs) else side.crs
    placed = shapely.transform(ground.area, lambda xy: frame.into(xy, crs))
    is_near = np.isfinite(shapely.get_coordinates(placed)).all()
    area = shapely.buffer(shapely.make_valid(placed), _ROUNDING_M, join_style="mitre") if is_near else shapely.Polygon()
    # Editors and converters keep a file's record, whatever they do to its roads.
    hull = shapely.buffer(shapely.convex_hull(area), _BEYOND_M)
    if _km_beyond(side, hull) > _MOST_BEYOND * shapely.length(side.geometries).sum() / 1000:
        logger.warning("%s: has roads beyond the ground that its record names, so that ground is not used", side.name)
        return None
    return area


def compare(
    roads: MapSource | None,
    reference: MapSource,
    *,
    aoi: str | os.PathLike[str] | None,
    crs: str | None,
    one_of_many: bool = False,
    one_place: bool = True,
    everywhere: bool = False,
) -> Comparison:
    """Read both sides. Unless `everywhere`, only the ground that both saw counts.

    Among many small scenes, one may well have no roads, or only false ones.
    """
    features = [read_map(roads), read_map(reference, may_be_empty=one_of_many)]
    systems = [_crs_of(one, crs) for one in features]
    frame = Frame(None)
    for one, system in zip(features, systems, strict=True):
        if system is not None and is_on_earth(system) and len(one.geometries):  # the reference has the last word
            frame = Frame(local_crs(np.asarray(_centre(one, system), np.float64), system))
            if frame.crs is None:
                raise InputError(f"{one.name}: its coordinates lie outside {parse_crs(system).name}; set its true CRS")
    found, wanted = (
        replace(one, crs=system).moved(partial(frame.into, crs=system))
        for one, system in zip(features, systems, strict=True)
    )
    area = None if aoi is None or not len(found) + len(wanted) else _area(aoi, frame, crs)
    if aoi is not None and not one_of_many and not shapely.intersects(area, wanted.geometries).any():
        raise InputError(f"{Location.of(aoi).shown}: holds no road of {wanted.name}; check the place and CRS of both")
    if one_place:
        _require_one_place(found, wanted, _APART_M if one_of_many or aoi is not None else 0.0)
    for side, other in ((found, wanted), (wanted, found)):
        if not everywhere and len(other) and (ground := _ground_of(side, frame)) is not None:
            if not one_of_many and (km := _km_beyond(other, ground)) >= 0.005:
                logger.info(
                    "%s: %.2f km of it lie beyond the ground that %s saw, and are left out (--everywhere keeps them)",
                    *(other.name, km, side.name),
                )
            area = ground if area is None else polygons_of(shapely.intersection(area, ground))
    return Comparison(found, wanted, frame, area)


def _require_one_place(found: RoadMap, wanted: RoadMap, slack: float) -> None:
    if not len(found.xy) or not len(wanted.xy):
        return
    lows, highs = (np.array([extreme(side.xy, axis=0) for side in (found, wanted)]) for extreme in (np.min, np.max))
    gap = float(np.hypot(*np.maximum(lows.max(axis=0) - highs.min(axis=0), 0)))
    if not np.isfinite(gap) or gap > max(slack, _APART_SHARE * np.hypot(*(highs - lows).T).max()):
        raise InputError(
            f"{found.name} and {wanted.name}: do not overlap; they lie {gap / 1000:.3g} km apart, "
            "so check the place and CRS of both"
        )
