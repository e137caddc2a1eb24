"""The last step of forming: from a planar graph to one that a router can drive."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpu_roads.network.forming import outline
from gpu_roads.network.graph import Graph
from gpu_roads.network.traffic.classes import Classes
from gpu_roads.network.traffic.overpasses import Known, part_levels
from gpu_roads.network.traffic.shape import Shape
from gpu_roads.network.traffic.strokes import Strokes
from gpu_roads.support.timing import timed

# An end this near the border was cut off by it.
_BORDER_M = 8.0


@timed("network:traffic")
def for_routing(graph: Graph, area: Any, *, overpasses: bool, known: Known | None = None) -> Graph:
    """Give each edge the attributes `highway` and `layer`, and part the roads at overpasses. Those `known` always stay.

    `area` is the ground that is in view.
    """
    if not len(graph):
        return graph
    classes = Classes(Shape(Strokes.of(graph)), outline.near_border(graph, area, _BORDER_M))
    graph = replace(graph, attributes={"highway": classes.of_edges(), "layer": np.zeros(len(graph), np.int8)})
    return part_levels(graph, classes, known, find_new=overpasses)
