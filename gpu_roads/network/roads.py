"""Finished roads as arrays, with their topology and their place on the map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.backend.graphs import numbered
from gpu_roads.network.chains import pair_at_plain_vertices
from gpu_roads.network.geometry import ranks_within
from gpu_roads.network.graph import DIRECTION, Graph
from gpu_roads.network.highways import HIGHWAYS, RESIDENTIAL, SPEEDS_KPH
from gpu_roads.network.lines import Floats, Indices, Lines, line_numbers, step_starts
from gpu_roads.support.crs import is_on_earth, step_lengths

FORMAT_VERSION = 4
KPH_PER_MPS = 3.6
# The arrays with a row for each road, beside its geometry, and those with a row for each node.
_FIRST_FIELDS = ("from_node", "to_node", "length_m", "width_m", "confidence")
ROAD_FIELDS = (*_FIRST_FIELDS, "highway", "speed_kph", "layer")
# The `attributes` of a network that was formed here. A one-way road is drawn as it is driven.
OWN_ATTRIBUTES = {"oneway": np.dtype(bool), "roundabout": np.dtype(bool), "component": np.dtype(np.int64)}
NODE_FIELDS = ("node_xy", "node_degree", "node_kind")
# A node's kind by its degree. One of degree 2 is an L where it marks a corner, and else closes a ring or ends a bridge.
_KINDS = np.array(["other", "end", "L", "T", "X", "other"], object)
RING_KIND, END_KIND = _KINDS[:2]


@dataclass(frozen=True, eq=False, repr=False)
class Roads:
    """Roads and nodes as arrays, in `crs`. An id is a position in these arrays.

    Road i has the vertices `xy[offsets[i]:offsets[i + 1]]`. Roads that meet share their end exactly.
    """

    xy: Floats
    offsets: Indices
    from_node: Indices
    to_node: Indices
    length_m: Floats
    width_m: Floats
    confidence: Floats
    method: str
    node_xy: Floats
    node_degree: Indices
    node_kind: NDArray[Any]
    crs: str | None
    metadata: dict[str, Any]
    highway: NDArray[Any]
    speed_kph: Floats
    layer: Indices
    attributes: dict[str, NDArray[Any]] = field(
        default_factory=dict
    )  # `OWN_ATTRIBUTES`, or the further columns of a map

    @property
    def travel_time_s(self) -> Floats:
        """Each road's length at its speed."""
        return (self.length_m * KPH_PER_MPS / self.speed_kph).round(2)

    def __len__(self) -> int:
        return len(self.length_m)

    @property
    def has_map_columns(self) -> bool:
        """Whether any attribute may be of any name and type, or null."""
        kinds = {name: values.dtype for name, values in self.attributes.items() if not np.ma.isMaskedArray(values)}
        return bool(self.attributes) and (len(kinds) < len(self.attributes) or kinds != OWN_ATTRIBUTES)

    @property
    def length_km(self) -> float:
        """The length of all roads."""
        return float(self.length_m.sum()) / 1000

    @property
    def junction_count(self) -> int:
        """The number of nodes at which three or more roads meet."""
        return int(np.count_nonzero(self.node_degree > 2))

    def geometries(self) -> NDArray[Any]:
        """Return the roads as an array (roads,) of shapely LineStrings."""
        if not len(self):
            return np.empty(0, object)
        return np.asarray(shapely.linestrings(self.xy, indices=line_numbers(self.offsets)))


def joined(parts: Sequence[Roads], kind: type[Any] = Roads) -> Any:
    """Put parts whose nodes are numbered across all of them end to end, as an instance of `kind`.

    It has the record of the last part.
    """
    values = {one.name: getattr(parts[-1], one.name) for one in fields(Roads)}
    if len(parts) > 1:  # a map that was read comes whole
        values["attributes"] = {name: np.concatenate([p.attributes[name] for p in parts]) for name in OWN_ATTRIBUTES}
    values |= {name: np.concatenate([getattr(p, name) for p in parts]) for name in ("xy", *ROAD_FIELDS, *NODE_FIELDS)}
    counts = np.concatenate([np.diff(part.offsets) for part in parts])
    return kind(**values | {"offsets": np.concatenate([[0], np.cumsum(counts)])})


def chosen(roads: Roads, numbers: Indices, nodes: slice) -> Roads:
    """Only these roads and these nodes. The roads keep the numbers of their ends."""
    counts = np.diff(roads.offsets)[numbers]
    return replace(
        roads,
        xy=roads.xy[np.repeat(roads.offsets[numbers], counts) + ranks_within(counts)],
        offsets=np.concatenate([[0], np.cumsum(counts)]),
        **{name: getattr(roads, name)[numbers] for name in ROAD_FIELDS},
        **{name: getattr(roads, name)[nodes] for name in NODE_FIELDS},
        attributes={name: values[numbers] for name, values in roads.attributes.items()},
    )


def road_columns(roads: Roads, first_id: int = 0) -> dict[str, NDArray[Any]]:
    """The columns of the layer `roads`, in their order."""
    return {
        "id": first_id + np.arange(len(roads)),
        **{name: getattr(roads, name) for name in _FIRST_FIELDS},
        "method": np.full(len(roads), roads.method, object),
        **{name: getattr(roads, name) for name in ("highway", "speed_kph", "travel_time_s", "layer")},
        **roads.attributes,
    }


def node_columns(roads: Roads) -> dict[str, NDArray[Any]]:
    """The columns of the layer `nodes`, in their order."""
    return {"id": np.arange(len(roads.node_xy)), "degree": roads.node_degree, "kind": roads.node_kind}


def kinds_of_nodes(degree: Indices, is_corner: NDArray[Any]) -> NDArray[Any]:
    return np.where((degree == 2) & ~is_corner, RING_KIND, _KINDS[np.minimum(degree, 5)])


class Placement(NamedTuple):
    """How a graph in the metres of a frame becomes roads on the map."""

    to_world: Callable[[Floats], Floats]
    crs: str | None
    geodesic: bool  # whether lengths are measured on the Earth, or in the frame
    method: str
    metadata: dict[str, Any]
    speeds_kph: dict[Any, float] | None = None  # those that differ from the usual ones
    calibration: Callable[[Floats], Floats] | None = None  # of a road's mean confidence

    def finish(self, graph: Graph) -> Roads:
        """Build the topology and place it on the map. A vertex with the mark `corner` becomes an L node.

        Nodes come in the order of their vertices.
        """
        is_corner = graph.marks.get("corner", np.zeros(len(graph.xy))) > 0
        highway, layer, direction, roundabout = (
            graph.attributes.get(name, np.full(len(graph), usual))
            for name, usual in (("highway", RESIDENTIAL), ("layer", 0), (DIRECTION, 0), ("roundabout", False))
        )
        ends_bridge = np.bincount(graph.edges.ravel(), layer.repeat(2), len(graph.xy)) == 1
        chains = graph.chained(pair_at_plain_vertices(graph.edges, (graph.degree == 2) & ~is_corner & ~ends_bridge))
        first_edge = chains.edge_at(chains.first_end(np.arange(len(chains))))
        way = direction[first_edge] * np.where(graph.edges[first_edge, 0] == chains.ends[:, 0], 1, -1)
        chains = chains.turned(way < 0)
        speeds = np.array(list((SPEEDS_KPH | (self.speeds_kph or {})).values()))
        world = self.to_world(graph.xy)
        xy, lengths = world[chains.vertices], chains.lengths
        if self.geodesic and self.crs is not None and is_on_earth(self.crs) and len(graph):
            starts = step_starts(chains.offsets)
            lengths = np.bincount(chains.of_place[starts], step_lengths(xy, self.crs)[starts], len(chains))
        nodes, ends = numbered(chains.ends, len(graph.xy))
        from_node, to_node = ends.T
        degree, confidence = graph.degree[nodes], chains.mean(graph.confidence).astype(np.float64).clip(0, 1)
        return Roads(
            xy=xy,
            offsets=chains.offsets,
            from_node=from_node,
            to_node=to_node,
            length_m=lengths.astype(np.float64).round(3),
            width_m=chains.mean(graph.width).astype(np.float64).round(2),
            confidence=(confidence if self.calibration is None else self.calibration(confidence)).round(3),
            method=self.method,
            node_xy=world[nodes],
            node_degree=degree,
            node_kind=kinds_of_nodes(degree, is_corner[nodes]),
            crs=self.crs,
            metadata={"format_version": FORMAT_VERSION, **self.metadata},
            highway=HIGHWAYS[highway[first_edge]],
            speed_kph=speeds[highway[first_edge]],
            layer=layer[first_edge].astype(np.int64),
            attributes={
                "oneway": way != 0,
                "roundabout": roundabout[first_edge],
                "component": np.zeros(len(chains), np.int64),  # until the whole is known
            },
        )

    def nothing(self) -> Roads:
        """A network with no road."""
        return self.finish(Graph.of(Lines.empty()))
