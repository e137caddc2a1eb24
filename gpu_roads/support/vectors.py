"""Reading a user's points, lines and polygons from any vector file."""

import json
import logging
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError, redact
from gpu_roads.support.crs import is_geographic
from gpu_roads.support.textfile import encoding_of, read_text

PARQUET_SUFFIXES = (".parquet", ".geoparquet")
VECTOR_SUFFIXES = frozenset({".gpkg", ".geojson", ".json", ".fgb", ".shp", *PARQUET_SUFFIXES, ".osm", ".pbf", ".kml"})
Bounds = tuple[float, float, float, float]  # the least x and y, then the greatest
POINTS, LINES, POLYGONS = 0, 1, 2
_NAMES = {POINTS: "points", LINES: "lines", POLYGONS: "polygons"}
_LAYER_WORDS = {POINTS: "Point", LINES: "Line", POLYGONS: "Polygon"}
_NOT_ROADS = ("footway", "path", "steps", "cycleway", "bridleway", "corridor", "proposed", "construction", "platform")
_MAX_JSON_BYTES = 1 << 31

_options_lock = threading.RLock()
logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Features:
    """Single-part, flat, non-empty geometries, and their attributes by column."""

    geometries: NDArray[Any]
    columns: dict[str, NDArray[Any]]
    crs: str | None
    name: str


@contextmanager
def without_sidecars() -> Iterator[None]:
    """Keep GDAL from writing a GeoPackage's metadata to an `.aux.xml` beside it, as it does on merely reading it."""
    import pyogrio

    with _options_lock:
        before = pyogrio.get_gdal_config_option("GDAL_PAM_ENABLED")
        pyogrio.set_gdal_config_options({"GDAL_PAM_ENABLED": False})
        try:
            yield
        finally:
            pyogrio.set_gdal_config_options({"GDAL_PAM_ENABLED": before})


def read_features(
    path: str | os.PathLike[str],
    *dimensions: int,
    attributes: bool = False,
    may_be_empty: bool = False,
    within: Bounds | None = None,
) -> Features:
    """Read the geometries of the given dimensions. `FILE:LAYER` names a layer too.

    Those outside the box `within`, which is in the file's CRS, may be left out.
    """
    file, name = os.fspath(path), redact(os.fspath(path))
    layer = None
    if not os.path.exists(file) and os.path.isfile(file.rpartition(":")[0]):
        file, _, layer = file.rpartition(":")
    if not os.path.exists(file) and "://" not in file and not file.startswith("/vsi"):
        raise InputError(f"{name}: no such file; check the path")
    if file.lower().endswith(PARQUET_SUFFIXES):
        wkb, columns, crs = _read_parquet(file)
    else:
        wkb, columns, crs = _read_ogr(file, dimensions, layer, attributes, within)
    parts, rows = shapely.force_2d(shapely.from_wkb(wkb, on_invalid="ignore")), np.arange(len(wkb))
    if len(lost := np.flatnonzero(shapely.is_missing(parts))):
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
    return Features(parts[keep], {key: values[rows[keep]] for key, values in columns.items()}, crs, name)


def describe_lines(path: Path) -> tuple[str | None, Bounds | None]:
    """The CRS and the extent of a network's GeoPackage, without reading its roads. An empty one has no extent."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with without_sidecars():
            info = pyogrio.read_info(path, layer="roads")
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path}: cannot be read as a network ({error}); delete it, and it is made again") from None
    return info["crs"], info["total_bounds"] if info["features"] else None


def is_vector_file(path: str) -> bool:
    """Whether a name, which may be FILE:LAYER, has the suffix of a vector format."""
    return Path(path).suffix.lower().partition(":")[0] in VECTOR_SUFFIXES


def are_no_degrees(features: Features, crs: str | None) -> bool:
    """Whether coordinates are too large for the degrees of `crs`. GeoJSON claims degrees whatever it holds."""
    if crs is None or not is_geographic(crs):
        return False
    return bool((np.abs(shapely.get_coordinates(features.geometries)) > (540, 90)).any())


def require_degrees(features: Features, crs: str | None) -> None:
    if not are_no_degrees(features, crs):
        return
    if Path(features.name).suffix.lower() in (".geojson", ".json"):
        raise InputError(
            f"{features.name}: its coordinates are not the degrees that GeoJSON has by default, and it has no usable "
            "`crs` member; add one, or save it in longitude and latitude or as a GeoPackage"
        )
    raise InputError(f"{features.name}: its coordinates are not the degrees that its CRS says; set its true CRS")


def _read_ogr(
    file: str, dimensions: tuple[int, ...], layer: str | None, attributes: bool, within: Bounds | None
) -> tuple[Any, Any, Any]:
    import pyogrio
    import pyogrio.raw
    from pyogrio.errors import DataLayerError, DataSourceError, FeatureError, FieldError, GeometryError

    source: str | bytes = file
    suffix = Path(file).suffix.lower()
    is_json_file = suffix in (".geojson", ".json") and os.path.isfile(file)
    if is_json_file:
        with open(file, "rb") as stream:
            if encoding_of(stream.read(4)) != "utf-8-sig":
                source = read_text(file, max_bytes=_MAX_JSON_BYTES).encode()
    try:
        with warnings.catch_warnings(), without_sidecars():
            warnings.simplefilter("ignore")  # GDAL's remarks on measures, ids and styles
            layer = layer or _choose_layer(file, pyogrio.list_layers(source), dimensions)
            osm_roads = suffix in (".osm", ".pbf") and layer == "lines"
            meta, _, wkb, values = pyogrio.raw.read(
                source, layer=layer, columns=None if attributes or osm_roads else [], bbox=within
            )
    except UnicodeError:
        raise InputError(f"{file}: its text is in another encoding than it claims; save the file as UTF-8") from None
    except (DataSourceError, DataLayerError, FeatureError, FieldError, GeometryError) as error:
        if is_json_file:  # a code page's second bytes can look like JSON's own backslash
            read_text(file, max_bytes=_MAX_JSON_BYTES)
        cause = str(error).split(";")[0].rstrip(".")
        raise InputError(
            f"{file}: cannot be read as vectors ({cause}); give a GeoPackage, GeoJSON or the like"
        ) from None
    if wkb is None:
        raise InputError(f"{file}: has no geometry; give a GeoPackage, GeoJSON or the like")
    columns = dict(zip(meta["fields"], values, strict=True))
    if osm_roads:
        road = np.array([kind is not None and kind not in _NOT_ROADS for kind in columns["highway"]], bool)
        wkb, columns = wkb[road], {key: column[road] for key, column in columns.items()}
    return wkb, columns, meta["crs"]


def _choose_layer(file: str, layers: NDArray[Any], dimensions: tuple[int, ...]) -> str | None:
    words = [_LAYER_WORDS[dimension] for dimension in dimensions] + ["Unknown"]
    fitting = [name for name, kind in layers if kind and any(word in kind for word in words)]
    if len(layers) <= 1 or not fitting:
        return None
    if LINES in dimensions and file.lower().endswith((".osm", ".pbf")):
        return "lines"
    if dimensions == (LINES,) and "roads" in fitting:
        return "roads"
    if len(fitting) > 1:
        raise InputError(f"{file}: has several layers that fit ({', '.join(fitting)}); name one as {file}:{fitting[0]}")
    return str(fitting[0])


def _read_parquet(file: str) -> tuple[Any, Any, Any]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{file}: GeoParquet needs PyArrow; install gpu-roads[geo]") from None
    try:
        table = pyarrow.parquet.read_table(file)
        geo = json.loads(table.schema.metadata[b"geo"])
    except (pyarrow.ArrowException, OSError, KeyError, TypeError) as error:
        raise InputError(f"{file}: is not GeoParquet ({error}); give a vector file") from None
    columns = {name: table[name].to_numpy() for name in table.column_names}
    crs = geo["columns"][geo["primary_column"]].get("crs", "OGC:CRS84")
    return columns.pop(geo["primary_column"]), columns, json.dumps(crs) if isinstance(crs, dict) else crs
