"""The one reader of road maps: a vector file of anyone's, or a network of ours."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.maps import tags
from gpu_roads.network.forming.outline import clip
from gpu_roads.network.graph import DIRECTION, SOURCE_ID, Graph
from gpu_roads.network.ground import Ground
from gpu_roads.network.lines import Floats, Lines, Marks
from gpu_roads.network.roads import Roads, road_columns
from gpu_roads.support.vectors import LINES, Bounds, Features, read_features

MapSource = str | os.PathLike[str] | Roads
_LEAST_EDGE_M = 1e-6


@dataclass(frozen=True, eq=False)
class RoadMap(Features):
    """Roads as their maker drew them. A road's source id is its row in `geometries` and in each of the `columns`."""

    def __len__(self) -> int:
        return len(self.geometries)

    @cached_property
    def xy(self) -> Floats:
        return shapely.get_coordinates(self.geometries)

    @cached_property
    def ground(self) -> Ground | None:
        """What was seen, if it is a network of ours that recorded it."""
        return Ground.in_record(self.record)

    @cached_property
    def speed_kph(self) -> Floats | None:
        return tags.speeds_of(self.columns)

    def moved(self, move: Callable[[Floats], Floats]) -> "RoadMap":
        """With other coordinates, such as a frame's metres. `crs` stays the file's own."""
        return replace(self, geometries=np.asarray(shapely.transform(self.geometries, move)))

    def _lines(self, order: Any) -> Lines:
        attributes: Marks = {
            SOURCE_ID: np.arange(len(self)),
            DIRECTION: np.ones(len(self), np.int8),
            "layer": tags.numbers_in(self.columns, "layer", len(self), 0),
            **({} if self.speed_kph is None else {"speed_kph": self.speed_kph.astype(np.float32)}),
        }
        width, confidence = (tags.numbers_in(self.columns, name, len(self), 1) for name in ("width_m", "confidence"))
        lines = Lines.of_geometries(self.geometries[order], width[order], confidence[order])
        return replace(lines, attributes={name: values[order] for name, values in attributes.items()})

    def graph(self, area: Any = None) -> Graph:
        """Its roads within `area`, in metres. They connect where they share a vertex, so a bridge is no junction.

        Of roads that are drawn twice, the faster counts. Edges have a source id, a direction, the attribute `layer`
        and, if the map tells it, `speed_kph`.
        """
        order = slice(None) if self.speed_kph is None else np.argsort(-self.speed_kph, kind="stable")
        return _within(Graph.of(self._lines(order)), area)

    def unconnected_graph(self, area: Any = None) -> Graph:
        """The same with each road on its own, so that none is lost to another that is drawn over it."""
        graph = Graph.unconnected(self._lines(slice(None)))
        return _within(graph.merge(*graph.edges[graph.lengths <= _LEAST_EDGE_M].T), area)


def _within(graph: Graph, area: Any) -> Graph:
    if area is None or not len(graph):
        return graph
    return graph.keep(np.zeros(len(graph), bool)) if area.is_empty else clip(graph, area)


def read_map(source: MapSource | None, *, may_be_empty: bool = True, within: Bounds | None = None) -> RoadMap:
    """None stands for a result that is missing. Roads outside the box `within`, in the file's CRS, may be left out."""
    if source is None:
        return RoadMap(np.empty(0, object), {}, None, "no file")
    if isinstance(source, Roads):
        if not len(source) and not may_be_empty:
            raise InputError("the reference holds no roads; give one that does")
        return RoadMap(source.geometries(), road_columns(source), source.crs, "the network", source.metadata)
    found = read_features(
        source, LINES, attributes=True, may_be_empty=may_be_empty, within=within, with_record=within is None
    )
    return RoadMap(found.geometries, found.columns, found.crs, found.name, found.record)
