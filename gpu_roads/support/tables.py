"""Writing tables of geometry, in the vector format that a suffix names."""

import json
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.support.crs import WGS84, is_on_earth, parse_crs, reproject, wrap_longitude
from gpu_roads.support.files import check_target, staged
from gpu_roads.support.vectors import PARQUET_SUFFIXES, without_sidecars

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".json": "GeoJSON", ".fgb": "FlatGeobuf", ".shp": "ESRI Shapefile"}
TABLE_SUFFIXES = (*_DRIVERS, *PARQUET_SUFFIXES)
METADATA_KEY = "gpu_roads"
# A Shapefile's column has ten letters at most.
_SHAPEFILE_NAMES = {"travel_time_s": "travel_s"}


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
    """Write whole layers. A GeoPackage gets all of them; the other formats hold one, and get the first."""
    with table_writer(target, crs, metadata) as append:
        append(layers)


@contextmanager
def table_writer(target: Path, crs: str | None, metadata: dict[str, Any]) -> Iterator[Callable[[list[Layer]], None]]:
    """Yield a function that appends rows to the layers, as `write_layers` has them. The file appears at the end."""
    with staged_table(target, crs) as file:
        writer = (_Parquet if target.suffix.lower() in PARQUET_SUFFIXES else _Ogr)(file, crs, metadata)
        yield writer.append
        writer.close()


def write_empty(file: Path, layers: list[Layer], crs: str | None, metadata: dict[str, Any]) -> None:
    """Write layers that have no rows, for the caller to fill."""
    _Ogr(file, crs, metadata).append(layers)


@contextmanager
def staged_table(target: Path, crs: str | None) -> Iterator[Path]:
    with staged(target) as file:
        yield file
    # These sidecars would be those of the file that this one replaced.
    target.with_name(target.name + ".aux.xml").unlink(missing_ok=True)
    if target.suffix.lower() == ".shp":
        for stale in (".qix", ".sbn", ".sbx", *([".prj"] if crs is None else [])):
            target.with_suffix(stale).unlink(missing_ok=True)


@contextmanager
def _ogr_errors() -> Iterator[None]:
    from pyogrio.errors import DataLayerError, DataSourceError, FeatureError, FieldError

    try:
        with warnings.catch_warnings(), without_sidecars():
            warnings.simplefilter("ignore")  # pixel coordinates have no CRS, on purpose
            yield
    except (DataSourceError, DataLayerError, FeatureError, FieldError) as error:
        raise OSError(str(error).rpartition("failed: ")[2][:200]) from None


class _Ogr:
    def __init__(self, file: Path, crs: str | None, metadata: dict[str, Any]) -> None:
        self.file, self.crs, self.driver = file, crs, _DRIVERS[file.suffix.lower()]
        # That driver writes its suffixes in lower case.
        self.written = file.with_suffix(".shp") if self.driver == "ESRI Shapefile" else file
        self.short_names = _SHAPEFILE_NAMES if self.driver == "ESRI Shapefile" else {}
        self.counts: dict[str, int] = {}
        self.first_longitude: float | None = None
        self.options: dict[str, Any] = {}
        if self.driver == "GeoJSON":
            members = json.dumps({METADATA_KEY: metadata})
            self.options["layer_options"] = {"COORDINATE_PRECISION": "9", "FOREIGN_MEMBERS_COLLECTION": members}
        elif self.driver == "ESRI Shapefile":
            file.with_name(file.name + ".metadata").write_text(json.dumps(metadata))
        else:
            place = "dataset_metadata" if self.driver == "GPKG" else "layer_metadata"
            self.options[place] = {METADATA_KEY: json.dumps(metadata)}

    def _in_degrees(self, xy: NDArray[Any]) -> NDArray[Any]:
        """Across the antimeridian longitudes run on past 180, or a road would circle the Earth."""
        degrees = reproject(xy, str(self.crs), WGS84)
        if self.first_longitude is None and len(xy):
            self.first_longitude = degrees[0, 0]
        return wrap_longitude(degrees, self.first_longitude or 0.0)

    def _write(self, layer: Layer, wkb: NDArray[Any], options: dict[str, Any]) -> None:
        import pyogrio.raw

        columns = layer.columns.values()
        pyogrio.raw.write(
            str(self.written),
            wkb,
            [np.ma.getdata(column) for column in columns],
            [self.short_names.get(name, name) for name in layer.columns],
            field_mask=[np.ma.getmaskarray(one) if np.ma.is_masked(one) else None for one in columns],
            **options,
        )

    def append(self, layers: list[Layer]) -> None:
        for layer in layers if self.driver == "GPKG" else layers[:1]:
            geometries, crs = layer.geometries, self.crs
            if self.driver == "GeoJSON" and is_on_earth(crs):
                geometries, crs = shapely.transform(geometries, self._in_degrees), WGS84
            is_new, wkb = layer.name not in self.counts, shapely.to_wkb(geometries)
            options = {
                "layer": self.written.stem if self.driver == "ESRI Shapefile" else layer.name,
                "driver": self.driver,
                "geometry_type": layer.geometry_type,
                "crs": crs,
                "append": not is_new,
                **(self.options if is_new else {}),
            }
            with _ogr_errors():
                self._write(layer, wkb, options)
            self.counts[layer.name] = self.counts.get(layer.name, 0) + len(geometries)

    def close(self) -> None:
        """Some drivers meet a full disk only as they close the file, and then report nothing."""
        import pyogrio

        for name, count in self.counts.items():
            with _ogr_errors():
                info = pyogrio.read_info(
                    self.written, name if self.driver == "GPKG" else None, force_feature_count=True
                )
            if info["features"] != count:
                raise OSError(f"only {info['features']} of {count} features arrived")
            if self.driver == "GPKG" and count and not info["capabilities"]["fast_spatial_filter"]:
                raise OSError("its spatial index did not arrive")
        self.written.rename(self.file)


class _Parquet:
    def __init__(self, file: Path, crs: str | None, metadata: dict[str, Any]) -> None:
        self.file, self.crs, self.metadata = file, crs, metadata
        self.writer: Any = None

    def append(self, layers: list[Layer]) -> None:
        import pyarrow
        import pyarrow.parquet

        layer = layers[0]
        arrays = {
            name: pyarrow.array(values, None if len(values) or values.dtype != object else pyarrow.string())
            for name, values in layer.columns.items()
        }
        table = pyarrow.table(arrays | {"geometry": pyarrow.array(shapely.to_wkb(layer.geometries), pyarrow.binary())})
        if self.writer is None:
            crs = self.crs and parse_crs(self.crs).to_json_dict()
            column = {"encoding": "WKB", "geometry_types": [layer.geometry_type], "crs": crs}
            geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
            notes = {"geo": json.dumps(geo), METADATA_KEY: json.dumps(self.metadata)}
            self.writer = pyarrow.parquet.ParquetWriter(self.file, table.schema.with_metadata(notes))
        self.writer.write_table(table)

    def close(self) -> None:
        self.writer.close()
