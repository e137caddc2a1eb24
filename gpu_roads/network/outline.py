"""A network and the edge of the ground that it may cover."""

from typing import Any

import numpy as np
import shapely

from gpu_roads.network.gaps import Ends
from gpu_roads.network.geometry import crossing_fractions, least_in_group, overlapping_boxes, point_along
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices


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


def reach_border(graph: Graph, area: Any, distance: float) -> Graph:
    """Run on to the border the ends that stop up to `distance`, plus their width, short of it."""
    ends = Ends.of(graph)
    rays = ends.rays(distance + ends.width)
    end, along = _meetings(rays, area)
    nearest = least_in_group(end, along)
    nearest = nearest[(along[nearest] > 1e-3) & shapely.contains_xy(area, *ends.xy[end[nearest]].T)]
    end = end[nearest]
    graph, vertex = graph.add_vertices(point_along(rays[end], along[nearest]), ends.vertex[end])
    return graph.link(ends.vertex[end], vertex, ends.width[end], ends.confidence[end])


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
