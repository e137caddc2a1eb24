"""A network and the edge of the ground that it may cover."""

from typing import Any

import numpy as np
import shapely

from gpu_roads.network.forming.gaps import HEADING_WIDTHS, Ends
from gpu_roads.network.geometry import crossing_fractions, least_in_group, overlapping_boxes, point_along, unit
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices

# The lengths of a hook that are tried, in road widths. The longest is that of a road at 8 degrees to the border.
_HOOK_WIDTHS = (1.3, 2.0, 3.0, 4.0, 5.5, 7.0)
_CLEAR_WIDTHS = 0.6
# A road's heading is taken over at least these metres.
_HEADING_M = 8.0


def _meetings(segments: Floats, area: Any) -> tuple[Indices, Floats]:
    """Which segments cross the boundary of `area`, and where along them."""
    xy, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(area)), return_index=True)
    sides = np.stack([xy[:-1], xy[1:]], axis=1)[ring[:-1] == ring[1:]]
    segment, side = overlapping_boxes(segments, sides)
    along, along_side = crossing_fractions(segments[segment], sides[side])
    meets = (along >= 0) & (along <= 1) & (along_side >= 0) & (along_side <= 1)
    return segment[meets], along[meets]


def near_border(graph: Graph, area: Any, distance: float) -> Flags:
    """The loose ends within `distance` of the edge of `area`."""
    inner = shapely.buffer(area, -distance)
    shapely.prepare(inner)
    near = graph.degree == 1
    near[near] = ~shapely.contains_xy(inner, *graph.xy[near].T)
    return near


def _hook_lengths(graph: Graph, ends: Ends, area: Any) -> Floats:
    """How far from each end its road is clear of the border. One that never is has the shortest hook."""
    border, hook = shapely.boundary(area), np.minimum(_HOOK_WIDTHS[0] * ends.width, ends.length / 3)
    shapely.prepare(border)
    is_cut = np.arange(len(hook))
    for widths in _HOOK_WIDTHS:
        tried = np.minimum(widths * ends.width[is_cut], ends.length[is_cut] / 2)
        points = shapely.points(graph.chains.points_from_ends(ends.number[is_cut], tried))
        is_clear = ~shapely.dwithin(border, points, _CLEAR_WIDTHS * ends.width[is_cut])
        if widths > _HOOK_WIDTHS[0]:
            hook[is_cut[is_clear]] = tried[is_clear]
        is_cut = is_cut[~is_clear]
    return hook


def reach_border(graph: Graph, area: Any, distance: float) -> Graph:
    """Run straight on to the border the ends that stop up to `distance`, plus their width, short of it.

    Where the border cuts a road aslant, the middle of what is left of it runs along the border. So the end is drawn
    anew from where the road has its whole width.
    """
    ends, chains = Ends.of(graph), graph.chains
    hook = _hook_lengths(graph, ends, area)
    start = chains.points_from_ends(ends.number, hook)
    behind = np.maximum(HEADING_WIDTHS * ends.width, _HEADING_M)
    heading = unit(start - chains.points_from_ends(ends.number, hook + behind))
    rays = np.stack([start, start + heading * (hook + distance + ends.width)[:, None]], axis=1)
    end, along = _meetings(rays, area)
    nearest = least_in_group(end, along)
    nearest = nearest[shapely.contains_xy(area, *start[end[nearest]].T)]
    end, xy = end[nearest], graph.xy.copy()
    xy[ends.vertex[end]] = point_along(rays[end], along[nearest])
    return graph.moved(xy).through(chains, chains.beyond(ends.number[end], hook[end]))


def clip(graph: Graph, area: Any) -> Graph:
    """The part of the network inside `area`."""
    shapely.prepare(area)
    inside = shapely.intersects_xy(area, *graph.xy.T)
    maybe = (
        np.arange(len(graph))
        if not shapely.equals(area, shapely.envelope(area))
        else np.flatnonzero(~inside[graph.edges].all(axis=1))
    )
    if not len(maybe):
        return graph
    edge, along = _meetings(graph.segments[maybe], area)
    cuts = (along > 1e-6) & (along < 1 - 1e-6)
    graph = graph.split(maybe[edge[cuts]], along[cuts])[0]
    return graph.keep(shapely.intersects_xy(area, *graph.middles.T))
