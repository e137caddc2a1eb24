"""Writing a network in the format that a suffix names."""

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import shapely

from gpu_roads.network.roads import Roads, joined, node_columns, road_columns
from gpu_roads.output.osm import OSM_SUFFIXES, osm_writer
from gpu_roads.output.style import add_style
from gpu_roads.support import timing
from gpu_roads.support.files import staged
from gpu_roads.support.tables import METADATA_KEY, TABLE_SUFFIXES, Layer, check_output, table_writer

NETWORK_SUFFIXES = (*TABLE_SUFFIXES, ".graphml", *OSM_SUFFIXES)
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")
# Appending opens the file anew, so parts are gathered up to this many roads.
_ROADS_AT_ONCE = 50_000


def write_network(network: Roads, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    scenes = network.metadata.get("scenes", ())
    target = check_output(path, overwrite=overwrite, inputs=scenes, suffixes=NETWORK_SUFFIXES)
    with network_writer(target, network) as write:
        write(network)


@contextmanager
def network_writer(target: Path, like: Roads) -> Iterator[Callable[[Roads], None]]:
    """Yield a function that takes the parts of a network in their order. They have the CRS and record of `like`."""
    suffix = target.suffix.lower()
    if suffix in OSM_SUFFIXES:
        with osm_writer(target, like.crs) as add:
            yield timing.timed("write")(add)
        return
    waiting: list[Roads] = []
    if suffix == ".graphml":  # it lists all nodes first
        yield waiting.append
        with timing.timed("write"), staged(target) as file:
            _write_graphml(joined(waiting), file)
        return
    # A FlatGeobuf sorts all its roads for its index.
    most_waiting = math.inf if suffix == ".fgb" else _ROADS_AT_ONCE
    road_count = node_count = waiting_count = 0
    with table_writer(target, like.crs, like.metadata, add_style if suffix == ".gpkg" else None) as append:

        def flush() -> None:
            nonlocal road_count, node_count, waiting_count
            part = joined(waiting)
            roads = Layer("roads", "LineString", part.geometries(), road_columns(part, road_count))
            nodes = Layer("nodes", "Point", np.asarray(shapely.points(part.node_xy)), node_columns(part, node_count))
            append([roads, nodes])
            road_count, node_count, waiting_count = road_count + len(part), node_count + len(part.node_xy), 0
            waiting.clear()

        def write(part: Roads) -> None:
            nonlocal waiting_count
            if waiting_count >= most_waiting:
                with timing.timed("write"):
                    flush()
            waiting.append(part)
            waiting_count += len(part)

        yield write
        with timing.timed("write"):
            flush()


def _write_graphml(network: Roads, file: Path) -> None:
    root = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    tables = {
        "graph": {"crs": np.array([network.crs or ""]), METADATA_KEY: np.array([json.dumps(network.metadata)])},
        "node": node_columns(network) | {"x": network.node_xy[:, 0], "y": network.node_xy[:, 1]},
        "edge": road_columns(network) | {"geometry": shapely.to_wkt(network.geometries(), rounding_precision=-1)},
    }
    for owner, columns in tables.items():
        columns.pop("id", None)
        for name, values in columns.items():
            kind = {"i": "long", "f": "double"}.get(values.dtype.kind, "string")
            ElementTree.SubElement(root, "key", {"id": name, "for": owner, "attr.name": name, "attr.type": kind})
    graph = ElementTree.SubElement(root, "graph", edgedefault="undirected")
    for owner, columns in tables.items():
        for number, values in enumerate(zip(*(column.tolist() for column in columns.values()), strict=True)):
            row = dict(zip(columns, map(str, values), strict=True))
            ends = {"source": row["from_node"], "target": row["to_node"]} if owner == "edge" else {}
            element = graph if owner == "graph" else ElementTree.SubElement(graph, owner, ends, id=str(number))
            for name, text in row.items():
                ElementTree.SubElement(element, "data", key=name).text = text
    ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)
