"""The network that users get, and its ways out to files and to other libraries."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.network.ground import Ground
from gpu_roads.network.roads import Roads, node_columns, road_columns
from gpu_roads.output.formats import write_network
from gpu_roads.output.osm import way_tags
from gpu_roads.support.crs import WGS84, is_on_earth, reproject


@dataclass(frozen=True, eq=False, repr=False)
class RoadNetwork(Roads):
    """A routable road network, as `extract` and `vectorize` return it.

    Each road has a row in the arrays `from_node`, `to_node`, `length_m`, `width_m`, `confidence` (0 to 1), `highway`,
    `speed_kph`, `travel_time_s` and `layer`. Each node has one in `node_xy` (nodes, 2), `node_degree` and `node_kind`.
    Coordinates are in `crs`.

    Example:
        >>> network = gpu_roads.extract("scene.tif")
        >>> network.length_m[network.highway == "motorway"].sum()
    """

    _inputs: tuple[str, ...] = ()  # the files that it was made from, which `write` never replaces

    @property
    def ground(self) -> Any:
        """The ground that was seen, as a shapely MultiPolygon: the scenes' valid area, less masks, within the AOI."""
        ground = Ground.in_record(self.metadata)
        return ground and ground.area

    def __repr__(self) -> str:
        return f"<RoadNetwork: {len(self)} roads, {self.length_km:.2f} km, {self.junction_count} junctions>"

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the network in the format that the suffix names.

        The suffixes are .gpkg, .geojson, .fgb, .shp, .parquet, .graphml, .osm and .osm.pbf.

        Example:
            >>> network.write("roads.osm.pbf")
        """
        write_network(self, path, overwrite=overwrite, inputs=self._inputs)

    def to_networkx(self) -> Any:
        """Return a `networkx.MultiGraph`.

        Nodes have `x`, `y`, `degree` and `kind`. Edges have the roads' columns and their `geometry`.

        Example:
            >>> networkx.shortest_path(network.to_networkx(), 0, 12, weight="travel_time_s")
        """
        graph = _optional("networkx").MultiGraph(crs=self.crs)
        nodes, roads = _rows(node_columns(self)), _rows(road_columns(self))
        graph.add_nodes_from(
            (row.pop("id"), row | {"x": x, "y": y}) for row, (x, y) in zip(nodes, self.node_xy.tolist(), strict=True)
        )
        for row, line in zip(roads, self.geometries(), strict=True):
            graph.add_edge(row["from_node"], row["to_node"], key=row["id"], geometry=line, **row)
        return graph

    def to_osmnx(self) -> Any:
        """Return a `networkx.MultiDiGraph` as OSMnx builds them: in degrees, with an edge each way for every road.

        Edges have `length` in metres, `speed_kph`, `travel_time` in seconds and OpenStreetMap's tags. A node keeps
        its id, and an edge's `osmid` is its road's.

        Example:
            >>> osmnx.shortest_path(network.to_osmnx(), 0, 12, weight="travel_time")
        """
        if self.crs is None or not is_on_earth(self.crs):
            raise InputError("to_osmnx: the network has no georeference, which OSMnx needs; use to_networkx")
        in_degrees = partial(reproject, source=self.crs, target=WGS84)
        graph = _optional("networkx").MultiDiGraph(crs="epsg:4326", simplified=True)
        for node, ((x, y), degree) in enumerate(zip(in_degrees(self.node_xy).tolist(), self.node_degree, strict=True)):
            graph.add_node(node, x=x, y=y, street_count=int(degree))
        for road, line in zip(_rows(road_columns(self)), shapely.transform(self.geometries(), in_degrees), strict=True):
            values = way_tags(road["highway"], road["speed_kph"], road["width_m"], road["layer"]) | {
                "osmid": road["id"],
                "oneway": False,
                "length": road["length_m"],
                "speed_kph": road["speed_kph"],
                "travel_time": road["travel_time_s"],
            }
            graph.add_edge(road["from_node"], road["to_node"], reversed=False, geometry=line, **values)
            graph.add_edge(road["to_node"], road["from_node"], reversed=True, geometry=line.reverse(), **values)
        return graph

    def to_geopandas(self, *, layer: str = "roads") -> Any:
        """Return the layer `roads` or `nodes` as a GeoDataFrame, with the columns that a GeoPackage has.

        Example:
            >>> network.to_geopandas().plot(column="highway")
        """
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
