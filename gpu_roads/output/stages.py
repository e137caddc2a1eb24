"""Each stage of a method as a GeoTIFF on the working grid, written tile by tile."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.control import GroundControlPoint
from rasterio.windows import Window

from gpu_roads.scene.grid import Box, Grid
from gpu_roads.support.files import check_target, require_room, staged

_LAYOUT = {"driver": "GTiff", "tiled": True, "compress": "deflate", "sparse_ok": True, "bigtiff": "if_safer"}


def _placement(grid: Grid) -> dict[str, Any]:
    georef = grid.scene.georef
    if georef.kind in ("transform", "none"):
        return {
            "crs": georef.crs,
            "transform": rasterio.Affine(*georef.matrix.ravel()) @ rasterio.Affine(*grid.to_source.ravel()),
        }
    pixels = np.array([(x, y) for y in np.linspace(0, grid.box.bottom, 5) for x in np.linspace(0, grid.box.right, 5)])
    world = grid.scene.to_world(pixels * grid.resolution)
    return {
        "crs": georef.crs,
        "gcps": [GroundControlPoint(row, col, x, y) for (col, row), (x, y) in zip(pixels, world, strict=True)],
    }


@contextmanager
def stage_files(
    folder: Path, grid: Grid, inputs: list[str]
) -> Iterator[Callable[[Box, dict[str, NDArray[Any]]], None]]:
    """Yield a function that takes a core and its images by name."""
    datasets: dict[str, Any] = {}
    with ExitStack() as stack:

        def write(core: Box, images: dict[str, NDArray[Any]]) -> None:
            for name, image in images.items():
                if name not in datasets:
                    target = check_target(folder / f"{name}.tif", overwrite=True, inputs=inputs)
                    size = {"width": grid.box.right, "height": grid.box.bottom, "count": 1, "dtype": image.dtype}
                    file = stack.enter_context(staged(target))
                    stack.callback(require_room, file)
                    datasets[name] = rasterio.open(file, "w", **size, **_LAYOUT, **_placement(grid))
                    stack.callback(datasets[name].close)  # `with` would tie it to this thread
                datasets[name].write(image, 1, window=Window(core.left, core.top, *core.shape[::-1]))

        yield write
