"""An old map with its additions."""

import os
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.config import MapOptions
from gpu_roads.errors import InputError
from gpu_roads.maps.conversion import as_network
from gpu_roads.maps.reading import RoadMap, connected
from gpu_roads.maps.updating.additions import ALONG, JOINT
from gpu_roads.maps.updating.old_map import OldMap
from gpu_roads.network.forming import smoothing
from gpu_roads.network.graph import Graph
from gpu_roads.network.highways import HIGHWAYS
from gpu_roads.network.lines import Flags, Floats, Lines, line_numbers
from gpu_roads.output.formats import NETWORK_SUFFIXES, write_network
from gpu_roads.output.style import add_styles, status_style
from gpu_roads.output.updates import osm
from gpu_roads.support.tables import TABLE_SUFFIXES, Layer, check_output, staged_table, write_file
from gpu_roads.support.vectors.features import Columns, cells_of, column_of
from gpu_roads.support.vectors.geodata import as_geodataframe
from gpu_roads.support.version import __version__

UPDATE_VERSION = 1
OSM_OUTPUTS = (".osc", ".osm", ".pbf")
KEPT, ADDED, CONTRADICTED = "kept", "added", "contradicted"
_SIMPLIFY_M = 0.2


def check_update_output(
    path: str | os.PathLike[str], old_file: str | None, *, overwrite: bool, inputs: Iterable[object]
) -> Path:
    target = check_output(path, overwrite=overwrite, inputs=inputs, suffixes=(*NETWORK_SUFFIXES, ".osc"))
    if target.suffix.lower() == ".osc" and not osm.is_osm(old_file):
        raise InputError(f"{target}: refers to OpenStreetMap's nodes, so the old map must be an .osm or .osm.pbf file")
    return target


def _with_nulls(values: NDArray[Any], count: int) -> NDArray[Any]:
    if values.dtype == object:
        return np.concatenate([np.ma.filled(values, None), np.full(count, None)])
    return np.asanyarray(np.ma.concatenate([values, np.ma.masked_array(np.zeros(count, values.dtype), True)]))


def _columns(
    old: RoadMap, status: NDArray[Any], classes: NDArray[Any], confidence: NDArray[Any]
) -> tuple[Columns, str]:
    """The old map's columns and ours, and the name of that with the status."""
    columns = {name: _with_nulls(values, len(classes)) for name, values in old.columns.items()}
    for name in [one for one in columns if one.lower() in ("fid", "geom", "geometry", "bbox")]:
        columns[f"old_{name}"] = columns.pop(name)
    known = {name.lower(): name for name in columns}

    def free(name: str) -> str:
        return free(f"update_{name}") if name in known else name

    for name, values, kinds in ((old.tags.class_column or "highway", classes, "O"), ("confidence", confidence, "f")):
        if name not in known or columns[known[name]].dtype.kind not in kinds:
            columns[free(name)] = column_of([*[None] * len(old), *values.tolist()])
        else:
            columns[known[name]][len(old) :] = values
    return columns | {free("status"): status}, free("status")


def _with_joints(old: OldMap, added: Graph) -> tuple[NDArray[Any], Floats, list[osm.Joint]]:
    """The old ways with a vertex at each joint, the vertices of `added` in the map's CRS, and the joints.

    A joint is placed on its way in the map's own coordinates, so that the way keeps its course exactly.
    """
    geometries, is_joint = old.whole.geometries.copy(), added.marks[JOINT] >= 0
    ways, xy = Lines.of_geometries(geometries[old.rows]), old.frame.out_of(added.xy, old.whole.crs)
    places = np.column_stack([added.marks[JOINT], added.marks[ALONG]])[is_joint]
    places, joint = np.unique(places, axis=0, return_inverse=True)
    vertex, along, way = places[:, 0].astype(np.int64), places[:, 1], line_numbers(ways.offsets)
    before, after, is_new = ways.xy[vertex], ways.xy[vertex + (along > 0)], along > 0
    on_way, at = before + along[:, None] * (after - before), vertex[is_new] + 1
    xy[is_joint] = on_way[joint.ravel()]
    points, line = np.insert(ways.xy, at, on_way[is_new], axis=0), np.insert(way, at, way[at])
    geometries[old.rows] = shapely.linestrings(points, indices=line)
    rows = zip(old.rows[way[vertex]].tolist(), before.tolist(), after.tolist(), on_way.tolist(), strict=True)
    return geometries, xy, [osm.Joint(row, *map(tuple, points)) for row, *points in rows]


def _best_first(added: Graph, xy: Floats) -> list[NDArray[Any]]:
    """The lines of the added roads, and their classes, confidences and lengths."""
    chains = added.chains
    confidence = chains.mean(added.confidence).round(3)
    middle = chains.steps[(chains.offsets[:-1] + chains.offsets[1:] - 2) // 2 - np.arange(len(chains))]
    lines, order = (
        shapely.linestrings(xy[chains.vertices], indices=chains.of_place),
        np.lexsort((-chains.lengths, -confidence)),
    )
    return [
        one[order]
        for one in (lines, HIGHWAYS[added.attributes["highway"][middle]], confidence, chains.lengths.round(3))
    ]


@dataclass(frozen=True, eq=False, repr=False)
class UpdatedMap:
    """What `update` returns, in the old map's CRS.

    `geometries` is an array of LineStrings: the old ways, and then the added roads, best first. `columns` has the old
    map's columns, `confidence` and `status`. `status` is also an array of its own: kept, added or contradicted.

    Example:
        >>> updated = gpu_roads.update("scene.tif", "old.osm.pbf")
        >>> updated.geometries[updated.status == "added"]
    """

    geometries: NDArray[Any]
    columns: Columns
    crs: str | None
    status: NDArray[Any]
    highway: NDArray[Any]  # of the added roads, as are the next two
    confidence: NDArray[Any]
    length_m: NDArray[Any]
    _about: dict[str, Any]
    _status_column: str
    _old: RoadMap
    _joints: list[osm.Joint]
    _old_file: str | None
    _inputs: tuple[str, ...]

    @classmethod
    def of(
        cls,
        old: OldMap,
        added: Graph,
        is_contradicted: Flags,
        about: dict[str, Any],
        file: str | None,
        inputs: tuple[str, ...],
    ) -> "UpdatedMap":
        whole, geometries, joints = old.whole, old.whole.geometries, list[osm.Joint]()
        lines, classes, confidence, length = np.empty(0, object), HIGHWAYS[:0], np.zeros(0), np.zeros(0)
        if len(added):
            added = smoothing.simplify(added, _SIMPLIFY_M)
            geometries, xy, joints = _with_joints(old, added)
            lines, classes, confidence, length = _best_first(added, xy)
        status = np.array([KEPT] * len(whole) + [ADDED] * len(lines), object)
        status[old.rows[is_contradicted]] = CONTRADICTED
        columns, status_column = _columns(whole, status, classes, confidence)
        geometries = np.concatenate([geometries, lines])
        return cls(
            geometries,
            columns,
            whole.crs,
            status,
            classes,
            confidence,
            length,
            about,
            status_column,
            whole,
            joints,
            file,
            inputs,
        )

    def __repr__(self) -> str:
        return "<UpdatedMap: {added} roads of {added_km:.2f} km added, {contradicted} contradicted>".format(
            **self.to_dict()
        )

    def to_dict(self) -> dict[str, Any]:
        """The figures that `--json` prints."""
        counts = {name: int(np.count_nonzero(self.status == name)) for name in (KEPT, ADDED, CONTRADICTED)}
        return counts | {"added_km": round(float(self.length_m.sum()) / 1000, 3), **self._about}

    def to_geopandas(self) -> Any:
        """Return a GeoDataFrame with a row for each way."""
        return as_geodataframe(self.geometries, self.columns, self.crs)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole map in the format that the suffix names, or for `.osc` only the changes."""
        target = check_update_output(path, self._old_file, overwrite=overwrite, inputs=self._inputs)
        suffix, record = (
            target.suffix.lower(),
            {"format_version": UPDATE_VERSION, "version": __version__, "update": self.to_dict()},
        )
        if suffix in OSM_OUTPUTS and self._old_file is not None and osm.is_osm(self._old_file):
            roads = map(osm.NewRoad, self.geometries[len(self._old) :], self.highway, self.confidence.tolist())
            way_ids = cells_of(self._old.columns["osm_id"])
            joints = [one._replace(way=int(way_ids[one.way])) for one in self._joints]
            osm.write_update(target, self._old_file, list(roads), joints)
        elif self._old.is_partial:
            raise InputError(
                f"{target}: only a part of {self._old.name} was read; run the update again with this output"
            )
        elif suffix in TABLE_SUFFIXES:
            with staged_table(target, self.crs) as file:
                write_file(file, [Layer("roads", "LineString", self.geometries, self.columns)], self.crs, record)
                if suffix == ".gpkg":
                    with closing(sqlite3.connect(file)) as database, database:
                        add_styles(database, {"roads": status_style(self._status_column)})
        else:
            network = as_network(
                connected(RoadMap(self.geometries, self.columns, self.crs, self._old.name), MapOptions())
            )
            write_network(network, target, overwrite=overwrite, inputs=self._inputs)
