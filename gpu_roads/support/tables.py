"""Writing tables of geometry, in the vector format that a suffix names."""

import io
import json
import logging
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.support import record
from gpu_roads.support.crs import WGS84, is_geographic, is_on_earth, parse_crs, reproject, wrap_longitude
from gpu_roads.support.files import check_target, require_room, staged
from gpu_roads.support.vectors.ogr import without_sidecars
from gpu_roads.support.vectors.parquet import PARQUET_SUFFIXES

TABLE_SUFFIXES = (".gpkg", ".geojson", ".json", ".fgb", ".shp", ".pmtiles", *PARQUET_SUFFIXES)
# A Shapefile's column has ten letters at most.
_SHAPEFILE_NAMES = {"travel_time_s": "travel_s"}
# Roads within these degrees of a file's first are of one place with it, even across the antimeridian.
_ONE_PLACE_DEG = 10.0
# At the last zoom of vector tiles, a unit is at most 0.3 m. Web maps enlarge those tiles further.
_MERCATOR, _MERCATOR_DEG, _ZOOMS = "EPSG:3857", 85.05, (0, 15)


logger = logging.getLogger(__name__)


def as_xml_text(cell: Any) -> Any:
    """XML has no way to write most control characters."""
    return re.sub("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", " ", cell) if isinstance(cell, str) else cell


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


class TableWriter(Protocol):
    def append(self, layers: list[Layer]) -> None:
        """Add rows. A GeoPackage gets all the layers; the other formats hold one, and get the first."""

    def close(self, metadata: record.Record) -> None: ...


def write_layers(target: Path, layers: list[Layer], crs: str | None, metadata: record.Record) -> None:
    with staged_table(target, crs) as file:
        write_file(file, layers, crs, metadata)


def write_file(file: Path, layers: list[Layer], crs: str | None, metadata: record.Record) -> None:
    """Write whole layers to a temporary file."""
    writer = table_writer(file, crs)
    writer.append(layers)
    writer.close(metadata)


def table_writer(file: Path, crs: str | None) -> TableWriter:
    """The record comes last, for it holds what only the whole run knows."""
    kinds: dict[str, Callable[[Path, str | None], TableWriter]] = {".shp": _Shapefile, ".gpkg": _Whole, ".fgb": _Whole}
    kinds[".pmtiles"] = _VectorTiles
    suffix = file.suffix.lower()
    return kinds.get(suffix, _Parquet if suffix in PARQUET_SUFFIXES else _GeoJson)(file, crs)


@contextmanager
def staged_table(target: Path, crs: str | None) -> Iterator[Path]:
    if target.suffix.lower() == ".pmtiles" and not is_on_earth(crs):
        raise InputError(f"{target}: vector tiles need a georeference, which these roads lack; write a .gpkg")
    with staged(target) as file:
        try:
            yield file
        except OSError:
            for part in file.parent.iterdir():
                require_room(part)  # its cause is plainer
            raise
    # These sidecars would be those of the file that this one replaced. SQLite would even apply its log.
    for stale in (".aux.xml", "-wal", "-shm", "-journal"):
        target.with_name(target.name + stale).unlink(missing_ok=True)
    if target.suffix.lower() == ".shp":
        for stale in (".qix", ".sbn", ".sbx", *([".prj"] if crs is None else [])):
            target.with_suffix(stale).unlink(missing_ok=True)


@contextmanager
def _ogr_errors() -> Iterator[None]:
    from pyogrio.errors import CRSError, DataLayerError, DataSourceError, FeatureError, FieldError

    try:
        with warnings.catch_warnings(), without_sidecars():
            warnings.simplefilter("ignore")  # pixel coordinates have no CRS, on purpose
            yield
    except (CRSError, DataSourceError, DataLayerError, FeatureError, FieldError) as error:
        raise OSError(str(error).rpartition("failed: ")[2][:200]) from None


def _write(file: Path | io.BytesIO, layer: Layer, driver: str, crs: str | None, **options: Any) -> None:
    import pyogrio.raw

    columns = layer.columns.values()
    with _ogr_errors():
        pyogrio.raw.write(
            str(file) if isinstance(file, Path) else file,
            shapely.to_wkb(layer.geometries),
            [np.ma.getdata(column) for column in columns],
            list(layer.columns),
            field_mask=[np.ma.getmaskarray(one) if np.ma.is_masked(one) else None for one in columns],
            **{"layer": layer.name, "driver": driver, "geometry_type": layer.geometry_type, "crs": crs} | options,
        )


def _require(is_whole: bool) -> None:
    """Most drivers meet a full disk only as they close a file, and then report nothing."""
    if not is_whole:
        raise OSError("its end did not arrive")


def _info(file: Path, layer: str | None = None) -> dict[str, Any]:
    import pyogrio

    with _ogr_errors():
        return dict(pyogrio.read_info(str(file), layer, force_feature_count=True))


class _Whole:
    """A FlatGeobuf or a GeoPackage, whose metadata GDAL takes only as it makes the file. So all comes at once."""

    def __init__(self, file: Path, crs: str | None) -> None:
        self.file, self.crs, self.layers = file, crs, list[Layer]()

    def append(self, layers: list[Layer]) -> None:
        assert not self.layers
        self.layers = layers

    def close(self, metadata: record.Record) -> None:
        notes = {record.KEY: json.dumps(metadata)}
        if self.file.suffix.lower() == ".fgb":
            _write(content := io.BytesIO(), self.layers[0], "FlatGeobuf", self.crs, layer_metadata=notes)
            self.file.write_bytes(content.getvalue())
            return
        for layer in self.layers:
            _write(self.file, layer, "GPKG", self.crs, dataset_metadata=notes)
        for layer in self.layers:
            info = _info(self.file, layer.name)
            is_indexed = info["capabilities"]["fast_spatial_filter"] or not len(layer.geometries)
            _require(info["features"] == len(layer.geometries) and is_indexed and info["dataset_metadata"] == notes)


class _VectorTiles(_Whole):
    """PMTiles, which GDAL cuts from all the lines at once."""

    def close(self, metadata: record.Record) -> None:
        if not len((layer := self.layers[0]).geometries):
            raise InputError("there are no roads, and a PMTiles file cannot be empty; write a .gpkg instead")
        xy = reproject(shapely.get_coordinates(layer.geometries), str(self.crs), WGS84)
        xy = np.column_stack([wrap_longitude(xy, 0)[:, 0], xy[:, 1].clip(-_MERCATOR_DEG, _MERCATOR_DEG)])
        lines = shapely.set_coordinates(layer.geometries.copy(), xy)
        # A line over the antimeridian is drawn twice, each time running off one side of the world.
        bounds = shapely.bounds(lines)
        wraps = np.flatnonzero(bounds[:, 2] - bounds[:, 0] > 180)
        halves = [shapely.transform(lines[wraps], partial(wrap_longitude, centre=side)) for side in (180, -180)]
        lines[wraps] = shapely.union(*shapely.clip_by_rect(halves, -180, -90, 180, 90))
        lines = shapely.transform(lines, partial(reproject, source=WGS84, target=_MERCATOR))
        options = {
            "NAME": layer.name,
            "MINZOOM": _ZOOMS[0],
            "MAXZOOM": _ZOOMS[1],
            "SIMPLIFICATION": 2,
            "SIMPLIFICATION_MAX_ZOOM": 0,
        }
        _write(
            self.file,
            layer._replace(geometries=lines, geometry_type="Unknown"),
            "PMTiles",
            _MERCATOR,
            dataset_options=options,
        )
        with open(
            self.file, "rb"
        ) as file:  # its header tells where the tiles begin, and their size (PMTiles 3, section 3)
            head, size = file.read(72), file.seek(0, os.SEEK_END)
        _require(len(head) == 72 and size >= sum(int.from_bytes(head[at : at + 8], "little") for at in (56, 64)))
        record.sidecar_of(self.file).write_text(json.dumps(metadata))


def _fits_a_shapefile(name: str, values: NDArray[Any]) -> bool:
    texts = set(values.tolist()) if values.dtype == object else ()
    return len(name.encode()) <= 10 and all(len(str(text).encode()) <= 254 for text in texts)


class _Shapefile:
    def __init__(self, file: Path, crs: str | None) -> None:
        self.file, self.crs, self.count = file, crs, 0
        self.shapes = file.with_suffix(".shp")  # the driver writes its suffixes in lower case

    def append(self, layers: list[Layer]) -> None:
        columns = {_SHAPEFILE_NAMES.get(name, name): values for name, values in layers[0].columns.items()}
        if cut := [name for name, values in columns.items() if not _fits_a_shapefile(name, values)]:
            logger.warning("a Shapefile cuts the names or texts of %s; a .gpkg keeps them whole", ", ".join(cut))
        layer = layers[0]._replace(name=self.shapes.stem, columns=columns)
        _write(self.shapes, layer, "ESRI Shapefile", self.crs, append=self.shapes.exists())
        self.count += len(layer.geometries)
        self._check()

    def _check(self) -> None:
        """Each part's header states its size (ESRI Shapefile Technical Description, 1998)."""
        _require(_info(self.shapes)["features"] == self.count)
        for suffix in (".shp", ".shx", ".dbf"):
            with open(self.file.with_suffix(suffix), "rb") as part:
                head, size = part.read(28), part.seek(0, os.SEEK_END)
            if suffix == ".dbf":
                header_bytes, row_bytes = (int.from_bytes(head[at : at + 2], "little") for at in (8, 10))
                _require(size == header_bytes + self.count * row_bytes + 1)  # with the mark of its end
            else:
                _require(size == 2 * int.from_bytes(head[24:], "big"))
        _require(self.file.with_suffix(".cpg").read_text() == "UTF-8")
        _require(self.crs is None or self.file.with_suffix(".prj").read_bytes().endswith(b"]]"))

    def close(self, metadata: record.Record) -> None:
        record.sidecar_of(self.file).write_text(json.dumps(metadata))
        self.shapes.rename(self.file)


class _GeoJson:
    """GDAL writes each part in memory, and the features are copied from there, a line each."""

    _LIST, _END = b'"features": [\n', b"\n]\n}\n"

    def __init__(self, file: Path, crs: str | None) -> None:
        self.file, self.crs, self.count = file, crs, 0
        self.first_longitude: float | None = None

    def _in_degrees(self, geometries: NDArray[Any], crs: str) -> NDArray[Any]:
        """Across the antimeridian longitudes run on past 180, or a road would circle the Earth."""
        xy, line = shapely.get_coordinates(geometries, return_index=True)
        degrees = reproject(xy, crs, WGS84)
        if not len(xy):
            return geometries
        if is_geographic(crs) and np.abs((degrees - xy + 180) % 360 - 180).max() < 1:
            centres = xy[:, 0]  # they run on as they should
        else:
            self.first_longitude = degrees[0, 0] if self.first_longitude is None else self.first_longitude
            starts = degrees[np.searchsorted(line, line)]
            is_near = np.abs(wrap_longitude(starts, self.first_longitude)[:, 0] - self.first_longitude) < _ONE_PLACE_DEG
            centres = np.where(is_near, self.first_longitude, starts[:, 0])
        return np.asarray(shapely.set_coordinates(geometries.copy(), wrap_longitude(degrees, centres)))

    def append(self, layers: list[Layer]) -> None:
        layer, crs, content = layers[0], self.crs, io.BytesIO()
        if crs is not None and is_on_earth(crs):
            layer, crs = layer._replace(geometries=self._in_degrees(layer.geometries, crs)), WGS84
        _write(content, layer, "GeoJSON", crs, layer_options={"COORDINATE_PRECISION": "9"})
        head, mark, rest = content.getvalue().partition(self._LIST)
        assert mark and rest.endswith(self._END)
        with open(self.file, "ab") as stream:
            stream.write(b",\n" * bool(self.count and len(layer.geometries)) if stream.tell() else head + mark)
            stream.write(rest.removesuffix(self._END))
        self.count += len(layer.geometries)

    def close(self, metadata: record.Record) -> None:
        with open(self.file, "a") as stream:
            stream.write(f'\n],\n"{record.KEY}": {json.dumps(metadata)}\n}}\n')


class _Parquet:
    """GeoParquet 1.1, with each row's box in a column, by which readers skip what they do not need."""

    _SIDES = ("xmin", "ymin", "xmax", "ymax")

    def __init__(self, file: Path, crs: str | None) -> None:
        self.file, self.crs, self.extents = file, crs, list[NDArray[Any]]()
        self.writer: Any = None

    def append(self, layers: list[Layer]) -> None:
        import pyarrow
        import pyarrow.parquet

        layer, boxes = layers[0], shapely.bounds(layers[0].geometries)
        arrays = {
            name: pyarrow.array(values, None if len(values) or values.dtype != object else pyarrow.string())
            for name, values in layer.columns.items()
        }
        arrays["geometry"] = pyarrow.array(shapely.to_wkb(layer.geometries), pyarrow.binary())
        arrays["bbox"] = pyarrow.StructArray.from_arrays(list(boxes.T), self._SIDES)
        table, self.geometry_type = pyarrow.table(arrays), layer.geometry_type
        # Arrow's own copy of the schema would hide the metadata that is added at the end.
        self.writer = self.writer or pyarrow.parquet.ParquetWriter(self.file, table.schema, store_schema=False)
        self.writer.write_table(table)
        self.extents += [shapely.total_bounds(layer.geometries)] if len(boxes) else []

    def close(self, metadata: record.Record) -> None:
        column = {
            "encoding": "WKB",
            "geometry_types": [self.geometry_type],
            "crs": self.crs and parse_crs(self.crs).to_json_dict(),
            "covering": {"bbox": {side: ["bbox", side] for side in self._SIDES}},
        }
        if self.extents:
            column["bbox"] = [*np.min(self.extents, axis=0)[:2], *np.max(self.extents, axis=0)[2:]]
        geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
        self.writer.add_key_value_metadata({"geo": json.dumps(geo), record.KEY: json.dumps(metadata)})
        self.writer.close()
