"""Geometries with their attributes, and the window of a file that is wanted."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.support.crs import WGS84, is_geographic, is_on_earth, reproject
from gpu_roads.support.record import Record

Bounds = tuple[float, float, float, float]  # the least x and y, then the greatest
Columns = dict[str, NDArray[Any]]  # a null is None, NaN or masked
POINTS, LINES, POLYGONS = 0, 1, 2
JSON_SUFFIXES = (".geojson", ".json")
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?(e[-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class Features:
    """Geometries, and their attributes by column."""

    geometries: NDArray[Any]
    columns: Columns
    crs: str | None
    name: str
    record: Record = field(default_factory=dict)  # of a file that we wrote
    is_bare: bool = False  # from a source that has no place for a CRS, such as a shapely geometry
    in_pixels: bool = False  # whether its coordinates are an image's columns and rows
    is_partial: bool = False  # whether only a window of its file was read

    def __len__(self) -> int:
        return len(self.geometries)

    def where(self, rows: NDArray[Any]) -> Self:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, geometries=self.geometries[rows], columns=columns)

    def moved(self, move: Callable[[NDArray[Any]], NDArray[Any]]) -> Self:
        """With other coordinates, such as a frame's metres. `crs` stays the file's own."""
        return replace(self, geometries=np.asarray(shapely.transform(self.geometries, move)))


class Window(NamedTuple):
    """A box beyond which features may be left out. With no `crs` it is in the file's own."""

    bounds: Bounds
    crs: str | None = None

    def in_crs(self, crs: str | None) -> Bounds | None:
        """None where it cannot be placed, so that all is read."""
        if self.crs is None:
            return self.bounds
        if crs is None or not is_on_earth(crs):
            return None
        box = shapely.box(*self.bounds)
        xy = reproject(shapely.get_coordinates(shapely.segmentize(box, box.length / 256 or 1)), self.crs, crs)
        (left, bottom), (right, top) = xy.min(axis=0).tolist(), xy.max(axis=0).tolist()
        if is_geographic(crs) and (right - left > 180 or max(-left, right) > 180):  # across the antimeridian
            left, right = -360, 360
        return (left, bottom, right, top) if np.isfinite(xy).all() else None


def meet(boxes: NDArray[Any], bounds: Bounds) -> NDArray[np.bool_]:
    """Which of the `boxes` (n, 4) touch `bounds`."""
    return np.asarray(((boxes[:, :2] <= bounds[2:]) & (boxes[:, 2:] >= bounds[:2])).all(axis=1))


def cells_of(column: NDArray[Any]) -> list[Any]:
    """Python's values, with None for each kind of null."""
    return [None if cell != cell else cell for cell in column.tolist()]


def column_of(cells: Sequence[Any]) -> NDArray[Any]:
    """The narrowest column that holds Python's values. Nested and mixed ones become text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds in ({bool}, {int}, {float}, {int, float}) and all(abs(cell) < 2**63 for cell in cells if cell):
        is_null = [cell is None for cell in cells]
        values = np.array([False if cell is None else cell for cell in cells])
        return np.ma.masked_array(values, is_null) if any(is_null) else values
    return np.array([cell if cell is None or isinstance(cell, str) else _text_of(cell) for cell in cells], object)


def _text_of(value: Any) -> str:
    if isinstance(value, dict | list | tuple | np.ndarray):
        return json.dumps(value, ensure_ascii=False, default=lambda one: getattr(one, "tolist", one.__str__)())
    return str(value)


def columns_of(rows: Sequence[Mapping[str, Any]]) -> Columns:
    """Of rows from a text file. A column whose texts are all plain numbers holds numbers."""
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        cells = [None if (cell := row.get(name)) == "" else cell for row in rows]
        if all(cell is None or (isinstance(cell, str) and _NUMBER.fullmatch(cell)) for cell in cells):
            cells = [cell and json.loads(cell) for cell in cells]
        columns[name] = column_of(cells)
    return columns


def joined(parts: Sequence[Features]) -> Features:
    """Several layers as one, in the first one's CRS. It has the columns that any has."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if len({is_on_earth(part.crs) for part in parts}) > 1:
        raise InputError(f"{first.name}: only some of these layers have a CRS; set it for all, or name fewer")
    geometries = [
        shapely.transform(one.geometries, lambda xy, crs=one.crs: reproject(xy, crs, str(first.crs)))
        if is_on_earth(first.crs)
        else one.geometries
        for one in parts
    ]
    columns = {
        name: column_of([cell for one in parts for cell in cells_of(one.columns.get(name, np.full(len(one), None)))])
        for name in dict.fromkeys(name for part in parts for name in part.columns)
    }
    return replace(first, geometries=np.concatenate(geometries), columns=columns)


def likely_crs(features: Features, beside: str | None) -> str | None:
    """That of bare coordinates: degrees if they can be, and else the CRS of what they are used with."""
    if beside is not None and is_on_earth(beside) and not is_geographic(beside) and not are_no_degrees(features, WGS84):
        return WGS84
    return beside


def are_no_degrees(features: Features, crs: str | None) -> bool:
    """Whether coordinates are too large for the degrees of `crs`. GeoJSON claims degrees whatever it holds."""
    if crs is None or not is_geographic(crs):
        return False
    return bool((np.abs(shapely.get_coordinates(features.geometries)) > (540, 90)).any())


def require_degrees(features: Features, crs: str | None) -> None:
    if not are_no_degrees(features, crs):
        return
    if Path(features.name).suffix.lower() in JSON_SUFFIXES:
        raise InputError(
            f"{features.name}: its coordinates are not the degrees that GeoJSON has by default, and it has no usable "
            "`crs` member; add one, or save it in longitude and latitude or as a GeoPackage"
        )
    raise InputError(f"{features.name}: its coordinates are not the degrees that its CRS says; set its true CRS")
