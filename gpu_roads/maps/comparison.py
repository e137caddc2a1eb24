"""Two maps, and the ground to compare them on, in one frame of true metres."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.maps.reading import RoadMap
from gpu_roads.network.ground import polygons_of
from gpu_roads.network.lines import Floats
from gpu_roads.support.crs import (
    is_geographic,
    is_on_earth,
    local_crs,
    metres_per_unit,
    parse_crs,
    reproject,
    wrap_longitude,
)
from gpu_roads.support.vectors.features import Features, Window

# Two sides show one place unless they lie apart by this share of their extent, or small scenes by these metres.
_APART_SHARE, _APART_M = 0.25, 2000.0
# A stored ground is grown by this, for rounding.
_ROUNDING_M = 0.01
# With this share of a network so far outside a ground's hull, the ground is not that network's.
_MOST_BEYOND, _BEYOND_M = 0.01, 25.0
_WINDOW_MARGIN_M = 100.0

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Frame:
    """A local projection; None where coordinates are plain ones, or those of a site's own grid."""

    crs: str | None

    def into(self, xy: Floats, crs: str | None) -> Floats:
        if self.crs is None or crs is None:
            return xy * metres_per_unit(crs)
        return reproject(np.asarray(xy, np.float64), crs, self.crs)

    def mover(self, crs: str | None) -> Callable[[Floats], Floats]:
        return partial(self.into, crs=crs)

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


def frame_around(features: Features) -> Frame:
    crs, xy = features.crs, shapely.get_coordinates(features.geometries)
    if crs is None or not is_on_earth(crs) or not len(xy):
        return Frame(None)
    if is_geographic(crs):
        xy = wrap_longitude(xy, xy[0, 0])
    if (local := local_crs((xy.min(axis=0) + xy.max(axis=0)) / 2, crs)) is None:
        raise InputError(f"{features.name}: its coordinates lie outside {parse_crs(crs).name}; set its true CRS")
    return Frame(local)


def in_frame(polygons: Features, frame: Frame) -> Any:
    """As one area."""
    return shapely.buffer(
        shapely.union_all(shapely.make_valid(polygons.moved(frame.mover(polygons.crs)).geometries)), 0
    )


def window_around(features: Features, reach_m: float) -> Window | None:
    if (frame := frame_around(features)).crs is None:
        return None
    left, bottom, right, top = shapely.total_bounds(features.moved(frame.mover(features.crs)).geometries).tolist()
    margin = reach_m + _WINDOW_MARGIN_M
    return Window((left - margin, bottom - margin, right + margin, top + margin), frame.crs)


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
    roads: RoadMap,
    reference: RoadMap,
    aoi: Features | None,
    *,
    one_of_many: bool = False,
    one_place: bool = True,
    everywhere: bool = False,
) -> Comparison:
    """Unless `everywhere`, only the ground that both sides saw counts.

    Among many small scenes, one may well have no roads, or only false ones.
    """
    drawn = [one for one in (reference, roads, aoi) if one is not None and len(one)]
    placed, unplaced = ([one for one in drawn if is_on_earth(one.crs) == wanted] for wanted in (True, False))
    if placed and unplaced:
        raise InputError(
            f"{unplaced[0].name}: has no place on Earth, but {placed[0].name} has; "
            "name its CRS with --crs, or the scene of a mask with --image"
        )
    frame = frame_around(drawn[0]) if drawn else Frame(None)
    found, wanted = (one.moved(frame.mover(one.crs)) for one in (roads, reference))
    area = None if aoi is None else in_frame(aoi, frame)
    if aoi is not None and not one_of_many and not shapely.intersects(area, wanted.geometries).any():
        raise InputError(f"{aoi.name}: holds no road of {wanted.name}; check the place and CRS of both")
    if one_place:
        _require_one_place(found, wanted, _APART_M if one_of_many or aoi is not None else 0.0)
    for side, other in ((found, wanted), (wanted, found)):
        if not everywhere and len(other) and (ground := _ground_of(side, frame)) is not None:
            if other.is_partial and not one_of_many:
                logger.info("%s: is compared only on the ground that %s saw", other.name, side.name)
            elif not one_of_many and (km := _km_beyond(other, ground)) >= 0.005:
                logger.info(
                    "%s: %.2f km of it lie beyond the ground that %s saw, and are left out (--everywhere keeps them)",
                    *(other.name, km, side.name),
                )
            area = ground if area is None else polygons_of(shapely.intersection(area, ground))
    if ignored := [*found.ignored, *wanted.ignored]:
        whole = shapely.envelope(shapely.multipoints(np.vstack([found.xy, wanted.xy]))).buffer(_APART_M)
        holes = shapely.union_all(shapely.make_valid(ignored))
        area = polygons_of(shapely.difference(whole if area is None else area, holes))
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
