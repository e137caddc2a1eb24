"""Python's own geometry as a source: a GeoDataFrame, shapely geometries, or a bounding box."""

import json
import os
from typing import Any

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.support.extras import geo_package
from gpu_roads.support.location import Location
from gpu_roads.support.vectors.features import Columns, Features, cells_of, column_of

_NAME = "the geometry given"


def _box(sides: Any) -> Any:
    left, bottom, right, top = map(float, sides)
    if not (left < right and bottom < top):
        raise InputError(f"{left:g}, {bottom:g}, {right:g}, {top:g}: is no box; give west, south, east and north")
    return shapely.box(left, bottom, right, top)


def read(source: Any) -> Features:
    """`source` may also be the text from `as_text`."""
    if isinstance(source, str):
        try:
            stored = json.loads(source)
            geometries, crs = shapely.from_wkt(stored["wkt"]), stored["crs"]
            columns = {name: column_of(cells) for name, cells in stored["columns"].items()}
        except (ValueError, KeyError, TypeError, shapely.errors.ShapelyError):
            raise InputError(f"{_NAME}: is cut short or changed; give the geometry itself again") from None
        return Features(geometries, columns, crs, _NAME, is_bare=crs is None)
    if hasattr(source, "total_bounds"):  # GeoPandas
        table = source.drop(columns=source.geometry.name) if hasattr(source, "columns") else {}
        columns = {
            str(name): column_of(one.astype(object).where(one.notna(), None).tolist()) for name, one in table.items()
        }
        crs = source.crs and source.crs.to_wkt()
        return Features(np.array(source.geometry.array, object), columns, crs, "the GeoDataFrame", is_bare=crs is None)
    parts = list(source) if isinstance(source, list | tuple | np.ndarray) else [source]
    if len(parts) == 4 and all(isinstance(part, int | float | np.number) for part in parts):
        parts = [_box(parts)]
    if not all(isinstance(part, shapely.Geometry) for part in parts):
        raise InputError(
            f"the {type(source).__name__} given: is no map or area; give a path, a GeoDataFrame, shapely geometries "
            "or (west, south, east, north)"
        )
    return Features(np.array(parts, object), {}, None, _NAME, is_bare=True)


def as_text(source: Any) -> str:
    """A path as it is, and geometry as a text that stands for one, so that options and records can hold it.

    A box may be typed as `west,south,east,north`.
    """
    if isinstance(source, str | os.PathLike):
        text = os.fspath(source)
        try:
            source = [float(side) for side in text.strip("()[] ").split(",")]
        except ValueError:
            return text
        if len(source) != 4 or Location.of(text).file is not None:
            return text
    features = read(source)
    drawn = features.where(~shapely.is_missing(features.geometries))
    stored = {
        "wkt": shapely.to_wkt(drawn.geometries, rounding_precision=-1).tolist(),
        "crs": drawn.crs,
        "columns": {name: cells_of(values) for name, values in drawn.columns.items()},
    }
    return json.dumps(stored)


def as_geodataframe(geometries: Any, columns: Columns, crs: str | None) -> Any:
    geopandas, pandas = geo_package("geopandas"), geo_package("pandas")
    # pandas would make floats of whole numbers with nulls.
    own = {
        name: pandas.array(cells_of(one)) if np.ma.is_masked(one) else np.asarray(one) for name, one in columns.items()
    }
    return geopandas.GeoDataFrame(own, geometry=geometries, crs=crs)
