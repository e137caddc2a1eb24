"""The finished network."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.crs import is_on_earth, step_lengths
from gpu_roads.errors import InputError
from gpu_roads.network.chains import pair_at_plain_vertices
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Indices, line_numbers, step_starts

FORMAT_VERSION = 1
_KINDS = np.array(["other", "end", "L", "T", "X", "other"], object)


@dataclass(frozen=True, eq=False, repr=False)
class RoadNetwork:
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

    def __repr__(self) -> str:
        return f"<RoadNetwork: {len(self)} roads, {self.length_km:.2f} km, {self.junction_count} junctions>"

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

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the format that the suffix names: .gpkg, .geojson, .fgb, .shp, .parquet or .graphml."""
        from gpu_roads.output.formats import write_network

        write_network(self, path, overwrite=overwrite)

    def to_networkx(self) -> Any:
        """A `networkx.MultiGraph`: nodes have x, y, degree and kind; edges the roads' columns and geometry."""
        graph = _optional("networkx").MultiGraph(crs=self.crs)
        nodes, roads = _rows(node_columns(self)), _rows(road_columns(self))
        graph.add_nodes_from(
            (row.pop("id"), row | {"x": x, "y": y}) for row, (x, y) in zip(nodes, self.node_xy.tolist(), strict=True)
        )
        for row, line in zip(roads, self.geometries(), strict=True):
            graph.add_edge(row["from_node"], row["to_node"], key=row["id"], geometry=line, **row)
        return graph

    def to_geopandas(self, *, layer: str = "roads") -> Any:
        """The layer `roads` or `nodes` as a GeoDataFrame."""
        if layer not in ("roads", "nodes"):
            raise InputError(f"layer: there is no '{layer}'; choose roads or nodes")
        columns = road_columns(self) if layer == "roads" else node_columns(self)
        geometry = self.geometries() if layer == "roads" else shapely.points(self.node_xy)
        return _optional("geopandas").GeoDataFrame(columns, geometry=geometry, crs=self.crs)


def road_columns(network: RoadNetwork) -> dict[str, NDArray[Any]]:
    columns = {name: getattr(network, name) for name in ("from_node", "to_node", "length_m", "width_m", "confidence")}
    return {"id": np.arange(len(network)), **columns, "method": np.full(len(network), network.method, object)}


def node_columns(network: RoadNetwork) -> dict[str, NDArray[Any]]:
    return {"id": np.arange(len(network.node_xy)), "degree": network.node_degree, "kind": network.node_kind}


def _rows(columns: dict[str, NDArray[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def _optional(name: str) -> Any:
    try:
        return __import__(name)
    except ImportError:
        raise InputError(f"the package {name} is not installed; install gpu-roads[geo]") from None


def finish(
    graph: Graph,
    to_world: Callable[[Any], Any],
    crs: str | None,
    *,
    geodesic: bool,
    method: str,
    metadata: dict[str, Any],
) -> RoadNetwork:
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
    return RoadNetwork(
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
