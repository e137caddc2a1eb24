"""Reading features from any source, by the reader that its kind needs."""

import logging
import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.support import record, textfile
from gpu_roads.support.crs import placed_by_name
from gpu_roads.support.location import Location, suffix_of
from gpu_roads.support.vectors import delimited, geodata, graphml, ogr, osm, packed, parquet
from gpu_roads.support.vectors.features import JSON_SUFFIXES, LINES, Features, Window, joined

VECTOR_SUFFIXES = frozenset(
    {".gpkg", ".fgb", ".shp", ".gdb", ".tab", ".kml", ".kmz", ".gpx", ".graphml"}
    | {*JSON_SUFFIXES, ".geojsonl", ".geojsons", ".geojsonseq", *parquet.PARQUET_SUFFIXES, *osm.SUFFIXES}
)
# Beside other files, these are mostly their metadata.
_DOUBTFUL_SUFFIXES = frozenset({".json", ".gml", *delimited.SUFFIXES})
_ALL_SUFFIXES = VECTOR_SUFFIXES | _DOUBTFUL_SUFFIXES
_NAMES = ("points", "lines", "polygons")  # by dimension
_PACKED_GROWTH = 5

logger = logging.getLogger(__name__)


def is_vector_file(path: str) -> bool:
    """Whether a name, which may be FILE:LAYER or a URL, is that of vectors and not of a raster."""
    location = Location.of(path)
    if location.suffix == ".zip" and zipfile.is_zipfile(location.path):
        holds = [packed.members_of(location.path, one) for one in (_ALL_SUFFIXES, frozenset({".tif", ".tiff", ".jp2"}))]
        return bool(holds[0]) and not holds[1]
    suffix = suffix_of(Path(location.path).stem) if location.suffix in packed.SUFFIXES else location.suffix
    return location.is_inline or suffix.partition(":")[0] in _ALL_SUFFIXES


def is_large(source: Any) -> bool:
    """Whether only a window of it is read. Of a smaller file, we can tell what lies beyond."""
    if not isinstance(source, str | os.PathLike | Location):
        return False
    location = Location.of(source)
    files = [one for file in map(Path, location.files) for one in (file.iterdir() if file.is_dir() else [file])]
    growth = _PACKED_GROWTH if location.suffix in (*packed.SUFFIXES, ".pbf", *parquet.PARQUET_SUFFIXES) else 1
    return growth * sum(file.stat().st_size for file in files if file.is_file()) > textfile.LARGE_BYTES


def _read_file(location: Location, dimensions: tuple[int, ...], within: Window | None, attributes: bool) -> Features:
    suffix, is_local = location.suffix, location.path == location.file
    if within is not None and within.crs is not None and is_local and not is_large(location):
        within = None
    if suffix in parquet.PARQUET_SUFFIXES:
        return parquet.read(location, within)
    if suffix in delimited.SUFFIXES and is_local:
        return delimited.one_scene(delimited.read(location, within), location)
    if suffix == ".graphml":
        return graphml.read(location)
    if suffix in osm.SUFFIXES and LINES in dimensions and location.layer in (None, "lines"):
        found = osm.read(location, within)
    else:
        found = ogr.read(location, dimensions, within, None if attributes else [])
    if not is_local or suffix in (".gpkg", ".fgb"):
        return found
    if suffix in JSON_SUFFIXES:
        return replace(found, record=record.in_geojson(location.path))
    sidecar = record.sidecar_of(Path(location.path))
    return replace(found, record=record.parsed(sidecar.read_bytes())) if sidecar.is_file() else found


@contextmanager
def local_files(location: Location, *, for_roads: bool) -> Iterator[list[Location]]:
    """The vector files of a location, downloaded and unpacked where they need to be."""
    with ExitStack() as stack:
        is_one_file = location.suffix in {*_ALL_SUFFIXES, *packed.SUFFIXES} - {".shp", ".gdb", ".tab"}
        if location.path.startswith(("http://", "https://")) and is_one_file:
            location = stack.enter_context(packed.downloaded(location))
        files = [location]
        if location.suffix in packed.SUFFIXES and location.path == location.file:
            suffixes = VECTOR_SUFFIXES - _DOUBTFUL_SUFFIXES, _DOUBTFUL_SUFFIXES
            files = stack.enter_context(packed.unpacked(location, *suffixes, for_roads=for_roads))
        yield files


def _read(source: Any, dimensions: tuple[int, ...], within: Window | None, attributes: bool) -> Features:
    if isinstance(source, Features):
        return source
    if not isinstance(source, str | os.PathLike):
        return geodata.read(source)
    location = Location.of(source)
    if location.is_inline:
        return geodata.read(location.path)
    location.require_regular()
    if location.file is None and not location.is_remote and not location.path.startswith("/vsi"):
        raise InputError(f"{location.name}: no such file; check the path")
    with local_files(location, for_roads=min(dimensions) == LINES) as files:
        return joined([_read_file(file, dimensions, within, attributes) for file in files])


def read_features(
    source: Any, *dimensions: int, attributes: bool = False, may_be_empty: bool = False, within: Window | None = None
) -> Features:
    """The single-part, flat, non-empty geometries of the given dimensions.

    `source` is a path, which may end in `:LAYER,LAYER`, a URL, or geometry in Python.
    """
    found = _read(source, dimensions, within, attributes)
    name, crs = found.name, found.crs
    if crs is not None and crs.startswith(("LOCAL_CS", "ENGCRS")) and (known := placed_by_name(crs)):
        logger.info("%s: its CRS is only a name, and is taken as the known one of that name", name)
        crs = known
    parts, rows = shapely.force_2d(found.geometries), np.arange(len(found))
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
    if not keep.any() and (drawn.any() or not (may_be_empty or found.is_partial)):
        wanted = " or ".join(_NAMES[dimension] for dimension in dimensions)
        raise InputError(f"{name}: holds no {wanted}; give a vector file with {wanted}")
    if not np.isfinite(shapely.get_coordinates(parts[keep])).all():
        raise InputError(f"{name}: has coordinates that are not numbers; mend or remove those features")
    return replace(found.where(rows[keep]), geometries=parts[keep], crs=crs)
