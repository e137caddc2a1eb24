"""A scene given as an array becomes a temporary file, so that tasks can carry a path."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio.errors import CRSError
from rasterio.windows import Window

from gpu_roads.errors import InputError, RunError
from gpu_roads.support.files import require_room

ARRAY_NAME = "the array"
# A lazy array is computed in squares of this side, or of its chunks if they are larger.
_SIDE = 2048


class _Raster(NamedTuple):
    """An array (bands, rows, columns), which may be lazy, and what is known of it."""

    array: Any
    transform: Any
    crs: Any
    nodata: float | None = None
    names: tuple[str, ...] = ()
    scale: float = 1.0
    offset: float = 0.0


def _of_plain_array(scene: Any, transform: Any, crs: Any) -> _Raster:
    array = np.asanyarray(scene.get() if hasattr(scene, "__cuda_array_interface__") else scene)
    if array.ndim == 3 and array.shape[2] <= 8 < array.shape[0]:
        array = np.moveaxis(array, 2, 0)
    return _Raster(array[None] if array.ndim == 2 else array, transform, crs)


def _of_xarray(scene: Any, transform: Any, crs: Any) -> _Raster:
    try:
        from rioxarray.exceptions import RioXarrayError
    except ImportError:
        raise InputError(f"{ARRAY_NAME}: an xarray needs the package rioxarray; install it") from None
    if hasattr(scene, "data_vars"):
        scene = scene.to_dataarray("band")
    try:
        place = scene.rio.y_dim, scene.rio.x_dim
        own_transform, own_crs, nodata = scene.rio.transform(recalc=True), scene.rio.crs, scene.rio.nodata
    except RioXarrayError:
        raise InputError(f"{ARRAY_NAME}: has no dimensions x and y; name them with rio.set_spatial_dims") from None
    others = [name for name in scene.dims if name not in place and scene.sizes[name] > 1]
    if len(others) > 1 or others == ["time"]:
        raise InputError(
            f"{ARRAY_NAME}: has the dimensions {', '.join(map(str, scene.dims))}; select one scene's bands"
        )
    scene = scene.squeeze([name for name in scene.dims if name not in (*place, *others)]).transpose(*others, *place)
    names = scene.attrs.get("long_name", ())
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if others and scene[others[0]].dtype.kind in "OU":
        names = tuple(map(str, scene[others[0]].values))
    elif others and len(names) > scene.shape[0] and scene[others[0]].dtype.kind == "i":  # some bands were selected
        names = tuple(names[number - 1] for number in scene[others[0]].values if 1 <= number <= len(names))
    array = scene.variable if others else scene.variable.set_dims(("band", *place))
    return _Raster(
        array,
        own_transform if transform is None else transform,
        own_crs if crs is None else crs,
        nodata,
        names if len(names) == len(array) else (),
        float(scene.attrs.get("scale_factor", 1)),
        float(scene.attrs.get("add_offset", 0)),
    )


def _write(path: str, raster: _Raster) -> None:
    array = raster.array
    if array.ndim != 3 or not array.size or array.dtype.kind not in "buifc":
        raise InputError(
            f"{ARRAY_NAME}: is {array.dtype} {array.shape}; give a path, or numbers as (bands, rows, columns)"
        )
    count, rows, cols = array.shape
    dtype = {"bool": "uint8", "float16": "float32"}.get(array.dtype.name, array.dtype.name)
    layout = {"driver": "GTiff", "tiled": True, "photometric": "minisblack", "bigtiff": "if_safer"}
    try:
        transform = None if raster.transform is None else rasterio.Affine(*tuple(raster.transform)[:6])
        known = {"crs": raster.crs, "transform": transform, "nodata": raster.nodata}
        dataset = rasterio.open(path, "w", count=count, height=rows, width=cols, dtype=dtype, **layout, **known)
    except (CRSError, TypeError, ValueError) as error:
        raise InputError(
            f"{ARRAY_NAME}: its transform or crs is wrong ({error}); give an Affine and, say, 'EPSG:32633'"
        ) from None
    # Whole chunks at a time, so that each is computed once.
    chunks = [own[0] for own in getattr(array, "chunks", None) or [(1,)] * 3]
    down, across = (max(_SIDE // side, 1) * side for side in chunks[1:])
    has_mask = np.ma.is_masked(array)
    with dataset:
        dataset.descriptions = raster.names or [None] * count
        dataset.scales, dataset.offsets = [raster.scale] * count, [raster.offset] * count
        for top in range(0, rows, down):
            for left in range(0, cols, across):
                part = np.asanyarray(array[:, top : top + down, left : left + across])
                window = Window(left, top, part.shape[2], part.shape[1])
                dataset.write(np.ma.getdata(part).astype(dtype, copy=False), window=window)
                if has_mask:
                    dataset.write_mask(~np.ma.getmaskarray(part).all(axis=0), window)


@contextmanager
def as_files(scene: Any, transform: Any, crs: Any) -> Iterator[tuple[list[Any], str | None]]:
    """Yield the paths to read, and the name to show for them if it is not their own."""
    if isinstance(scene, rasterio.DatasetReader):
        scene = scene.name
    sources = list(scene) if isinstance(scene, list | tuple) else [scene]
    if sources and all(isinstance(source, str | os.PathLike) for source in sources):
        if transform is not None or crs is not None:
            raise InputError(
                f"{os.fspath(sources[0])}: a file has its own georeference; transform and crs are for arrays"
            )
        yield sources, None
        return
    is_xarray = type(scene).__module__.startswith("xarray.")
    raster = (_of_xarray if is_xarray else _of_plain_array)(scene, transform, crs)
    with tempfile.TemporaryDirectory(prefix="gpu-roads-") as folder:
        file = Path(folder, "array.tif")
        try:
            _write(str(file), raster)
            require_room(file)
        except OSError as error:
            raise RunError(
                f"{ARRAY_NAME}: could not be copied to {folder} ({error}); free some space, or set TMPDIR"
            ) from None
        yield [str(file)], ARRAY_NAME
