"""A scene given as an array becomes a temporary file, so that tasks can carry a path."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import CRSError

from gpu_roads.errors import InputError

ARRAY_NAME = "the array"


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
    array = np.asanyarray(scene.get() if hasattr(scene, "__cuda_array_interface__") else scene)
    if array.ndim not in (2, 3) or not array.size or array.dtype.kind not in "buifc":
        raise InputError(
            f"{ARRAY_NAME}: is {array.dtype} {array.shape}; give a path, or numbers as (bands, rows, columns)"
        )
    if array.ndim == 3 and array.shape[2] <= 8 < array.shape[0]:
        array = np.moveaxis(array, 2, 0)
    array = array.reshape(-1, *array.shape[-2:]).astype(
        {"bool": "uint8", "float16": "float32"}.get(array.dtype.name, array.dtype.name), copy=False
    )
    with tempfile.TemporaryDirectory(prefix="gpu-roads-") as folder:
        path = os.path.join(folder, "array.tif")
        try:
            placement = {"crs": crs, "transform": None if transform is None else rasterio.Affine(*tuple(transform)[:6])}
            dataset = rasterio.open(
                path,
                "w",
                driver="GTiff",
                count=len(array),
                height=array.shape[1],
                width=array.shape[2],
                dtype=array.dtype,
                tiled=True,
                photometric="minisblack",
                **placement,
            )
        except (CRSError, TypeError, ValueError) as error:
            raise InputError(
                f"{ARRAY_NAME}: its transform or crs is wrong ({error}); give an Affine and, say, 'EPSG:32633'"
            ) from None
        with dataset:
            dataset.write(np.ma.getdata(array))
            if np.ma.is_masked(array):
                dataset.write_mask(~np.ma.getmaskarray(array).all(axis=0))
        yield [path], ARRAY_NAME
