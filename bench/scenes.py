"""Inputs for the measurements: mosaics of real scenes."""

import argparse
from functools import cache
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.windows import Window

from gpu_roads.support.files import staged

CRS, ORIGIN = "EPSG:32619", (300_000.0, 4_700_000.0)
_PART = 400


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the labelled sets: SET/SPLIT/images and SET/SPLIT/roads")
    parser.add_argument("--work", type=Path, default=Path("build/bench"), help="where generated inputs are kept")
    return parser


def placed(gsd: float) -> dict[str, Any]:
    return {"driver": "GTiff", "crs": CRS, "transform": rasterio.Affine(gsd, 0, ORIGIN[0], 0, -gsd, ORIGIN[1])}


@cache
def _real_parts(data: Path) -> list[NDArray[np.uint8]]:
    parts = []
    for path in sorted((data / "massachusetts/train/images").glob("*.tif")):
        with rasterio.open(path) as dataset:
            part = dataset.read(window=Window(0, 0, _PART, _PART))
        if np.mean(part.min(axis=0) > 250) < 0.01:  # no white collar, which would be skipped cheaply
            parts.append(part)
    return parts


def mosaic(data: Path, work: Path, side: int, skip: int = 0) -> Path:
    """Real RGB scenes of 1 m side by side, in a tiled, deflated GeoTIFF."""
    path = work / (f"small/mosaic-{side}-{skip}.tif" if skip else f"mosaic-{side}.tif")
    if not path.exists():
        known = _real_parts(data)
        parts = cycle(known[skip % len(known) :] + known[: skip % len(known)])
        profile = {
            "width": side,
            "height": side,
            "count": 3,
            "dtype": "uint8",
            "tiled": True,
            "compress": "deflate",
            "bigtiff": "if_safer",
        }
        with (
            staged(path) as file,
            rasterio.Env(GDAL_CACHEMAX=512 << 20),
            rasterio.open(file, "w", **profile, **placed(1)) as dataset,
        ):
            for top in range(0, side, _PART):
                row = np.concatenate([next(parts) for _ in range(0, side, _PART)], axis=2)[:, : side - top, :side]
                dataset.write(row, window=Window(0, top, side, row.shape[1]))
    return path


def repeated(source: Path, times: int) -> Path:
    """A VRT of `times` by `times` copies of a mosaic."""
    with rasterio.open(source) as dataset:
        side = dataset.width
    size = f'xSize="{side}" ySize="{side}"'
    bands = "".join(
        f'<VRTRasterBand dataType="Byte" band="{band}">'
        + "".join(
            f'<SimpleSource><SourceFilename relativeToVRT="1">{source.name}</SourceFilename>'
            f"<SourceBand>{band}</SourceBand>"
            f'<SrcRect xOff="0" yOff="0" {size}/><DstRect xOff="{x * side}" yOff="{y * side}" {size}/></SimpleSource>'
            for y in range(times)
            for x in range(times)
        )
        + "</VRTRasterBand>"
        for band in (1, 2, 3)
    )
    path = source.with_name(f"{source.stem}-x{times}.vrt")
    georeference = f"<SRS>{CRS}</SRS><GeoTransform>{ORIGIN[0]},1,0,{ORIGIN[1]},0,-1</GeoTransform>"
    path.write_text(
        f'<VRTDataset rasterXSize="{side * times}" rasterYSize="{side * times}">{georeference}{bands}</VRTDataset>'
    )
    return path
