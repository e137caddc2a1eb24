"""The last step of forming: from a planar graph to one that a router can drive."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpu_roads.network.forming import outline
from gpu_roads.network.forming.pipeline import NetworkParams
from gpu_roads.network.graph import DIRECTION, Graph
from gpu_roads.network.highways import RESIDENTIAL, SERVICE
from gpu_roads.network.roads import Placement
from gpu_roads.network.traffic.classes import Classes
from gpu_roads.network.traffic.directions import around_medians, around_roundabouts
from gpu_roads.network.traffic.driving_side import circulation
from gpu_roads.network.traffic.overpasses import Known, part_levels
from gpu_roads.network.traffic.prominence import NO_LOOKS, Looks
from gpu_roads.network.traffic.shape import Shape
from gpu_roads.network.traffic.strokes import Strokes
from gpu_roads.support.timing import timed

# An end this near the border was cut off by it.
_BORDER_M = 8.0


@timed("network:traffic")
def for_routing(
    graph: Graph,
    area: Any,
    params: NetworkParams,
    placement: Placement,
    known: Known | None = None,
    looks: Looks = NO_LOOKS,
) -> Graph:
    """Give each edge its class, level and direction, and part the roads at overpasses. Those `known` always stay.

    `area` is the ground that is in view.
    """
    if not len(graph):
        return graph
    shape = Shape(Strokes.of(graph))
    classes, ring = Classes(shape, outline.near_border(graph, area, _BORDER_M), looks), around_roundabouts(graph)
    highway = classes.of_edges(np.flatnonzero(ring))
    sense = np.where(ring != 0, ring, around_medians(shape, classes.may_be_carriageway))
    if sense.any():
        sense *= circulation(
            params.driving_side, placement.to_world, placement.crs, graph.xy[graph.edges[sense != 0, 0]]
        )
    attributes = {"highway": highway, "layer": np.zeros(len(graph), np.int8), DIRECTION: sense, "roundabout": ring != 0}
    graph = part_levels(replace(graph, attributes=attributes), classes, known, find_new=params.overpasses)
    return (
        graph.keep(~np.isin(graph.attributes["highway"], (RESIDENTIAL, SERVICE))) if params.main_roads_only else graph
    )
