"""Writing a network in the format that a suffix names."""

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import shapely

from gpu_roads.network.roads import Roads, joined, node_columns, road_columns
from gpu_roads.output.geopackage import geopackage_writer
from gpu_roads.output.osm import OSM_SUFFIXES, osm_writer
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
    with network_writer(target, network) as writer:
        writer.write(network, None)


class Writer(NamedTuple):
    """`write` takes the parts of a network in their order.

    Where there is an `encode`, a worker may call it on a part's first roads and nodes, and `write` gets its result too.
    """

    write: Callable[[Roads, Any], None]
    encode: Callable[[Roads], Any] | None = None


@contextmanager
def network_writer(target: Path, like: Roads) -> Iterator[Writer]:
    """The network has the CRS and record of `like`."""
    suffix = target.suffix.lower()
    with ExitStack() as stack:
        with timing.timed("write"):
            if suffix == ".gpkg":
                package = stack.enter_context(geopackage_writer(target, like))
                writer = Writer(package.write, package.encode)
            else:
                others = {".graphml": _graphml_writer, **dict.fromkeys(OSM_SUFFIXES, _osm_writer)}
                add = stack.enter_context(others.get(suffix, _table_writer)(target, like))
                writer = Writer(lambda part, _: add(part))
        yield writer._replace(write=timing.timed("write")(writer.write))
        with timing.timed("write"):
            stack.close()


def _osm_writer(target: Path, like: Roads) -> AbstractContextManager[Callable[[Roads], None]]:
    return osm_writer(target, like.crs)


@contextmanager
def _table_writer(target: Path, like: Roads) -> Iterator[Callable[[Roads], None]]:
    # A FlatGeobuf sorts all its roads for its index.
    most_waiting = math.inf if target.suffix.lower() == ".fgb" else _ROADS_AT_ONCE
    waiting: list[Roads] = []
    written = waiting_count = 0
    with table_writer(target, like.crs, like.metadata) as append:

        def flush() -> None:
            nonlocal written, waiting_count
            part = joined(waiting)
            append([Layer("roads", "LineString", part.geometries(), road_columns(part, written))])
            written, waiting_count = written + len(part), 0
            waiting.clear()

        def write(part: Roads) -> None:
            nonlocal waiting_count
            if waiting_count >= most_waiting:
                flush()
            waiting.append(part)
            waiting_count += len(part)

        yield write
        flush()


@contextmanager
def _graphml_writer(target: Path, like: Roads) -> Iterator[Callable[[Roads], None]]:
    parts: list[Roads] = []  # the file lists all nodes first
    yield parts.append
    with staged(target) as file:
        _write_graphml(joined(parts), file)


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
