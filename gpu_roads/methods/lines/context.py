"""Urban, open and forest regions (Hoheisel 2003, section 4.1): from a raster, polygons or the scene itself."""

from typing import Any, Protocol

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio.windows import Window

from gpu_roads.errors import InputError
from gpu_roads.methods.base import Tile
from gpu_roads.methods.channels import whole_blocks
from gpu_roads.network.lines import Floats
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.overlay import in_frame
from gpu_roads.scene.sample import Sample
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.rasters import open_dataset, reading
from gpu_roads.support.remote import retried
from gpu_roads.support.vectors.features import POLYGONS
from gpu_roads.support.vectors.reading import is_vector_file, read_features

# A region's code is its place here. Ground that the user's map leaves out is open.
REGIONS = ("open", "urban", "forest")
_RASTER_CODES = {1: "urban", 2: "open", 3: "forest"}
CELL = 48
# As shares of the scene's typical brightness, chosen on the training scenes: the deviation of a town, and the tone
# above which radar shows trees, and under which a photograph does. Crowns vary by the last share of their own mean.
_URBAN_DEVIATION, _RADAR_TREES, _OPTICAL_TREES, _CROWN_VARIATION = 0.55, 1.1, 1.05, 0.15


class Context(Protocol):
    def regions(self, tile: Tile, xy: Floats) -> NDArray[np.uint8]:
        """The region of points in the scene's frame, which lie on `tile`."""


class EstimatedContext:
    """Regions by how much a cell's brightness varies: most among buildings, less among crowns, least in fields."""

    def __init__(self, grid: Grid, sample: Sample) -> None:
        self.resolution = grid.resolution
        self.radar = grid.scene.sensor == "sar"
        brightness = sample.pixels.mean(axis=0)
        self.haze = 0.0 if self.radar else 0.5 * float(np.percentile(brightness, 0.5))
        self.typical = float(np.median(brightness)) - self.haze

    def regions(self, tile: Tile, xy: Floats) -> NDArray[np.uint8]:
        height, width = tile.box.shape
        top, left = tile.box.top % CELL, tile.box.left % CELL
        pad = ((top, -(top + height) % CELL), (left, -(left + width) % CELL))
        valid = np.pad(tile.host.valid, pad)
        brightness = np.pad(tile.host.pixels.mean(axis=0, dtype=np.float32) - self.haze, pad) * valid
        if self.radar:  # four pixels a side average the speckle away
            brightness, valid = whole_blocks(brightness, 4).mean(axis=-1), whole_blocks(valid, 4).min(axis=-1)
        side = CELL // 4 if self.radar else CELL
        weights, values = whole_blocks(valid, side), whole_blocks(brightness, side).astype(np.float64)
        count = np.maximum(weights.sum(axis=-1), 1)
        mean = (values * weights).sum(axis=-1) / count
        deviation = np.sqrt((weights * (values - mean[..., None]) ** 2).sum(axis=-1) / count)
        has_tree_tone = mean > _RADAR_TREES * self.typical if self.radar else mean < _OPTICAL_TREES * self.typical
        is_region = {
            "urban": deviation > _URBAN_DEVIATION * self.typical,
            "forest": has_tree_tone & (deviation > _CROWN_VARIATION * mean),
        }
        cells = np.select(list(is_region.values()), [REGIONS.index(name) for name in is_region], 0).astype(np.uint8)
        col, row = ((xy / self.resolution - tile.origin + (left, top)) // CELL).astype(int).T
        return cells[row.clip(0, cells.shape[0] - 1), col.clip(0, cells.shape[1] - 1)]


class PolygonContext:
    """Polygons with a text attribute, of any name, that says urban, open or forest."""

    def __init__(self, path: str, scene: Scene) -> None:
        features = read_features(path, POLYGONS, attributes=True)
        columns = [np.array([str(value).strip().lower() for value in column]) for column in features.columns.values()]
        names = max(columns, key=lambda column: int(np.isin(column, REGIONS).sum()), default=np.array([""]))
        if len(unknown := np.setdiff1d(names, REGIONS)):
            raise InputError(
                f"{features.name}: '{unknown[0]}' is no region; "
                f"give each polygon an attribute that says {', '.join(REGIONS)}"
            )
        polygons = shapely.make_valid(in_frame(features, scene))
        if not shapely.intersects(polygons, scene.footprint()).any():
            raise InputError(f"{features.name}: does not overlap {scene.name}; check the place and CRS of both")
        self.index = shapely.STRtree(polygons)
        self.codes = np.array([REGIONS.index(name) for name in names], np.uint8)

    def regions(self, tile: Tile, xy: Floats) -> NDArray[np.uint8]:
        point, polygon = self.index.query(shapely.points(xy), predicate="intersects")
        codes = np.zeros(len(xy), np.uint8)
        np.maximum.at(codes, point, self.codes[polygon])
        return codes


class RasterContext:
    """A raster of 1 (urban), 2 (open) and 3 (forest), on any grid."""

    def __init__(self, path: str, scene: Scene) -> None:
        self.scene = scene
        self.map = open_scene(path, imagery=False, gsd=scene.gsd if scene.georef.kind == "none" else None)
        outline = shapely.transform(shapely.segmentize(scene.footprint(), max(scene.extent_m) / 8), self._map_pixels)
        if not shapely.intersects(outline, shapely.box(0, 0, *self.map.shape[::-1])):
            raise InputError(f"{self.map.name}: does not overlap {scene.name}; check the place and CRS of both")

    def _map_pixels(self, xy: Any) -> Any:
        return self.map.pixels_of(self.scene.to_world(xy), self.scene.georef.crs)

    @retried
    def regions(self, tile: Tile, xy: Floats) -> NDArray[np.uint8]:
        codes = np.zeros(len(xy), np.uint8)
        pixels = np.floor(self._map_pixels(xy)).astype(np.int64)
        on_map = ((pixels >= 0) & (pixels < self.map.shape[::-1])).all(axis=1)
        if not on_map.any():
            return codes
        low, high = pixels[on_map].min(axis=0), pixels[on_map].max(axis=0) + 1
        with reading(self.map.path), open_dataset(self.map.path) as dataset:
            window = dataset.read(1, window=Window(*low, *(high - low)), masked=True).filled(0)
        values = window[*(pixels[on_map] - low).T[::-1]]
        if len(unknown := np.setdiff1d(values, [0, *_RASTER_CODES])):
            raise InputError(
                f"{self.map.name}: holds the value {unknown[0]}; use 1 for urban, 2 for open and 3 for forest"
            )
        codes[on_map] = np.array([0, *map(REGIONS.index, _RASTER_CODES.values())])[values.astype(int)]
        return codes


def read_context(path: str, scene: Scene) -> Context:
    return PolygonContext(path, scene) if is_vector_file(path) else RasterContext(path, scene)
