"""Reading a user's points, lines and polygons from any vector file."""

import json
import logging
import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.support import geojson, osm, record, remote
from gpu_roads.support.crs import WGS84, is_geographic, placed_by_name
from gpu_roads.support.location import Location
from gpu_roads.support.record import Record

PARQUET_SUFFIXES = (".parquet", ".geoparquet")
VECTOR_SUFFIXES = frozenset({".gpkg", ".geojson", ".json", ".fgb", ".shp", *PARQUET_SUFFIXES, ".osm", ".pbf", ".kml"})
Bounds = tuple[float, float, float, float]  # the least x and y, then the greatest
POINTS, LINES, POLYGONS = 0, 1, 2
_JSON_SUFFIXES = (".geojson", ".json")
_NAMES = {POINTS: "points", LINES: "lines", POLYGONS: "polygons"}
_LAYER_WORDS = {POINTS: "Point", LINES: "Line", POLYGONS: "Polygon"}

_options_lock = threading.RLock()
logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Features:
    """Single-part, flat, non-empty geometries, and their attributes by column."""

    geometries: NDArray[Any]
    columns: dict[str, NDArray[Any]]
    crs: str | None
    name: str
    record: Record = field(default_factory=dict)  # of a file that we wrote, where it was asked for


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


@contextmanager
def _at_hand(location: Location) -> Iterator[Location]:
    """Download a URL of one file. pyogrio would hold Python's lock while it waits, so that Ctrl-C does nothing."""
    if not location.path.startswith(("http://", "https://")) or location.suffix not in VECTOR_SUFFIXES - {".shp"}:
        yield location
        return
    with tempfile.TemporaryDirectory(prefix="gpu-roads-") as folder:
        (file := Path(folder, f"map{location.suffix}")).write_bytes(remote.fetch(location.path))
        yield Location(str(file), str(file), shown=location.shown)


def read_features(
    path: str | os.PathLike[str],
    *dimensions: int,
    attributes: bool = False,
    may_be_empty: bool = False,
    within: Bounds | None = None,
    with_record: bool = False,
) -> Features:
    """Read the geometries of the given dimensions. `FILE:LAYER` names a layer too.

    Those outside the box `within`, which is in the file's CRS, may be left out.
    """
    location = Location.of(path)
    name = location.name
    location.require_regular()
    if location.file is None and not location.is_remote and not location.path.startswith("/vsi"):
        raise InputError(f"{name}: no such file; check the path")
    with _at_hand(location) as local:
        if local.suffix in PARQUET_SUFFIXES:
            wkb, columns, crs, own = _read_parquet(local)
        elif local.suffix in osm.SUFFIXES and LINES in dimensions and local.layer in (None, "lines"):
            (wkb, columns), crs, own = osm.read_roads(local), WGS84, _record_of(local, None)
        else:
            wkb, columns, crs, own = _read_ogr(local, dimensions, attributes, within, with_record)
    if crs is not None and crs.startswith(("LOCAL_CS", "ENGCRS")) and (known := placed_by_name(crs)):
        logger.info("%s: its CRS is only a name, and is taken as the known one of that name", name)
        crs = known
    parts, rows = shapely.force_2d(shapely.from_wkb(wkb, on_invalid="ignore")), np.arange(len(wkb))
    if len(lost := np.flatnonzero(shapely.is_missing(parts))):
        if len(lost) == len(parts):
            raise InputError(
                f"{name}: none of its {len(lost)} features has a readable geometry; mend their coordinates"
            )
        logger.warning(
            "%s: left out %d features with no readable geometry, from number %d on", name, len(lost), lost[0] + 1
        )
    while (shapely.get_type_id(parts) > 3).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        rows = rows[index]
    drawn = ~shapely.is_missing(parts) & ~shapely.is_empty(parts)
    keep = drawn & np.isin(shapely.get_dimensions(parts), dimensions)
    if not keep.any() and (drawn.any() or not may_be_empty):
        wanted = " or ".join(_NAMES[dimension] for dimension in dimensions)
        raise InputError(f"{name}: holds no {wanted}; give a vector file with {wanted}")
    if not np.isfinite(shapely.get_coordinates(parts[keep])).all():
        raise InputError(f"{name}: has coordinates that are not numbers; mend or remove those features")
    return Features(parts[keep], {key: values[rows[keep]] for key, values in columns.items()}, crs, name, own)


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


def is_vector_file(path: str) -> bool:
    """Whether a name, which may be FILE:LAYER or a URL, has the suffix of a vector format."""
    return Location.of(path).suffix.partition(":")[0] in VECTOR_SUFFIXES


def are_no_degrees(features: Features, crs: str | None) -> bool:
    """Whether coordinates are too large for the degrees of `crs`. GeoJSON claims degrees whatever it holds."""
    if crs is None or not is_geographic(crs):
        return False
    return bool((np.abs(shapely.get_coordinates(features.geometries)) > (540, 90)).any())


def require_degrees(features: Features, crs: str | None) -> None:
    if not are_no_degrees(features, crs):
        return
    if Path(features.name).suffix.lower() in _JSON_SUFFIXES:
        raise InputError(
            f"{features.name}: its coordinates are not the degrees that GeoJSON has by default, and it has no usable "
            "`crs` member; add one, or save it in longitude and latitude or as a GeoPackage"
        )
    raise InputError(f"{features.name}: its coordinates are not the degrees that its CRS says; set its true CRS")


def _record_in(info: dict[str, Any]) -> Record:
    return record.parsed(((info["dataset_metadata"] or {}) | (info["layer_metadata"] or {})).get(record.KEY))


def _record_of(location: Location, layer: str | None) -> Record:
    import pyogrio

    if location.suffix in (".gpkg", ".fgb"):
        return _record_in(pyogrio.read_info(location.for_gdal, layer))
    if location.path != location.file:
        return {}
    if location.suffix in _JSON_SUFFIXES:
        return record.in_geojson(location.path)
    sidecar = record.sidecar_of(Path(location.path))
    return record.parsed(sidecar.read_bytes()) if sidecar.is_file() else {}


def _read_ogr(
    location: Location, dimensions: tuple[int, ...], attributes: bool, within: Bounds | None, with_record: bool
) -> tuple[Any, Any, Any, Record]:
    import pyogrio
    import pyogrio.raw
    from pyogrio.errors import DataLayerError, DataSourceError, FeatureError, FieldError, GeometryError

    file, suffix = location.shown, location.suffix
    is_json_file = suffix in _JSON_SUFFIXES and os.path.isfile(location.path)
    source = geojson.mended(location) if is_json_file else location.for_gdal
    # Without HEAD, the first request is one whose status GDAL reports.
    options = remote.http_settings() | {"CPL_VSIL_CURL_USE_HEAD": False} if location.is_remote else {}
    remarks: list[Any] = []  # GDAL's, on measures, ids, styles and retries
    try:
        with (
            without_sidecars(),
            _gdal_options(options),
            remote.watched(location.path, pyogrio._io) as exchange,
            warnings.catch_warnings(record=True) as remarks,
        ):
            warnings.simplefilter("always")
            layer = location.layer or _choose_layer(location, pyogrio.list_layers(source), dimensions)
            meta, _, wkb, values = pyogrio.raw.read(
                source, layer=layer, columns=None if attributes else [], bbox=within
            )
            own = _record_of(location, layer) if with_record else {}
    except UnicodeError:
        raise InputError(f"{file}: its text is in another encoding than it claims; save the file as UTF-8") from None
    except (DataSourceError, DataLayerError, FeatureError, FieldError, GeometryError) as error:
        if status := remote.status_in(" ".join([*(str(one.message) for one in remarks), str(error)])):
            raise remote.status_error(file, status) from None
        cause = exchange.without_secrets(str(error)).split(";")[0].rstrip(".")
        way_out = "check the address and the server" if location.is_remote else "give a GeoPackage, GeoJSON or the like"
        raise InputError(f"{file}: cannot be read as vectors ({cause}); {way_out}") from None
    if wkb is None:
        raise InputError(f"{file}: has no geometry; give a GeoPackage, GeoJSON or the like")
    return wkb, dict(zip(meta["fields"], values, strict=True)), meta["crs"], own


def _choose_layer(location: Location, layers: NDArray[Any], dimensions: tuple[int, ...]) -> str | None:
    file, words = location.shown, [_LAYER_WORDS[dimension] for dimension in dimensions] + ["Unknown"]
    fitting = [name for name, kind in layers if kind and any(word in kind for word in words)]
    if len(layers) <= 1 or not fitting:
        return None
    if dimensions == (LINES,) and "roads" in fitting:
        return "roads"
    if len(fitting) > 1:
        raise InputError(f"{file}: has several layers that fit ({', '.join(fitting)}); name one as {file}:{fitting[0]}")
    return str(fitting[0])


def _read_parquet(location: Location) -> tuple[Any, Any, Any, Record]:
    file = location.shown
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{file}: GeoParquet needs PyArrow; install gpu-roads[geo]") from None
    try:
        if os.path.isfile(location.path):
            with open(location.path, "rb") as stream:  # PyArrow takes a name with a colon for a URL
                table = pyarrow.parquet.read_table(stream)
        else:
            table = pyarrow.parquet.read_table(location.path)
        geo = json.loads(table.schema.metadata[b"geo"])
        column = geo["columns"][geo["primary_column"]]
    except (pyarrow.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{file}: is not GeoParquet ({error}); give a vector file") from None
    boxes = column.get("covering", {}).get("bbox", {}).get("xmin", ())[:1]
    columns = {name: table[name].to_numpy() for name in table.column_names if name not in boxes}
    crs, own = column.get("crs", "OGC:CRS84"), record.parsed(table.schema.metadata.get(record.KEY.encode()))
    return columns.pop(geo["primary_column"]), columns, json.dumps(crs) if isinstance(crs, dict) else crs, own
