"""Reading GeoParquet, a batch at a time, so that a window of a country's file takes little memory."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.support import record
from gpu_roads.support.location import Location
from gpu_roads.support.vectors.features import Bounds, Features, Window, column_of, meet

PARQUET_SUFFIXES = (".parquet", ".geoparquet")
_SIDES = ("xmin", "ymin", "xmax", "ymax")


def _row_groups(file: Any, box_column: str | None, bounds: Bounds | None) -> Iterator[int]:
    """Those whose statistics do not rule them out."""
    for number in range(file.num_row_groups):
        group = file.metadata.row_group(number)
        known = {(one := group.column(n)).path_in_schema: one.statistics for n in range(group.num_columns)}
        sides = [known.get(f"{box_column}.{side}") for side in _SIDES]
        if (
            bounds is None
            or not all(side and side.has_min_max for side in sides)
            or meet(np.array([[getattr(one, side[1:]) for one, side in zip(sides, _SIDES, strict=True)]]), bounds)[0]
        ):
            yield number


def _column(values: Any) -> NDArray[Any]:
    import pyarrow.types

    is_plain = pyarrow.types.is_floating(values.type) or pyarrow.types.is_string(values.type)
    is_plain |= not values.null_count and pyarrow.types.is_integer(values.type)
    return values.to_numpy() if is_plain else column_of(values.to_pylist())


def read(location: Location, within: Window | None) -> Features:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{location.shown}: GeoParquet needs PyArrow; install gpu-roads[geo]") from None
    try:
        with ExitStack() as stack:
            # PyArrow takes a name with a colon for a URL.
            source = stack.enter_context(open(location.path, "rb")) if os.path.isfile(location.path) else location.path
            file = pyarrow.parquet.ParquetFile(source, pre_buffer=False, buffer_size=1 << 20)
            notes = file.metadata.metadata
            geo = json.loads(notes[b"geo"])
            shapes, about = geo["primary_column"], geo["columns"][geo["primary_column"]]
            crs = json.dumps(crs) if isinstance(crs := about.get("crs", "OGC:CRS84"), dict) else crs
            box_column = next(iter(about.get("covering", {}).get("bbox", {}).get("xmin", ["bbox"])), None)
            bounds, batches = within and within.in_crs(crs), []
            for group in _row_groups(file, box_column, bounds):
                for batch in file.iter_batches(row_groups=[group]):
                    if bounds is not None:
                        wkb = batch[shapes].to_numpy(zero_copy_only=False)
                        batch = batch.filter(meet(shapely.bounds(shapely.from_wkb(wkb, on_invalid="ignore")), bounds))
                    batches.append(batch)
            table = pyarrow.Table.from_batches(batches, file.schema_arrow)
            geometries = shapely.from_wkb(table[shapes].to_numpy(), on_invalid="ignore")
    except (pyarrow.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{location.shown}: is not GeoParquet with WKB ({error}); give a vector file") from None
    columns = {name: _column(table[name]) for name in table.column_names if name not in (shapes, box_column)}
    own = record.parsed(notes.get(record.KEY.encode()))
    return Features(geometries, columns, crs, location.name, own, is_partial=bounds is not None)
