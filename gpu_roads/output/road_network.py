"""The network that users get, and its ways out to files and to other libraries."""

import os
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.maps.tags import Tags
from gpu_roads.network.ground import Ground
from gpu_roads.network.pieces import components
from gpu_roads.network.roads import Roads, node_columns, road_columns
from gpu_roads.output.formats import write_network
from gpu_roads.output.osm_tags import way_tags
from gpu_roads.support.crs import WGS84, is_on_earth, reproject
from gpu_roads.support.extras import geo_package
from gpu_roads.support.location import Location
from gpu_roads.support.vectors.features import cells_of
from gpu_roads.support.vectors.geodata import as_geodataframe
from gpu_roads.support.vectors.reading import is_vector_file

if TYPE_CHECKING:
    from gpu_roads.output.route import Route


@dataclass(frozen=True, eq=False, repr=False)
class RoadNetwork(Roads):
    """A routable road network, as `extract`, `vectorize` and `read` return it.

    Each road has a row in the arrays `from_node`, `to_node`, `length_m`, `width_m`, `confidence` (0 to 1), `highway`,
    `speed_kph`, `travel_time_s`, `layer`, `oneway`, `roundabout` and `component`. Each node has one in `node_xy`
    (nodes, 2), `node_degree` and `node_kind`. Coordinates are in `crs`. `attributes` has the columns that follow
    `layer` in a file, such as those of a map that was read.

    Example:
        >>> network = gpu_roads.extract("scene.tif")
        >>> network.length_m[network.highway == "motorway"].sum()
    """

    _inputs: tuple[str, ...] = ()  # the files that it was made from, which `write` never replaces

    @property
    def ground(self) -> Any:
        """The ground that was seen, as a shapely MultiPolygon: the scenes' valid area, less masks, within the AOI."""
        ground = Ground.in_record(self.metadata)
        if ground is None or not (is_on_earth(ground.crs) and is_on_earth(self.crs)):
            return ground and ground.area
        return shapely.transform(ground.area, partial(reproject, source=str(ground.crs), target=str(self.crs)))

    @cached_property
    def oneway(self) -> NDArray[Any]:
        """1 for a road that is driven only as it is drawn, 0 for a two-way road, and in a map -1 for the reverse."""
        return Tags(self.attributes | {"highway": self.highway}, len(self)).oneway

    @cached_property
    def roundabout(self) -> NDArray[Any]:
        """Whether each road is part of a roundabout's ring."""
        return Tags(self.attributes, len(self)).is_roundabout

    @cached_property
    def component(self) -> NDArray[Any]:
        """Each road's connected piece. The longest is 0, so any other is cut off from it."""
        return components(np.column_stack([self.from_node, self.to_node]), self.length_m)

    def __repr__(self) -> str:
        return f"<RoadNetwork: {len(self)} roads, {self.length_km:.2f} km, {self.junction_count} junctions>"

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the network in the format that the suffix names.

        The suffixes are .gpkg, .geojson, .fgb, .shp, .parquet, .pmtiles, .graphml, .osm and .osm.pbf.

        Example:
            >>> network.write("roads.osm.pbf")
        """
        write_network(self, path, overwrite=overwrite, inputs=self._inputs)

    def route(
        self, start: Any, end: Any, *, weight: str = "travel_time_s", crs: Any = None, max_distance_m: float = 500.0
    ) -> "Route":
        """Return the quickest way between two places, or with `weight="length_m"` the shortest.

        A place is a pair or a shapely Point: in `crs`, else longitude and latitude if it can be, else in the network's
        CRS. The route begins and ends at the nearest places on a road, and keeps to one-way streets.

        Example:
            >>> network.route((15.771, 50.034), (15.782, 50.041)).travel_time_s
        """
        from gpu_roads.output.route import find_route

        return find_route(self, start, end, weight=weight, crs=crs, max_distance_m=max_distance_m)

    def plot(self, scene: Any = None, *, route: "Route | None" = None, ax: Any = None) -> Any:
        """Draw the roads by class, and a `route`, over a scene. Return the Matplotlib axes.

        The scene is by default the one that the roads came from, if it is still there. False draws none.
        """
        from gpu_roads.output.plot import plot_network
        from gpu_roads.scene.opening import open_scene

        geo_package("matplotlib")
        stated: dict[str, Any] = next(iter(self.metadata.get("configuration") or ()), {})
        if scene is None:
            known = (*self._inputs[:1], *self.metadata.get("scenes", ()))
            scene = next((one for one in known if Location.of(one).file and not is_vector_file(one)), False)
        options: dict[str, Any] = {name: stated.get(name) for name in ("gsd", "bands", "nodata")}
        return plot_network(self, None if scene is False else open_scene(scene, **options), route, ax)

    def to_networkx(self, *, directed: bool = False) -> Any:
        """Return a `networkx.MultiGraph`, or if `directed` a `MultiDiGraph` with an edge for each way that is allowed.

        Nodes have `x`, `y`, `degree` and `kind`. Edges have the roads' columns and their `geometry`.

        Example:
            >>> networkx.shortest_path(network.to_networkx(), 0, 12, weight="travel_time_s")
        """
        graph = getattr(geo_package("networkx"), "MultiDiGraph" if directed else "MultiGraph")(crs=self.crs)
        nodes, roads = _rows(node_columns(self)), _rows(road_columns(self))
        graph.add_nodes_from(
            (row.pop("id"), row | {"x": x, "y": y}) for row, (x, y) in zip(nodes, self.node_xy.tolist(), strict=True)
        )
        for row, line, oneway in zip(roads, self.geometries(), self.oneway.tolist(), strict=True):
            if oneway >= 0 or not directed:
                graph.add_edges_from([(row["from_node"], row["to_node"], row["id"], row | {"geometry": line})])
            if oneway <= 0 and directed:
                graph.add_edges_from(
                    [(row["to_node"], row["from_node"], row["id"], row | {"geometry": line.reverse()})]
                )
        return graph

    def to_osmnx(self) -> Any:
        """Return a `networkx.MultiDiGraph` as OSMnx builds them: in degrees, with an edge each way for a two-way road.

        Edges have `length` in metres, `speed_kph`, `travel_time` in seconds and OpenStreetMap's tags. A node keeps
        its id, and an edge's `osmid` is its road's.

        Example:
            >>> osmnx.shortest_path(network.to_osmnx(), 0, 12, weight="travel_time")
        """
        if self.crs is None or not is_on_earth(self.crs):
            raise InputError("to_osmnx: the network has no georeference, which OSMnx needs; use to_networkx")
        in_degrees = partial(reproject, source=self.crs, target=WGS84)
        graph = geo_package("networkx").MultiDiGraph(crs="epsg:4326", simplified=True)
        for node, ((x, y), degree) in enumerate(zip(in_degrees(self.node_xy).tolist(), self.node_degree, strict=True)):
            graph.add_node(node, x=x, y=y, street_count=int(degree))
        columns, lines = road_columns(self), shapely.transform(self.geometries(), in_degrees)
        for road, line, oneway, ring in zip(_rows(columns), lines, self.oneway.tolist(), self.roundabout, strict=True):
            own = {name: road[name] for name in self.attributes if road[name] is not None}
            values = (
                way_tags(road["highway"], road["speed_kph"], road["width_m"] or 0, road["layer"], roundabout=ring)
                | own
                | {
                    "osmid": road["id"],
                    "oneway": oneway != 0,
                    "length": road["length_m"],
                    "speed_kph": road["speed_kph"],
                    "travel_time": road["travel_time_s"],
                }
            )
            ahead = road["from_node"], road["to_node"], values | {"reversed": False, "geometry": line}
            back = road["to_node"], road["from_node"], values | {"reversed": True, "geometry": line.reverse()}
            graph.add_edges_from([ahead] * (oneway >= 0) + [back] * (oneway <= 0))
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
        return as_geodataframe(geometry, columns, self.crs)


def _rows(columns: dict[str, NDArray[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*map(cells_of, columns.values()), strict=True)]
