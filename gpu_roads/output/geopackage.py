"""Writing a network as a GeoPackage, from rows that workers encode.

GDAL makes the empty file. A worker puts its block's rows in a small database, and SQLite copies them from there, so
the one process that writes spends no Python on a road.
"""

import json
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from html import escape
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.network.pieces import Pieces
from gpu_roads.network.roads import Roads, chosen, node_columns, road_columns
from gpu_roads.output.rtree import Index, Level
from gpu_roads.output.style import add_styles
from gpu_roads.support import record
from gpu_roads.support.tables import Layer, staged_table, write_file

# The starts of a geometry's blob (OGC 12-128, clause 2.1.3) and of its WKB, little-endian. A point needs no envelope.
_START, _WKB = [("magic", "S3"), ("flags", "u1"), ("srs_id", "<i4")], [("order", "u1"), ("type", "<u4")]
_POINT = np.dtype([*_START, *_WKB, ("xy", "<f8", 2)])
_LINE = np.dtype([*_START, ("envelope", "<f8", 4), *_WKB, ("points", "<u4")])
_Kinds = tuple[tuple[str, tuple[tuple[str, np.dtype[Any]], ...]], ...]  # of each layer's columns
_last_empty: dict[tuple[_Kinds, str | None], bytes] = {}


class _Rows(NamedTuple):
    """Of one layer, beside its table."""

    leaves: Level
    extent: NDArray[Any]  # the least and most x, and then y


class Encoded(NamedTuple):
    """Roads and nodes whose numbers count from 0."""

    database: bytes
    layers: dict[str, _Rows]


def _lines(roads: Roads, srs_id: int) -> tuple[list[bytes], NDArray[Any]]:
    starts, heads = roads.offsets[:-1], np.array([(b"GP", 3, srs_id, 0, 1, 2, 0)], _LINE).repeat(len(roads))
    boxes = np.stack([way.reduceat(roads.xy, starts) for way in (np.minimum, np.maximum)], axis=2).reshape(-1, 4)
    heads["envelope"], heads["points"] = boxes, np.diff(roads.offsets)
    points, cuts = roads.xy.astype("<f8").tobytes(), pairwise((16 * roads.offsets).tolist())
    return [head + points[a:b] for head, (a, b) in zip(_blobs(heads), cuts, strict=True)], boxes


def _points(roads: Roads, srs_id: int) -> tuple[list[bytes], NDArray[Any]]:
    points = np.array([(b"GP", 1, srs_id, 1, 1, 0)], _POINT).repeat(len(roads.node_xy))
    points["xy"] = roads.node_xy
    return _blobs(points), roads.node_xy.repeat(2, axis=1)


def _blobs(records: NDArray[Any]) -> list[bytes]:
    return list(records.view(f"V{records.itemsize}").tolist())


def _columns(roads: Roads) -> dict[str, dict[str, NDArray[Any]]]:
    return {"roads": road_columns(roads), "nodes": node_columns(roads)}


def _stage(database: sqlite3.Connection, schema: str, roads: Roads, srs_id: int) -> dict[str, _Rows]:
    """Put the rows of each layer that has any in the table `SCHEMA.new_LAYER`."""
    layers = {}
    for (name, columns), encode in zip(_columns(roads).items(), (_lines, _points), strict=True):
        if len(columns["id"]):
            (blobs, boxes), table = encode(roads, srs_id), f"{schema}.new_{name}"
            extent = np.where([True, False] * 2, boxes.min(axis=0), boxes.max(axis=0))
            layers[name] = rows = _Rows(Level.of(boxes), extent)
            values = zip(blobs, *(one.tolist() for one in (rows.leaves.node_of, *columns.values())), strict=True)
            database.execute(f"CREATE TABLE IF NOT EXISTS {table} (geom, leaf, {', '.join(columns)})")
            database.execute(f"DELETE FROM {table}")
            database.executemany(f"INSERT INTO {table} VALUES (?, ?{', ?' * len(columns)})", values)
    return layers


def _connect(path: Path | str) -> closing[sqlite3.Connection]:
    database = sqlite3.connect(path)
    # A file that fails is thrown away, and a whole one is flushed before it gets its name.
    database.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY")
    return closing(database)


def _encode(srs_id: int, roads: Roads) -> Encoded | None:
    """None if there is no room for temporary files, which leaves the work to the writer."""
    try:
        with tempfile.NamedTemporaryFile(prefix="gpu-roads-") as file:
            with _connect(file.name) as database, database:
                layers = _stage(database, "main", roads, srs_id)
            return Encoded(file.read(), layers)
    except (OSError, sqlite3.OperationalError):
        return None


class GeoPackage:
    """Takes the parts of a network in their order. `encode` may run in any process."""

    def __init__(self, database: sqlite3.Connection, scratch: Path, like: Roads) -> None:
        self._database, self._scratch, self._record = database, scratch, like.metadata
        self._names = {name: list(columns) for name, columns in _columns(like).items()}
        (self._srs_id,) = database.execute("SELECT srs_id FROM gpkg_geometry_columns").fetchone()
        self.encode = partial(_encode, self._srs_id)
        self._counts = dict.fromkeys(self._names, 0)
        self._extents: dict[str, list[NDArray[Any]]] = {name: [] for name in self._names}
        self._indexes = {name: Index(database, f"rtree_{name}_geom") for name in self._names}
        # They would index and count each row, and come back at the end.
        self._triggers = database.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name IN ('roads', 'nodes')"
        ).fetchall()
        for name, _ in self._triggers:
            database.execute(f'DROP TRIGGER "{name}"')

    def write(self, part: Roads, encoded: Encoded | None = None) -> None:
        """`encoded` holds the first of the part's roads and nodes, whose ends are among those nodes."""
        self._record = part.metadata
        if encoded is not None and encoded.layers:
            self._scratch.write_bytes(encoded.database)
            self._database.execute("ATTACH ? AS block", (bytes(self._scratch),))
            self._copy("block", encoded.layers, self._counts["nodes"])
            self._database.execute("DETACH block")
            self._scratch.unlink()
            roads, nodes = (
                len(encoded.layers[one].leaves.node_of) if one in encoded.layers else 0 for one in self._names
            )
            part = chosen(part, np.arange(roads, len(part)), slice(nodes, None))
        self._copy("temp", _stage(self._database, "temp", part, self._srs_id), 0)

    def _copy(self, schema: str, layers: dict[str, _Rows], first_node: int) -> None:
        with self._database as database:
            for name, rows in layers.items():
                first, index, source = self._counts[name], self._indexes[name], f"{schema}.new_{name}"
                added = {"id": first, "from_node": first_node, "to_node": first_node}
                values = ", ".join(f"{one} + {added[one]}" if one in added else one for one in self._names[name])
                database.execute(f"INSERT INTO main.{name} SELECT id + {first + 1}, geom, {values} FROM {source}")
                database.execute(
                    f"INSERT INTO {index.name}_rowid SELECT id + {first + 1}, leaf + {index.next_node} FROM {source}"
                )
                index.add(rows.leaves, first + 1)
                self._counts[name] += len(rows.leaves.node_of)
                self._extents[name].append(rows.extent)

    def settle(self, pieces: Pieces) -> None:
        """Most roads are of the longest piece and two-way, as they were written."""
        cut_off, oneway = np.flatnonzero(pieces.component), np.flatnonzero(pieces.oneway)
        with self._database as database:
            rows = zip(pieces.component[cut_off].tolist(), (cut_off + 1).tolist(), strict=True)
            database.executemany("UPDATE roads SET component = ? WHERE fid = ?", rows)
            database.execute("UPDATE roads SET oneway = 0 WHERE oneway")
            database.executemany("UPDATE roads SET oneway = 1 WHERE fid = ?", (oneway[:, None] + 1).tolist())

    def finish(self) -> None:
        with self._database as database:
            for name, count in self._counts.items():
                self._indexes[name].finish()
                database.execute("UPDATE gpkg_ogr_contents SET feature_count = ? WHERE table_name = ?", (count, name))
                if count:
                    low, high = (way(self._extents[name], axis=0).tolist() for way in (np.min, np.max))
                    database.execute(
                        "UPDATE gpkg_contents SET min_x = ?, min_y = ?, max_x = ?, max_y = ?, "
                        "last_change = strftime('%Y-%m-%dT%H:%M:%fZ', 'now') WHERE table_name = ?",
                        (*low[::2], *high[1::2], name),
                    )
            for _, statement in self._triggers:
                database.execute(statement)
            # GDAL keeps a file's metadata as one piece of XML, in which the record is still empty.
            empty, whole = (f'key="{record.KEY}">{escape(json.dumps(one), quote=False)}<' for one in ({}, self._record))
            database.execute("UPDATE gpkg_metadata SET metadata = replace(metadata, ?, ?)", (empty, whole))
            add_styles(database)


def _write_empty(file: Path, kinds: _Kinds, crs: str | None) -> None:
    """GDAL takes longer to make one than a chip takes to extract, so the last one is kept."""
    if (content := _last_empty.get((kinds, crs))) is not None:
        file.write_bytes(content)
        return
    layers = [
        Layer(name, geometry, np.empty(0, object), {key: np.empty(0, kind) for key, kind in columns})
        for (name, columns), geometry in zip(kinds, ("LineString", "Point"), strict=True)
    ]
    write_file(file, layers, crs, {})
    _last_empty.clear()
    _last_empty[kinds, crs] = file.read_bytes()


@contextmanager
def geopackage_writer(target: Path, like: Roads) -> Iterator[GeoPackage]:
    """The file has the CRS of `like` and the record of its last part, and appears at the end."""
    nothing = chosen(like, np.arange(0), slice(0))
    kinds = tuple(
        (name, tuple((key, one.dtype) for key, one in columns.items())) for name, columns in _columns(nothing).items()
    )
    with staged_table(target, like.crs) as file:
        _write_empty(file, kinds, like.crs)
        try:
            with _connect(file) as database:
                yield (writer := GeoPackage(database, file.with_name(file.name + "-block"), nothing))
                writer.finish()
        except sqlite3.DatabaseError as error:
            raise OSError(str(error)) from None


def write_with_attributes(target: Path, network: Roads) -> None:
    """GDAL writes a map's own columns, whose names and types may be any."""
    roads, nodes = _columns(network).values()
    layers = [
        Layer("roads", "LineString", network.geometries(), roads),
        Layer("nodes", "Point", shapely.points(network.node_xy), nodes),
    ]
    with staged_table(target, network.crs) as file:
        write_file(file, layers, network.crs, network.metadata)
        try:
            with _connect(file) as database, database:
                add_styles(database)
        except sqlite3.DatabaseError as error:
            raise OSError(str(error)) from None
