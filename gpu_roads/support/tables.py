"""Writing tables of geometry, in the vector format that a suffix names."""

import json
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.support.crs import WGS84, is_on_earth, parse_crs, reproject, wrap_longitude
from gpu_roads.support.files import check_target, staged
from gpu_roads.support.vectors import PARQUET_SUFFIXES

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON", ".fgb": "FlatGeobuf", ".shp": "ESRI Shapefile"}
TABLE_SUFFIXES = (*_DRIVERS, *PARQUET_SUFFIXES)
METADATA_KEY = "gpu_roads"


class Layer(NamedTuple):
    name: str
    geometry_type: str
    geometries: NDArray[Any]
    columns: dict[str, NDArray[Any]]  # masked arrays hold nulls


def check_output(
    path: str | os.PathLike[str],
    *,
    overwrite: bool,
    inputs: Iterable[object] = (),
    suffixes: tuple[str, ...],
) -> Path:
    target = check_target(path, overwrite=overwrite, inputs=inputs)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: its suffix names no format for this output; use one of {', '.join(suffixes)}")
    if target.suffix.lower() in PARQUET_SUFFIXES:
        try:
            import pyarrow  # noqa: F401
        except ImportError:
            raise InputError(f"{target}: GeoParquet needs PyArrow; install gpu-roads[geo]") from None
    return target


def write_layers(target: Path, layers: list[Layer], crs: str | None, metadata: dict[str, Any]) -> None:
    """A GeoPackage gets all layers; the other formats hold one, and get the first."""
    suffix = target.suffix.lower()
    with staged(target) as file:
        if suffix in PARQUET_SUFFIXES:
            _write_parquet(file, layers[0], crs, metadata)
        else:
            for layer in layers if suffix == ".gpkg" else layers[:1]:
                _write_ogr(file, _DRIVERS[suffix], layer, crs, metadata)
    if suffix == ".shp":  # of the file that this one replaced
        for stale in (".qix", ".sbn", ".sbx", *([".prj"] if crs is None else [])):
            target.with_suffix(stale).unlink(missing_ok=True)


def _in_degrees(geometries: NDArray[Any], crs: str) -> NDArray[Any]:
    def project(xy: NDArray[Any]) -> NDArray[Any]:
        degrees = reproject(xy, crs, WGS84)
        # Across the antimeridian longitudes run on past 180, or a road would circle the Earth.
        return wrap_longitude(degrees, degrees[0, 0]) if len(xy) else xy

    return np.asarray(shapely.transform(geometries, project))


def _write_ogr(file: Path, driver: str, layer: Layer, crs: str | None, metadata: dict[str, Any]) -> None:
    import pyogrio.raw
    from pyogrio.errors import DataLayerError, DataSourceError, FeatureError, FieldError

    geometries, record = layer.geometries, json.dumps(metadata)
    options: dict[str, Any] = {}
    if driver == "GeoJSON":
        if crs is not None and is_on_earth(crs):
            geometries, crs = _in_degrees(geometries, crs), WGS84
        options["layer_options"] = {
            "COORDINATE_PRECISION": "9",
            "FOREIGN_MEMBERS_COLLECTION": json.dumps({METADATA_KEY: metadata}),
        }
    elif driver == "ESRI Shapefile":
        file.with_name(file.name + ".metadata").write_text(record)
    else:
        options["dataset_metadata" if driver == "GPKG" else "layer_metadata"] = {METADATA_KEY: record}
    masks = [np.ma.getmaskarray(column) if np.ma.is_masked(column) else None for column in layer.columns.values()]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pixel coordinates have no CRS, on purpose
            pyogrio.raw.write(
                str(file),
                shapely.to_wkb(geometries),
                [np.ma.getdata(column) for column in layer.columns.values()],
                list(layer.columns),
                field_mask=masks,
                layer=layer.name,
                driver=driver,
                geometry_type=layer.geometry_type,
                crs=crs,
                **options,
            )
            # Some drivers meet a full disk only as they close the file, and then report nothing.
            written = file.with_suffix(".shp") if driver == "ESRI Shapefile" else file
            count = pyogrio.read_info(
                written, layer=layer.name if driver == "GPKG" else None, force_feature_count=True
            )["features"]
            written.rename(file)
    except (DataSourceError, DataLayerError, FeatureError, FieldError) as error:
        raise OSError(str(error).rpartition("failed: ")[2][:200]) from None
    if count != len(geometries):
        raise OSError(f"only {count} of {len(geometries)} features arrived")


def _write_parquet(file: Path, layer: Layer, crs: str | None, metadata: dict[str, Any]) -> None:
    import pyarrow
    import pyarrow.parquet

    column = {"encoding": "WKB", "geometry_types": [layer.geometry_type], "crs": crs and parse_crs(crs).to_json_dict()}
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
    arrays = {name: pyarrow.array(values, None if len(values) or values.dtype != object else pyarrow.string())
              for name, values in layer.columns.items()}  # fmt: skip
    table = pyarrow.table(arrays | {"geometry": pyarrow.array(shapely.to_wkb(layer.geometries), pyarrow.binary())})
    pyarrow.parquet.write_table(
        table.replace_schema_metadata({"geo": json.dumps(geo), METADATA_KEY: json.dumps(metadata)}), file
    )
