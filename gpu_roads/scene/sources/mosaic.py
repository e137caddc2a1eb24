"""Many files side by side as one raster: map sheets and chips, or a web map's tiles."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.crs import CRS
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader

from gpu_roads.errors import InputError
from gpu_roads.scene.sources.rasters import open_dataset, reading
from gpu_roads.scene.sources.stack import add_tags, gdal_name, is_placed

# One VRT holds at most so many files. Of a larger mosaic, each part that is read gets a VRT of its own.
MOST_AT_ONCE = 256
_TILE = re.compile(r"(?P<folder>.*)/(\d\d)/(\d{1,8})/(\d{1,8})(?:@\dx)?\.(?:png|jpe?g|webp|tiff?)", re.IGNORECASE)
_ZOOMS = range(10, 25)
_HALF_WORLD_M = math.pi * 6_378_137  # of the web's Mercator projection
_MOST_SEAMS = 24


@dataclass(frozen=True, eq=False)
class Layout:
    """`boxes` (n, 4) are the left, top, right and bottom pixel of each of the `paths`."""

    paths: tuple[str, ...]
    boxes: NDArray[np.float64]
    header: str  # the text of a VRT with bands, but no sources

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.box(*self.boxes.T))

    @property
    def spread(self) -> NDArray[Any]:
        """As many of the files as one VRT holds, chosen evenly."""
        return np.unique(np.linspace(0, len(self.paths) - 1, MOST_AT_ONCE).round().astype(int))

    def vrt(self, near: Sequence[float] | None = None) -> str:
        """Of the files that meet a box of pixels, or else of those in `spread`."""
        root = fromstring(self.header)
        for number in self.spread if near is None else np.sort(self._index.query(shapely.box(*near))):
            with reading(path := self.paths[number]), open_dataset(path) as dataset:
                _add_sources(root, dataset, path, self.boxes[number].tolist())
        return tostring(root, "unicode")


def _add_sources(root: Element, dataset: DatasetReader, path: str, box: list[float]) -> None:
    """A web map's tiles may be grey, in colour or with a palette, from one to the next."""
    bands, (left, top, right, bottom) = root.findall("VRTRasterBand"), box
    is_palette = dataset.colorinterp[0].name == "palette" and len(bands) >= 3
    own = [number for number, colour in enumerate(dataset.colorinterp, 1) if colour.name != "alpha"]
    own = list(dataset.indexes) if dataset.count == len(bands) else own
    for index, band in enumerate(bands):
        source = SubElement(
            band, "ComplexSource", {"resampling": "bilinear"} if right - left > dataset.width + 1e-3 else {}
        )
        values = {"SourceFilename": gdal_name(path), "SourceBand": own[min(index, len(own) - 1)]}
        values |= {"ColorTableComponent": index + 1} if is_palette else {}
        # Where sheets overlap, the collar of one must not cover the other.
        values |= (
            {"NODATA": 0}
            if MaskFlags.all_valid in dataset.mask_flag_enums[0] and not is_palette
            else {"UseMaskBand": "true"}
        )
        for key, value in values.items():
            SubElement(source, key).text = str(value)
        for tag, sides in (
            ("SrcRect", (0, 0, dataset.width, dataset.height)),
            ("DstRect", (left, top, right - left, bottom - top)),
        ):
            SubElement(source, tag, dict(zip(("xOff", "yOff", "xSize", "ySize"), map(repr, sides), strict=True)))


def _layout(
    paths: Sequence[str], boxes: NDArray[Any], crs: Any, transform: Affine, like: DatasetReader, count: int
) -> Layout:
    """`boxes` are in the pixels of `transform`. The mosaic has `count` bands, which are as those of `like`."""
    corner = np.floor(boxes[:, :2].min(axis=0) + 0.01)
    boxes = boxes - np.tile(corner, 2)
    boxes = np.where(np.abs(boxes - boxes.round()) < 0.01, boxes.round(), boxes)  # or GDAL would resample
    width, height = np.ceil(boxes[:, 2:].max(axis=0)).astype(int).tolist()
    root = Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
    SubElement(root, "SRS").text = crs.to_wkt()
    SubElement(root, "GeoTransform").text = ",".join(
        map(repr, (transform @ Affine.translation(*corner.tolist())).to_gdal())
    )
    add_tags(root, like.tags())
    for index in range(count):
        band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[like.dtypes[0]]], band=str(index + 1))
        values: dict[str, Any] = {"ColorInterp": ("Red", "Green", "Blue")[index % 3]}
        if like.count >= count:
            values = {"Description": like.descriptions[index], "NoDataValue": like.nodatavals[index]}
            values |= {"Scale": like.scales[index], "Offset": like.offsets[index], "UnitType": like.units[index]}
            values |= {"ColorInterp": name if (name := like.colorinterp[index].name) != "palette" else None}
            add_tags(band, like.tags(index + 1) | like.tags(index + 1, "IMAGERY"))
        for key, value in values.items():
            if value is not None:
                SubElement(band, key).text = str(value)
    return Layout(tuple(paths), boxes, tostring(root, "unicode"))


def of_sheets(paths: Sequence[str], names: Sequence[str]) -> Layout:
    """On the grid of the finest of them."""
    way_out, described = "use `gpu-roads batch` with --merge", []
    with reading(paths[0], names[0]), open_dataset(paths[0]) as first:
        for path, name in zip(paths, names, strict=True):
            with reading(path, name), open_dataset(path) as one:
                if not is_placed(one) or not one.crs:
                    raise InputError(f"{name}: has no georeference, so it has no place in a mosaic; give it one")
                step = ~first.transform @ one.transform
                unlike = {"CRS": one.crs != first.crs, "bands": one.dtypes != first.dtypes}
                unlike["axes"] = abs(step.b) + abs(step.d) > 1e-9 or min(step.a, step.e) <= 0
                if any(unlike.values()):
                    raise InputError(
                        f"{name}: differs from {names[0]} in its {max(unlike, key=unlike.__getitem__)}; {way_out}"
                    )
                described.append((one.transform, one.width, one.height))
        finest = min(
            (transform for transform, *_ in described),
            key=lambda one: round(abs(one.determinant / first.transform.determinant), 6),
        )
        boxes = np.array([(*(~finest @ own) @ (0, 0), *(~finest @ own) @ size) for own, *size in described])
        return _layout(paths, boxes, first.crs, finest, first, 3 if _has_colours(first) else first.count)


def _has_colours(dataset: DatasetReader) -> bool:
    """Whether it is a picture with a palette, and no map of a few classes."""
    return (
        dataset.colorinterp[0].name == "palette"
        and len(set(dataset.colormap(1).values())) > 16
        and len(np.unique(dataset.read(1))) > 16
    )


def tile_sets(files: Iterable[str]) -> dict[str, list[str]]:
    """The files named Z/X/Y that have no georeference of their own, by the folder above Z."""
    found = defaultdict(list)
    for file in files:
        if (
            (tile := _TILE.fullmatch(file))
            and (zoom := int(tile[2])) in _ZOOMS
            and max(map(int, tile.group(3, 4))) >> zoom == 0
        ):
            found[tile["folder"]].append(file)
    return {folder: tiles for folder, tiles in found.items() if not _is_placed(tiles[0])}


def _is_placed(file: str) -> bool:
    try:
        with reading(file), open_dataset(file) as dataset:
            return is_placed(dataset)
    except InputError:
        return False


def _rows_count_upward(tiles: dict[tuple[int, int], str], folder: str) -> bool:
    """TMS, as gdal2tiles writes it, counts from the south. The tiles of a column fit together only one way."""
    pairs, misfit = [(file, tiles[x, y + 1]) for (x, y), file in tiles.items() if (x, y + 1) in tiles], np.zeros(2)
    for pair in pairs[:: len(pairs) // _MOST_SEAMS + 1]:
        first, second = map(_outer_rows, pair)
        if first.shape == second.shape:
            misfit += np.abs(first[::-1] - second).mean(axis=1)
    if misfit.max() > 1.25 * misfit.min():
        return bool(misfit[1] < misfit[0])
    return os.path.exists(os.path.join(folder, "tilemapresource.xml"))


def _outer_rows(file: str) -> NDArray[Any]:
    with reading(file), open_dataset(file) as dataset:
        rows = dataset.read(1)[[0, -1]]
        if dataset.colorinterp[0].name == "palette":
            colours = dataset.colormap(1)
            rows = np.array([colours.get(index, (0,))[0] for index in range(256)])[rows]
    return np.asarray(rows, float)


def of_tiles(folder: str, files: Sequence[str]) -> tuple[Layout, str]:
    """Those of the highest zoom, and what was taken for granted."""
    numbers = {tuple(map(int, tile.group(2, 3, 4))): tile[0] for tile in map(_TILE.fullmatch, files) if tile}
    zoom = max(numbers)[0]
    tiles = {(x, y): file for (own, x, y), file in sorted(numbers.items()) if own == zoom}
    is_tms, places, paths = _rows_count_upward(tiles, folder), np.array(list(tiles)), list(tiles.values())
    places[:, 1] = (1 << zoom) - 1 - places[:, 1] if is_tms else places[:, 1]
    # A blank tile is small, and may be stored in another way than the rest.
    fullest = max(
        paths[:: len(paths) // _MOST_SEAMS + 1], key=lambda path: os.path.getsize(path) if os.path.isfile(path) else 0
    )
    with reading(fullest), open_dataset(fullest) as like:
        pixel = 2 * _HALF_WORLD_M / (like.width << zoom)
        count = 3 if _has_colours(like) else sum(colour.name != "alpha" for colour in like.colorinterp)
        transform = Affine(pixel, 0, -_HALF_WORLD_M, 0, -pixel, _HALF_WORLD_M)
        layout = _layout(
            paths, np.hstack([places, places + 1]) * float(like.width), CRS.from_epsg(3857), transform, like, count
        )
    rows = "south, as in TMS" if is_tms else "north"
    return layout, f"its {len(paths)} tiles of zoom {zoom} are taken as a web map's, with rows counted from the {rows}"
