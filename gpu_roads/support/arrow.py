"""Columns as an Arrow stream, which GDAL writes twice as fast as single values. PyArrow would take longer to import."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_BYTES = np.iinfo(np.int32).max


def arrow_stream(columns: dict[str, NDArray[Any]]) -> Any | None:
    """None unless each column is whole numbers, finite floats, text or bytes, with no nulls."""
    import nanoarrow

    arrays = {name: _array_of(values) for name, values in columns.items()}
    if any(array is None for array in arrays.values()):
        return None
    schema = nanoarrow.struct({name: array.schema for name, array in arrays.items()})
    rows = len(next(iter(columns.values())))
    return nanoarrow.Array(nanoarrow.c_array_from_buffers(schema, rows, [None], children=arrays.values()))


def _array_of(values: NDArray[Any]) -> Any:
    import nanoarrow

    if type(values) is not np.ndarray:  # a masked one
        return None
    if values.dtype.kind in "if":
        return nanoarrow.c_array(np.ascontiguousarray(values)) if np.isfinite(values).all() else None
    items = values.tolist()
    if (kinds := set(map(type, items))) not in ({str}, {bytes}):
        return None
    parts = items if kinds == {bytes} else list(map(str.encode, items))
    offsets = np.cumsum([0, *map(len, parts)])
    if offsets[-1] > _MOST_BYTES:
        return None
    kind = nanoarrow.binary() if kinds == {bytes} else nanoarrow.string()
    return nanoarrow.c_array_from_buffers(kind, len(parts), [None, offsets.astype(np.int32), b"".join(parts)])
