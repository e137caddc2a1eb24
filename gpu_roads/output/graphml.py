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

from gpu_roads.network.roads import Roads, joined, node_columns, road_columns
from gpu_roads.support import record
from gpu_roads.support.files import staged

TYPED = ".typed.graphml"
Tables = dict[str, dict[str, NDArray[Any]]]  # the columns of the graph, its nodes and its edges


def _tables(network: Roads) -> Tables:
    return {
        "graph": {"crs": np.array([network.crs or ""]), record.KEY: np.array([json.dumps(network.metadata)])},
        "node": node_columns(network) | {"x": network.node_xy[:, 0], "y": network.node_xy[:, 1]},
        "edge": road_columns(network) | {"geometry": network.geometries()},
    }


def _for_osmnx(tables: Tables) -> Tables:
    """An edge each way for every road, with OSMnx's names beside ours."""
    ahead = tables["edge"]
    back = ahead | {
        "from_node": ahead["to_node"],
        "to_node": ahead["from_node"],
        "geometry": shapely.reverse(ahead["geometry"]),
    }
    edges = {name: np.concatenate([ahead[name], back[name]]) for name in ahead}
    is_back = np.arange(len(edges["id"])) >= len(ahead["id"])
    edges |= {"osmid": edges["id"], "length": edges["length_m"], "travel_time": edges["travel_time_s"]}
    return {
        "graph": tables["graph"] | {"simplified": np.array([True])},
        "node": tables["node"] | {"street_count": tables["node"]["degree"]},
        "edge": edges | {"oneway": np.zeros_like(is_back), "reversed": is_back},
    }


def _write(tables: Tables, file: Path, *, is_typed: bool) -> None:
    root = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    tables["edge"]["geometry"] = shapely.to_wkt(tables["edge"]["geometry"], rounding_precision=-1)
    for owner, columns in tables.items():
        columns.pop("id", None)
        for name, values in columns.items():
            kind = {"i": "long", "f": "double"}.get(values.dtype.kind, "string") if is_typed else "string"
            ElementTree.SubElement(root, "key", {"id": name, "for": owner, "attr.name": name, "attr.type": kind})
    graph = ElementTree.SubElement(root, "graph", edgedefault="undirected" if is_typed else "directed")
    for owner, columns in tables.items():
        for number, cells in enumerate(zip(*(column.tolist() for column in columns.values()), strict=True)):
            row = dict(zip(columns, map(str, cells), strict=True))
            ends = {"source": row["from_node"], "target": row["to_node"]} if owner == "edge" else {}
            element = graph if owner == "graph" else ElementTree.SubElement(graph, owner, ends, id=str(number))
            for name, text in row.items():
                ElementTree.SubElement(element, "data", key=name).text = text
    ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


@contextmanager
def graphml_writer(target: Path) -> Iterator[Callable[[Roads], None]]:
    parts: list[Roads] = []  # the file lists all nodes first
    yield parts.append
    tables, is_typed = _tables(joined(parts)), target.name.lower().endswith(TYPED)
    with staged(target) as file:
        _write(tables if is_typed else _for_osmnx(tables), file, is_typed=is_typed)
