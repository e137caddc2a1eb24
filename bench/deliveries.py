"""What a way of delivery costs: band files against one stacked file, and a drone mosaic against its 1 m version."""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.windows import Window

from bench.scenes import arguments, mosaic, placed
from bench.tables import print_table
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.grid import CHUNK, Grid
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.pixels import reader
from gpu_roads.support.files import staged

_REPEATS, _SIDE, _DRONE_SIDE_M, _DRONE_PIXELS_PER_M = 7, 4096, 800, 20
_TILED = {"tiled": True, "compress": "deflate", "dtype": "uint8"}


def _read_once(path: Path) -> float:
    """The seconds to open a scene and read all of it at 1 m, in one thread."""
    start = time.perf_counter()
    scene = open_scene(path)
    grid = Grid.near(scene, 1.0, RGB)
    for cell in grid.cells(CHUNK):
        reader.read(grid, cell)
    reader.release(scene)
    return time.perf_counter() - start


def _against(path: Path, plain: Path) -> str:
    own, base = map(
        statistics.median, zip(*((_read_once(path), _read_once(plain)) for _ in range(_REPEATS)), strict=True)
    )
    return f"{own:.3f} s over {base:.3f} s: {own / base:.2f} times"


def _band_files(stacked: Path, folder: Path) -> Path:
    with rasterio.open(stacked) as source:
        for number, role in enumerate(RGB, 1):
            if not (path := folder / f"scene_{role}.tif").exists():
                with staged(path) as file, rasterio.open(file, "w", **source.profile | {"count": 1}) as band:
                    band.write(source.read(number), 1)
    return folder


def _drone_mosaic(coarse: Path, path: Path) -> Path:
    """The scene enlarged to 5 cm, with averaged overviews."""
    if not path.exists():
        with rasterio.open(coarse) as source:
            pixels, side = source.read(), source.width * _DRONE_PIXELS_PER_M
        profile: dict[str, Any] = {"width": side, "height": side, "count": 3, "zlevel": 1, **_TILED}
        with staged(path) as file, rasterio.open(file, "w", **profile, **placed(1 / _DRONE_PIXELS_PER_M)) as fine:
            for rows in np.array_split(np.arange(source.height), source.height // 64):
                strip = pixels[:, rows].repeat(_DRONE_PIXELS_PER_M, axis=1).repeat(_DRONE_PIXELS_PER_M, axis=2)
                fine.write(strip, window=Window(0, rows[0] * _DRONE_PIXELS_PER_M, side, strip.shape[1]))
            fine.build_overviews([2, 4, 8, 16, 32], Resampling.average)
    return path


def measure(data: Path, work: Path) -> Iterator[tuple[str, str]]:
    stacked, coarse = mosaic(data, work, _SIDE), mosaic(data, work, _DRONE_SIDE_M)
    yield "three band files over one stacked file", _against(_band_files(stacked, work / "bands"), stacked)
    yield "5 cm with overviews over the same ground at 1 m", _against(_drone_mosaic(coarse, work / "drone.tif"), coarse)


def main() -> None:
    given = arguments(__doc__).parse_args()
    print_table(["Opening and reading", "Result"], measure(given.data, given.work))


if __name__ == "__main__":
    main()
