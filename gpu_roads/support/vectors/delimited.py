"""Tables of text with a column of WKT or GeoJSON, as Microsoft and SpaceNet publish their roads."""

import csv
import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.support.crs import WGS84
from gpu_roads.support.location import Location
from gpu_roads.support.textfile import open_text
from gpu_roads.support.vectors.features import Features, Window, cells_of, columns_of, meet
from gpu_roads.support.vectors.layers import named_layers

SUFFIXES = (".csv", ".tsv")
_GEOMETRY = re.compile(r'\s*(?:(\{.*"coordinates")|(MULTI)?(POINT|LINESTRING|POLYGON)\s*(Z|M|ZM)?\s*(\(|EMPTY))', re.I)
_FIRST_ROWS, _ROWS_AT_ONCE, _MOST_CELL = 20, 20_000, 1 << 28
_IMAGE_ID = "ImageId"  # SpaceNet's column for the scene that a row belongs to


def _layout(location: Location, lines: list[str]) -> tuple[str, list[str] | None, int, int, bool]:
    """The delimiter, any header, the first line and the column with a geometry, and whether that is GeoJSON."""
    for delimiter in "\t;,":
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        for number, row in enumerate(rows):
            for place, cell in enumerate(row):
                if (found := _GEOMETRY.match(cell)) and cell.rstrip().endswith((")", "}", "EMPTY")):
                    # Titles and units may stand around the header, which names the most columns.
                    header = max(rows[:number], key=lambda row: sum(map(bool, row)), default=None)
                    return delimiter, header and [name.strip() for name in header], number, place, bool(found[1])
    raise InputError(f"{location.shown}: has no column of WKT or GeoJSON; add one, in quotes, or give a GeoPackage")


def _properties(cell: str) -> dict[str, Any]:
    try:
        return dict(json.loads(cell).get("properties") or {})
    except (ValueError, TypeError, AttributeError):
        return {}


def read(location: Location, within: Window | None) -> Features:
    csv.field_size_limit(_MOST_CELL)
    geometries, kept = [np.empty(0, object)], list[dict[str, Any]]()
    try:
        with open_text(location.path) as stream:
            first = [line for line in islice(stream, _FIRST_ROWS) if line.strip()]
            delimiter, header, start, place, is_json = _layout(location, first)
            lines = chain(first[start:], stream)
            rows: Iterator[list[str]] = filter(any, csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
            in_pixels = header is not None and place < len(header) and "pix" in header[place].lower()
            bounds = within.in_crs(WGS84) if within and is_json else None
            while batch := list(islice(rows, _ROWS_AT_ONCE)):
                cells = np.array([row[place] if place < len(row) else "" for row in batch], object)
                shapes = (shapely.from_geojson if is_json else shapely.from_wkt)(cells, on_invalid="ignore")
                wanted = (
                    np.arange(len(batch)) if bounds is None else np.flatnonzero(meet(shapely.bounds(shapes), bounds))
                )
                geometries.append(shapes[wanted])
                for row in map(batch.__getitem__, wanted):
                    names = header or [f"field_{number + 1}" for number in range(len(row))]
                    own = {name: cell for n, (name, cell) in enumerate(zip(names, row, strict=False)) if n != place}
                    kept.append(own | (_properties(row[place]) if is_json and place < len(row) else {}))
    except (csv.Error, UnicodeError) as error:
        raise InputError(f"{location.shown}: is no table of text ({error}); save it as CSV in UTF-8") from None
    return Features(
        *(np.concatenate(geometries), columns_of(kept), WGS84 if is_json else None, location.name),
        is_bare=not is_json and not in_pixels,
        in_pixels=in_pixels,
        is_partial=bounds is not None,
    )


def scenes_of(table: Features) -> dict[str, Features]:
    """The rows of each scene that a table names."""
    if _IMAGE_ID not in table.columns:
        return {}
    names, scene = np.unique(list(map(str, cells_of(table.columns[_IMAGE_ID]))), return_inverse=True)
    rows = np.split(np.argsort(scene, kind="stable"), np.cumsum(np.bincount(scene))[:-1])
    return {str(name): table.where(own) for name, own in zip(names, rows, strict=True)}


def one_scene(table: Features, location: Location) -> Features:
    """Scenes in pixels would lie on each other, so they stand for layers."""
    if not table.in_pixels or not (scenes := scenes_of(table)):
        return table
    if location.layer is None and len(scenes) > 1:
        file = location.shown
        raise InputError(f"{file}: holds the roads of {len(scenes)} scenes; name one as {file}:{next(iter(scenes))}")
    return table if location.layer is None else scenes[named_layers(location, list(scenes))[0]]
