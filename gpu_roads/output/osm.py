"""A network as an OpenStreetMap file, which routing engines and editors read."""

import ctypes
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpu_roads.errors import InputError
from gpu_roads.network.lines import Floats, Indices
from gpu_roads.network.roads import Roads
from gpu_roads.output.osm_tags import tags_of
from gpu_roads.support import record
from gpu_roads.support.crs import WGS84, is_on_earth, reproject
from gpu_roads.support.files import require_room, staged
from gpu_roads.support.version import __version__

OSM_SUFFIXES = (".osm", ".pbf")
# libosmium can only discourage an upload. JOSM refuses one outright for the second word, which has the same length.
_DISCOURAGED, _FORBIDDEN = b'upload="false"', b'upload="never"'
MOST_WAY_NODES = 2000  # OpenStreetMap's limit


class _Writer:
    """Routers want all nodes before the first way, and both in the order of positive ids. So the ways wait."""

    def __init__(self, writer: Any, crs: str) -> None:
        self.writer, self.crs, self.next_id = writer, crs, 1
        self.node_ids: list[Indices] = []
        self.ways: list[tuple[Any, ...]] = []
        self.record: record.Record = {}

    def _add_nodes(self, xy: Floats) -> Indices:
        from osmium.osm.mutable import Node

        ids = self.next_id + np.arange(len(xy))
        self.next_id += len(xy)
        for number, place in zip(ids.tolist(), reproject(xy, self.crs, WGS84).tolist(), strict=True):
            longitude = (place[0] + 180) % 360 - 180
            self.writer.add_node(Node(id=number, version=1, location=(longitude, place[1])))
        return ids

    def add(self, part: Roads) -> None:
        self.record = part.metadata
        self.node_ids.append(self._add_nodes(part.node_xy))
        inner_counts = np.diff(part.offsets) - 2
        first_inner = self.next_id + np.cumsum(inner_counts) - inner_counts
        self._add_nodes(np.delete(part.xy, np.concatenate([part.offsets[:-1], part.offsets[1:] - 1]), axis=0))
        ends = np.column_stack([part.from_node, part.to_node, first_inner, inner_counts])
        self.ways.append((ends, tags_of(replace(part, xy=np.empty((0, 2))))))

    def finish(self) -> None:
        from osmium.osm.mutable import Way

        node_id = np.concatenate(self.node_ids)
        rows = (row for ends, tags in self.ways for row in zip(ends.tolist(), tags, strict=True))
        number, further = 0, list[tuple[list[int], dict[str, str]]]()
        for number, ((start, end, first, count), tags) in enumerate(rows, 1):
            nodes = [int(node_id[start]), *range(first, first + count), int(node_id[end])]
            self.writer.add_way(Way(id=number, version=1, nodes=nodes[:MOST_WAY_NODES], tags=tags))
            cuts = range(MOST_WAY_NODES - 1, len(nodes) - 1, MOST_WAY_NODES - 1)
            further += [(nodes[cut : cut + MOST_WAY_NODES], tags) for cut in cuts]
        for later, (nodes, tags) in enumerate(further, number + 1):
            self.writer.add_way(Way(id=later, version=1, nodes=nodes, tags=tags))


@contextmanager
def osm_file(target: Path, *, is_sorted: bool) -> Iterator[tuple[Any, Path]]:
    """Yield osmium's writer and its temporary file."""
    import osmium

    header, is_xml = osmium.io.Header(), target.suffix.lower() == ".osm"
    header.set("generator", f"gpu-roads {__version__}")
    header.set("xml_josm_upload", "false")
    if is_sorted:
        header.set("sorting", "Type_then_ID")
    with staged(target) as file:
        raw = None
        try:
            with (raw := osmium.SimpleWriter(osmium.io.File(str(file), "osm" if is_xml else "pbf"), header=header)):
                yield raw, file
        except RuntimeError as error:  # as which pyosmium raises all errors
            # A writer that has failed aborts the process when it is freed, so it never is. Its file stays open.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(raw))
            try:
                require_room(file)
            finally:
                os.truncate(file, 0)
            raise OSError(str(error)) from None
        if is_xml:
            with open(file, "rb+") as stream:
                stream.seek(stream.read(1024).index(_DISCOURAGED))
                stream.write(_FORBIDDEN)


@contextmanager
def osm_writer(target: Path, crs: str | None) -> Iterator[Callable[[Roads], None]]:
    """Yield a function that takes the parts of a network in their order.

    Road i becomes way i + 1. The rest of a road that is too long for one way comes after all of those.
    """
    if crs is None or not is_on_earth(crs):
        raise InputError(
            f"{target}: OpenStreetMap's formats hold longitudes and latitudes, and these roads have no georeference; "
            "georeference their scene, or write a .gpkg"
        )
    with osm_file(target, is_sorted=True) as (raw, file):
        writer = _Writer(raw, crs)
        yield writer.add
        writer.finish()
        record.sidecar_of(file).write_text(json.dumps(writer.record))
