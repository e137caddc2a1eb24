"""Writing a network in the format that a suffix names."""

import json
import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import shapely

from gpu_roads.network.roads import Roads, node_columns, road_columns
from gpu_roads.support.files import staged
from gpu_roads.support.tables import METADATA_KEY, TABLE_SUFFIXES, Layer, check_output, write_layers

NETWORK_SUFFIXES = (*TABLE_SUFFIXES, ".graphml")
PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg")


def write_network(network: Roads, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    target = check_output(
        path, overwrite=overwrite, inputs=network.metadata.get("scenes", ()), suffixes=NETWORK_SUFFIXES
    )
    if target.suffix.lower() == ".graphml":
        with staged(target) as file:
            _write_graphml(network, file)
        return
    roads = Layer("roads", "LineString", network.geometries(), road_columns(network))
    nodes = Layer("nodes", "Point", np.asarray(shapely.points(network.node_xy)), node_columns(network))
    write_layers(target, [roads, nodes], network.crs, network.metadata)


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
