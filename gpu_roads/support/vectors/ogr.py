"""The vector formats that GDAL reads."""

import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.support import record, remote
from gpu_roads.support.location import Location
from gpu_roads.support.record import Record
from gpu_roads.support.vectors import geojson
from gpu_roads.support.vectors.features import JSON_SUFFIXES, LINES, Bounds, Features, Window, column_of, joined
from gpu_roads.support.vectors.layers import OF_ROADS, likely_layer, named_layers

_LAYER_WORDS = ("Point", "Line", "Polygon")  # by dimension
_options_lock = threading.RLock()


@contextmanager
def _gdal_options(options: dict[str, Any]) -> Iterator[None]:
    import pyogrio

    with _options_lock:
        before = {key: pyogrio.get_gdal_config_option(key) for key in options}
        pyogrio.set_gdal_config_options(options)
        try:
            yield
        finally:
            pyogrio.set_gdal_config_options(before)


def without_sidecars() -> AbstractContextManager[None]:
    """Keep GDAL from writing a GeoPackage's metadata to an `.aux.xml` beside it, as it does on merely reading it."""
    return _gdal_options({"GDAL_PAM_ENABLED": False})


def _record_in(info: dict[str, Any]) -> Record:
    return record.parsed(((info["dataset_metadata"] or {}) | (info["layer_metadata"] or {})).get(record.KEY))


def describe_lines(path: Path) -> tuple[str | None, Bounds | None, Record]:
    """The CRS, extent and record of a network's GeoPackage, without reading its roads. An empty one has no extent."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with without_sidecars():
            info = pyogrio.read_info(Location.of(path).for_gdal, layer="roads")
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path}: cannot be read as a network ({error}); delete it, and it is made again") from None
    return info["crs"], info["total_bounds"] if info["features"] else None, _record_in(info)


def _layers(location: Location, source: Any, dimensions: tuple[int, ...]) -> list[str | None]:
    import pyogrio

    if location.suffix in JSON_SUFFIXES and location.layer is None:  # listing its one layer would scan the file
        return [None]
    layers = pyogrio.list_layers(source)
    if location.layer is not None:
        return [*named_layers(location, [str(name) for name, _ in layers])]

    def fitting(*wanted: int) -> list[str]:
        words = [_LAYER_WORDS[dimension] for dimension in wanted] + ["Unknown"]
        return [str(name) for name, kind in layers if kind and any(word in kind for word in words)]

    names, for_roads = fitting(*dimensions), min(dimensions) == LINES
    # Beside a layer of lines, one of polygons is the roads only if its name alone says so.
    if (
        for_roads
        and (lines := fitting(LINES))
        and (any(map(OF_ROADS.search, lines)) or not any(map(OF_ROADS.search, names)))
    ):
        names = lines
    return [likely_layer(location, names, for_roads=for_roads) if names else None]


def _column(values: NDArray[Any], dtype: str) -> NDArray[Any]:
    """pyogrio gives whole numbers and flags with nulls as floats, and lists and times as objects."""
    if values.dtype.kind == "f" and dtype.startswith(("int", "bool")):
        return np.ma.masked_array(np.nan_to_num(values).astype(dtype), np.isnan(values))
    is_text = values.dtype != object or set(map(type, values)) <= {str, type(None)}
    return values if is_text else column_of(values.tolist())


def _read_layer(location: Location, source: Any, layer: str | None, within: Window | None, **options: Any) -> Features:
    import pyogrio.raw

    # A window in the file's own CRS is one of many on that file, and needs neither its CRS nor its record.
    has_record = location.suffix in (".gpkg", ".fgb") and (within is None or within.crs is not None)
    info: dict[str, Any] = pyogrio.read_info(source, layer) if has_record or (within and within.crs) else {}
    bounds = within and within.in_crs(info.get("crs"))
    meta, _, wkb, values = pyogrio.raw.read(source, layer=layer, bbox=bounds, **options)
    if wkb is None:
        raise InputError(f"{location.shown}: has no geometry; give a GeoPackage, GeoJSON or the like")
    columns = {name: _column(*typed) for name, *typed in zip(meta["fields"], values, meta["dtypes"], strict=True)}
    geometries, own = shapely.from_wkb(wkb, on_invalid="ignore"), _record_in(info) if has_record else {}
    return Features(geometries, columns, meta["crs"], location.name, own, is_partial=bounds is not None)


def read(location: Location, dimensions: tuple[int, ...], within: Window | None, columns: list[str] | None) -> Features:
    """`columns` of None stands for all."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError, FeatureError, FieldError, GeometryError

    file, is_json_file = location.shown, location.suffix in JSON_SUFFIXES and os.path.isfile(location.path)
    # Without HEAD, the first request is one whose status GDAL reports.
    options = remote.http_settings() | {"CPL_VSIL_CURL_USE_HEAD": False} if location.is_remote else {}
    # GDAL would index an OpenStreetMap file in the working folder, and leave the schema of a GML file beside it.
    options |= {"CPL_TMPDIR": tempfile.gettempdir()}
    opening = {"WRITE_GFS": "NO", "DOWNLOAD_SCHEMA": "NO"} if location.suffix == ".gml" else {}
    remarks: list[Any] = []  # GDAL's, on measures, ids, styles and retries
    try:
        with (
            without_sidecars(),
            _gdal_options(options),
            remote.watched(location.path, pyogrio._io) as exchange,
            warnings.catch_warnings(record=True) as remarks,
        ):
            warnings.simplefilter("always")
            source = geojson.mended(location) if is_json_file else location.for_gdal
            layers = [location.layer] if opening else _layers(location, source, dimensions)
            return joined([_read_layer(location, source, one, within, columns=columns, **opening) for one in layers])
    except UnicodeError:
        raise InputError(f"{file}: its text is in another encoding than it claims; save the file as UTF-8") from None
    except (DataSourceError, DataLayerError, FeatureError, FieldError, GeometryError) as error:
        if status := remote.status_in(" ".join([*(str(one.message) for one in remarks), str(error)])):
            raise remote.status_error(file, status) from None
        cause = exchange.without_secrets(str(error)).split(";")[0].rstrip(".")
        way_out = "check the address and the server" if location.is_remote else "give a GeoPackage, GeoJSON or the like"
        raise InputError(f"{file}: cannot be read as vectors ({cause}); {way_out}") from None
