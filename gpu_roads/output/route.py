"""The best way between two places on a network."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from shapely.ops import substring

from gpu_roads.config import MapOptions
from gpu_roads.errors import InputError
from gpu_roads.maps.tags import Tags
from gpu_roads.maps.topology import unit_metres
from gpu_roads.network.geometry import groups_of, least_in_group
from gpu_roads.network.roads import KPH_PER_MPS, Roads
from gpu_roads.support.crs import is_geographic, is_on_earth, reproject, wrap_longitude
from gpu_roads.support.vectors.features import Features, likely_crs

_WEIGHTS = ("travel_time_s", "length_m")
_MOST_DETOUR_M = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Route:
    """`geometry` is a LineString in the network's CRS, and `roads` are the ids of its roads in their order."""

    geometry: Any
    roads: NDArray[Any]
    length_m: float
    travel_time_s: float
    off_road_m: tuple[float, float]  # from the places given to its two ends

    def __repr__(self) -> str:
        return f"<Route: {self.length_m / 1000:.2f} km, {self.travel_time_s:.0f} s, {len(self.roads)} roads>"


def _points(network: Roads, places: tuple[Any, Any], crs: Any) -> NDArray[Any]:
    try:
        xy = np.array([place.coords[0][:2] if isinstance(place, shapely.Point) else place for place in places], float)
    except (ValueError, TypeError, IndexError):
        xy = np.empty(0)
    if xy.shape != (2, 2) or not np.isfinite(xy).all():
        raise InputError("route: a place is (x, y), (longitude, latitude) or a shapely Point; give two of those")
    crs = MapOptions.of(crs=crs).crs or likely_crs(Features(shapely.points(xy), {}, None, ""), network.crs)
    if crs is None or network.crs is None or not is_on_earth(network.crs):
        return xy
    xy = reproject(xy, crs, network.crs)
    return wrap_longitude(xy, network.xy[0, 0]) if is_geographic(network.crs) else xy


def _nearest_roads(network: Roads, distance: NDArray[Any], places: tuple[Any, Any], limit: float) -> tuple[Any, Any]:
    """A road for each place, and its distance. Both are of one connected part, for the nearest may be a stray piece."""
    for place, metres in zip(places, distance.min(axis=1), strict=True):
        if metres > limit:
            raise InputError(
                f"route: {place} lies {metres / 1000:.3g} km from the nearest road; "
                "give x or longitude first, name its `crs`, or raise max_distance_m"
            )
    part = groups_of(len(network.node_xy), network.from_node, network.to_node)[1][network.from_node]
    roads = np.array([least_in_group(part, own) for own in distance])
    off = np.take_along_axis(distance, roads, axis=1)
    best = np.where(off.max(axis=0) <= limit, off.sum(axis=0), np.inf).argmin()
    # Two places on separate pieces are not both moved to one of them.
    if off[:, best].max() > limit or (off[:, best] - off.min(axis=1)).sum() > _MOST_DETOUR_M:
        raise _no_way(*places)
    return roads[:, best], off[:, best]


def _no_way(start: Any, end: Any) -> InputError:
    return InputError(f"route: no road leads from {start} to {end}; choose places on one connected part")


def find_route(network: Roads, start: Any, end: Any, *, weight: str, crs: Any, max_distance_m: float) -> Route:
    if weight not in _WEIGHTS:
        raise InputError(f"weight: there is no '{weight}'; choose {' or '.join(_WEIGHTS)}")
    if not len(network):
        raise InputError("route: the network has no roads")
    scale = unit_metres(network.xy, network.crs) * (
        1 if network.crs else network.length_m.sum() / shapely.length(network.geometries()).sum()
    )
    lines = shapely.transform(network.geometries(), lambda xy: xy * scale)
    points = shapely.points(np.nan_to_num(_points(network, (start, end), crs) * scale, posinf=1e12, neginf=-1e12))
    nearest, off = _nearest_roads(network, shapely.distance(points[:, None], lines), (start, end), max_distance_m)
    along = shapely.line_locate_point(lines[nearest], points, normalized=True)

    # Each leg is a road, or its part between two fractions. The start and the end are two further nodes.
    nodes, roads = len(network.node_xy), np.arange(len(network))
    legs: list[Any] = [
        (roads, 0, 1, network.from_node, network.to_node),
        (roads, 1, 0, network.to_node, network.from_node),
    ]
    for side, ends in enumerate((network.from_node, network.to_node)):
        legs += [
            (nearest[:1], along[0], side, nodes, ends[nearest[0]]),
            (nearest[1:], side, along[1], ends[nearest[1]], nodes + 1),
        ]
    legs += [(nearest[:1], *along, nodes, nodes + 1)] * bool(nearest[0] == nearest[1])
    road, low, high, first, second = map(np.concatenate, zip(*(np.broadcast_arrays(*leg) for leg in legs), strict=True))
    metres = np.abs(high - low) * network.length_m[road]
    seconds = metres * KPH_PER_MPS / network.speed_kph[road]
    cost = (metres if weight == "length_m" else seconds) + 1e-9
    cost[Tags(network.attributes, len(network)).oneway[road] * (high - low) < 0] = np.inf
    pair = first * (nodes + 2) + second
    best = least_in_group(np.unique(pair, return_inverse=True)[1], cost)
    best = best[np.isfinite(cost[best])]
    matrix = csr_array((cost[best], (first[best].astype(np.int32), second[best].astype(np.int32))), (nodes + 2,) * 2)
    before, node, taken = dijkstra(matrix, indices=nodes, return_predecessors=True)[1], nodes + 1, []
    if before[node] < 0:
        raise _no_way(start, end)
    while node != nodes:
        taken.append(best[np.searchsorted(pair[best], int(before[node]) * (nodes + 2) + node)])
        node = int(before[node])
    taken = [leg for leg in reversed(taken) if metres[leg] > 0] or taken[:1]
    xy = shapely.get_coordinates([substring(lines[road[leg]], low[leg], high[leg], normalized=True) for leg in taken])
    geometry = shapely.remove_repeated_points(shapely.LineString(np.vstack([xy[:1], xy]) / scale))
    totals = round(float(metres[taken].sum()), 3), round(float(seconds[taken].sum()), 2)
    return Route(geometry, road[taken], *totals, tuple(off.round(2).tolist()))
