"""The network that users get, and its ways out to files and to other libraries."""

import os
from typing import Any

import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.network.roads import Roads, node_columns, road_columns
from gpu_roads.output.formats import write_network


class RoadNetwork(Roads):
    """A routable road network. `Roads` describes its arrays."""

    def __repr__(self) -> str:
        return f"<RoadNetwork: {len(self)} roads, {self.length_km:.2f} km, {self.junction_count} junctions>"

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the format that the suffix names: .gpkg, .geojson, .fgb, .shp, .parquet or .graphml."""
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


def _rows(columns: dict[str, NDArray[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]


def _optional(name: str) -> Any:
    try:
        return __import__(name)
    except ImportError:
        raise InputError(f"the package {name} is not installed; install gpu-roads[geo]") from None
