"""The finished network as arrays, with its topology and its place on the map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.network.chains import pair_at_plain_vertices
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Indices, line_numbers, step_starts
from gpu_roads.support.crs import is_on_earth, step_lengths

FORMAT_VERSION = 1
_KINDS = np.array(["other", "end", "L", "T", "X", "other"], object)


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

    def __len__(self) -> int:
        return len(self.length_m)

    @property
    def length_km(self) -> float:
        return float(self.length_m.sum()) / 1000

    @property
    def junction_count(self) -> int:
        return int(np.count_nonzero(self.node_degree > 2))

    def geometries(self) -> NDArray[Any]:
        """The roads as shapely LineStrings."""
        if not len(self):
            return np.empty(0, object)
        return np.asarray(shapely.linestrings(self.xy, indices=line_numbers(self.offsets)))


def road_columns(network: Roads) -> dict[str, NDArray[Any]]:
    columns = {name: getattr(network, name) for name in ("from_node", "to_node", "length_m", "width_m", "confidence")}
    return {"id": np.arange(len(network)), **columns, "method": np.full(len(network), network.method, object)}


def node_columns(network: Roads) -> dict[str, NDArray[Any]]:
    return {"id": np.arange(len(network.node_xy)), "degree": network.node_degree, "kind": network.node_kind}


def finish(
    graph: Graph,
    to_world: Callable[[Any], Any],
    crs: str | None,
    *,
    geodesic: bool,
    method: str,
    metadata: dict[str, Any],
) -> Roads:
    """Build the topology and place it on the map. A vertex with the mark `corner` becomes an L node."""
    is_corner = graph.marks.get("corner", np.zeros(len(graph.xy))) > 0
    chains = graph.chained(pair_at_plain_vertices(graph.edges, (graph.degree == 2) & ~is_corner))
    world = to_world(graph.xy)
    xy = world[chains.vertices]
    lengths: Floats = chains.lengths
    if geodesic and crs is not None and is_on_earth(crs) and len(graph):
        starts = step_starts(chains.offsets)
        lengths = np.bincount(chains.of_place[starts], step_lengths(xy, crs)[starts], len(chains))
    nodes, ends = np.unique(chains.ends, return_inverse=True)
    degree = graph.degree[nodes]
    kind = _KINDS[np.where((degree == 2) & ~is_corner[nodes], 0, np.minimum(degree, 5))]
    return Roads(
        xy,
        chains.offsets,
        ends.reshape(-1, 2)[:, 0],
        ends.reshape(-1, 2)[:, 1],
        lengths.astype(np.float64).round(3),
        chains.mean(graph.width).round(2),
        chains.mean(graph.confidence).clip(0, 1).round(3),
        method,
        world[nodes],
        degree,
        kind,
        crs,
        {"format_version": FORMAT_VERSION, **metadata},
    )
