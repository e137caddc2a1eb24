"""Inputs for the measurements: mosaics of real scenes."""

import argparse
import struct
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
_TILE_OFFSETS, _TILE_BYTE_COUNTS, _LONG8 = 324, 325, 16  # two tags and a type of BigTIFF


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
    for path in sorted(min(data.glob("massachusetts/*/images")).glob("*.tif")):  # `train`, if it is there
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


def tiled_again(source: Path, times: int) -> Path:
    """A GeoTIFF of `times` by `times` copies of a mosaic, whose side is a whole number of tiles.

    The copies share their stored tiles. So it takes no time to make, and as long to decode as any other.
    """
    path = source.with_name(f"{source.stem}-x{times}.tif")
    if path.exists():
        return path
    with rasterio.open(source) as dataset:
        profile, count = dataset.profile, dataset.width // dataset.block_shapes[0][1]
        places = {
            tag: [[int(dataset.get_tag_item(f"{name}_{x}_{y}", "TIFF", 1)) for x in range(count)] for y in range(count)]
            for tag, name in ((_TILE_OFFSETS, "BLOCK_OFFSET"), (_TILE_BYTE_COUNTS, "BLOCK_SIZE"))
        }
    profile |= dict.fromkeys(("width", "height"), times * profile["width"])
    with staged(path) as file:
        rasterio.open(file, "w", **profile, bigtiff="yes", sparse_ok=True, endianness="little").close()
        content = bytearray(file.read_bytes())
        first, content = len(content), content + source.read_bytes()
        (directory,) = struct.unpack_from("<Q", content, 8)
        for entry in range(directory + 8, directory + 8 + 20 * struct.unpack_from("<Q", content, directory)[0], 20):
            if (tag := struct.unpack_from("<H", content, entry)[0]) in places:
                values = np.tile(places[tag], (times, times)) + first * (tag == _TILE_OFFSETS)
                struct.pack_into("<HHQQ", content, entry, tag, _LONG8, values.size, len(content))
                content += values.astype("<u8").tobytes()
        file.write_bytes(content)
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
