"""A network as GraphML: in the form that OSMnx loads, or with typed values for NetworkX, igraph and Gephi.

No one file serves both, for `osmnx.load_graphml` fails on any value that is not text.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.maps.tags import Tags
from gpu_roads.network.roads import Roads, joined, node_columns, road_columns
from gpu_roads.support import record
from gpu_roads.support.files import staged
from gpu_roads.support.tables import as_xml_text
from gpu_roads.support.vectors.features import cells_of

TYPED = ".typed.graphml"
Tables = dict[str, dict[str, NDArray[Any]]]  # the columns of the graph, its nodes and its edges


def _tables(network: Roads) -> Tables:
    return {
        "graph": {"crs": np.array([network.crs or ""]), record.KEY: np.array([json.dumps(network.metadata)])},
        "node": node_columns(network) | {"x": network.node_xy[:, 0], "y": network.node_xy[:, 1]},
        "edge": road_columns(network) | {"geometry": network.geometries()},
    }


def _for_osmnx(tables: Tables) -> Tables:
    """An edge for each way in which a road may be driven, with OSMnx's names beside ours."""
    roads = tables["edge"]
    oneway = Tags(roads, len(roads["id"])).oneway
    ahead, back = np.flatnonzero(oneway >= 0), np.flatnonzero(oneway <= 0)
    road = np.concatenate([ahead, back])
    edges, is_back = {name: values[road] for name, values in roads.items()}, np.arange(len(road)) >= len(ahead)
    edges["from_node"][is_back], edges["to_node"][is_back] = roads["to_node"][back], roads["from_node"][back]
    edges["geometry"][is_back] = shapely.reverse(roads["geometry"][back])
    edges |= {"osmid": edges["id"], "length": edges["length_m"], "travel_time": edges["travel_time_s"]}
    return {
        "graph": tables["graph"] | {"simplified": np.array([True])},
        "node": tables["node"] | {"street_count": tables["node"]["degree"]},
        "edge": edges | {"oneway": oneway[road] != 0, "reversed": is_back},
    }


def _write(tables: Tables, file: Path, *, is_typed: bool) -> None:
    root = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    tables["edge"]["geometry"] = shapely.to_wkt(tables["edge"]["geometry"], rounding_precision=-1)
    keys: dict[tuple[str, str], str] = {}
    for owner, columns in tables.items():
        columns.pop("id", None)
        for name, values in columns.items():
            kind = (
                {"b": "boolean", "i": "long", "f": "double"}.get(values.dtype.kind, "string") if is_typed else "string"
            )
            key = keys[owner, name] = f"d{len(keys)}"
            about = {"id": key, "for": owner, "attr.name": as_xml_text(name), "attr.type": kind}
            ElementTree.SubElement(root, "key", about)
    graph = ElementTree.SubElement(root, "graph", edgedefault="undirected" if is_typed else "directed")
    for owner, columns in tables.items():
        for number, cells in enumerate(zip(*map(cells_of, columns.values()), strict=True)):
            row = {name: str(cell) for name, cell in zip(columns, cells, strict=True) if cell is not None}
            ends = {"source": row["from_node"], "target": row["to_node"]} if owner == "edge" else {}
            element = graph if owner == "graph" else ElementTree.SubElement(graph, owner, ends, id=str(number))
            for name, text in row.items():
                ElementTree.SubElement(element, "data", key=keys[owner, name]).text = as_xml_text(text)
    ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


@contextmanager
def graphml_writer(target: Path) -> Iterator[Callable[[Roads], None]]:
    parts: list[Roads] = []  # the file lists all nodes first
    yield parts.append
    tables, is_typed = _tables(joined(parts)), target.name.lower().endswith(TYPED)
    with staged(target) as file:
        _write(tables if is_typed else _for_osmnx(tables), file, is_typed=is_typed)
