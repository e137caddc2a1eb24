"""What is known about a raster, as a small value that tasks can carry."""

import logging
import math
import uuid
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.scene.bands.road_coding import RoadCoding
from gpu_roads.scene.bands.scaling import Scaling
from gpu_roads.scene.georef import Georef, apply_affine, invert_affine
from gpu_roads.support.crs import Points, is_on_earth, reproject

COARSEST_PIXEL_M = 12.0
FINEST_PIXEL_M = 0.005


@dataclass(frozen=True, eq=False)
class Scene:
    """A raster and its frame: metres right and down from a corner, along the raster's own axes."""

    path: str = field(repr=False)
    files: tuple[str, ...] = field(repr=False)  # with sidecars and a mosaic's parts
    name: str
    shape: tuple[int, int]
    band_count: int
    dtype: str
    roles: dict[str, int]
    georef: Georef
    pixel_m: tuple[float, float]
    frame: Points  # (2, 3): frame metres to (column, row)
    extent_m: tuple[float, float]
    stated_gsd: bool
    nodata: float | None
    has_mask: bool
    fills: tuple[float, ...]
    palette: Any  # (256, 4) colours, or None
    radar_scale: str | None
    radar_bands: tuple[int, ...]
    coverage: Any  # shapely geometry in the frame that holds all data, or None
    guesses: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    band_sources: tuple[str, ...] = ()  # each band's file, where there are several
    scaling: Scaling = None
    sharpening_band: int | None = None
    skips_overviews: bool = False
    driver: str = ""
    coding: RoadCoding | None = None  # of a mask
    exclusion: Any = None  # what `--mask` leaves out
    aoi: Any = None  # shapely geometry in the frame, or None
    layout: Any = field(default=None, repr=False)  # of a mosaic that has more files than `path` shows
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def gsd(self) -> float:
        return math.sqrt(self.pixel_m[0] * self.pixel_m[1])

    @property
    def megapixels(self) -> float:
        return self.shape[0] * self.shape[1] / 1e6

    @property
    def sensor(self) -> str:
        return "optical" if self.radar_scale is None else "sar"

    def to_world(self, xy: Points) -> Points:
        return self.georef.to_world(apply_affine(self.frame, xy))

    def pixels_of(self, xy: Points, crs: str | None) -> Points:
        """The file's (column, row) of points in `crs`; with no CRS on either side, they are taken as they are."""
        own = self.georef.crs
        if crs is not None and own is not None and is_on_earth(own) and is_on_earth(crs):
            xy = reproject(xy, crs, own)
        with np.errstate(invalid="ignore"):
            pixels = self.georef.to_pixels(xy, near=np.array(self.shape[::-1]) / 2)
        return np.where(np.isfinite(pixels), pixels, 1e12)  # what the CRS cannot show is far away

    def from_world(self, xy: Points, crs: str | None) -> Points:
        return apply_affine(invert_affine(self.frame), self.pixels_of(xy, crs))

    def footprint(self) -> Any:
        """The raster's outline in the frame."""
        outline = shapely.box(0, 0, self.shape[1], self.shape[0])
        return shapely.transform(outline, lambda pixels: apply_affine(invert_affine(self.frame), pixels))

    def tell(self) -> None:
        """Log what was guessed, and what the user should know."""
        for level, texts in ((logging.INFO, self.guesses), (logging.WARNING, self.warnings)):
            for text in texts:
                logging.getLogger(__name__).log(level, "%s: %s", self.name, text)

    def within(self, aoi: Any) -> "Scene":
        return replace(self, aoi=aoi)

    def require_road_scale(self) -> None:
        if self.gsd > COARSEST_PIXEL_M:
            raise InputError(
                f"{self.name}: its {self.gsd:.4g} m pixels are too coarse to show roads; "
                f"use imagery of {COARSEST_PIXEL_M:g} m or finer, or --gsd if the georeference is wrong"
            )
        if self.gsd < FINEST_PIXEL_M:
            raise InputError(f"{self.name}: its pixels measure {self.gsd:.2g} m; give the true size with --gsd")
