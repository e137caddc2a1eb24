"""Ground that `--mask` leaves out: polygons, or the clouds of a raster on any grid."""

import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.windows import Window

from gpu_roads.backend import Backend
from gpu_roads.errors import InputError
from gpu_roads.ops.samples import mask_out, places_for
from gpu_roads.scene.grid import Box
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.overlay import in_frame
from gpu_roads.scene.pixels.survey import Survey
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.rasters import open_scene_file, reading
from gpu_roads.support.location import Location
from gpu_roads.support.remote import retried
from gpu_roads.support.vectors.features import POLYGONS
from gpu_roads.support.vectors.reading import is_vector_file, read_features

# Sentinel-2's classes of cloud shadow, cloud of medium and high probability, and cirrus.
_SCL_CLOUDS = (3.0, 8.0, 9.0, 10.0)
# A mask's place is computed for every so many pixels, and interpolated between them.
_EXACT_EVERY = 32


@dataclass(frozen=True, eq=False)
class Polygons:
    index: shapely.STRtree

    def leave_out(self, scene: Scene, box: Box, resolution: float, flags: NDArray[np.uint8], backend: Backend) -> None:
        """Make gaps, among the `flags` of `box`, of the pixels that it covers."""
        from rasterio.features import geometry_mask

        near = self.index.geometries[self.index.query(shapely.box(*(side * resolution for side in box)))]
        if len(near):
            transform = Affine.scale(resolution) @ Affine.translation(box.left, box.top)
            flags |= geometry_mask(near, box.shape, transform, invert=True)


@dataclass(frozen=True, eq=False)
class Raster:
    """The pixels of the first band that hold one of `values`; with none given, all but 0."""

    raster: Scene
    values: tuple[float, ...]

    def pixels_of(self, scene: Scene, xy: NDArray[Any]) -> NDArray[Any]:
        if self.raster.georef.kind == "none":  # it shows the scene's own ground
            own = scene.pixels_of(scene.to_world(xy), scene.georef.crs)
            return np.asarray(own * np.divide(self.raster.shape, scene.shape)[::-1])
        return self.raster.pixels_of(scene.to_world(xy), scene.georef.crs)

    def leave_out(self, scene: Scene, box: Box, resolution: float, flags: NDArray[np.uint8], backend: Backend) -> None:
        rows, cols = places_for(box.shape, _EXACT_EVERY)
        xy = np.stack(np.meshgrid(np.arange(cols), np.arange(rows)), axis=-1) * _EXACT_EVERY + box[:2] + 0.5
        places = self.pixels_of(scene, xy.reshape(-1, 2) * resolution)
        whole = self.raster.shape[::-1]
        low, high = (np.floor(places.min(axis=0)).clip(0, whole), (np.floor(places.max(axis=0)) + 1).clip(0, whole))
        if (high <= low).any():
            return
        with reading(self.raster.path, self.raster.name), open_scene_file(self.raster) as dataset:
            found = dataset.read(1, window=Window(*low, *(high - low)))
        mask = np.isin(found, self.values) if self.values else np.nan_to_num(found) != 0
        if mask.any():
            on_device, places = backend.upload(flags), (places - low).T.reshape(2, rows, cols)
            mask_out(backend, backend.upload(mask.view(np.uint8)), places, _EXACT_EVERY, on_device)
            flags[...] = backend.download(on_device)


@retried
def _values_of(raster: Scene) -> tuple[tuple[float, ...], str]:
    """Guess which values are left out, and say so."""
    with reading(raster.path, raster.name), open_scene_file(raster) as dataset:
        words = f"{os.path.basename(raster.name)} {dataset.descriptions[0]}".lower()
        survey = Survey.of(dataset, [1], None)
    if raster.band_count == 8 and re.search("udm2|clear", words):
        return (0.0,), "is taken as Planet's UDM2, and what it does not call clear is left out"
    if re.search(r"(?<![a-z])scl(?![a-z])", words):
        return _SCL_CLOUDS, "is taken as Sentinel-2's SCL, and its clouds and their shadows (3, 8, 9, 10) are left out"
    values = survey.distinct[0][0]
    if np.count_nonzero(values) > 1:
        raise InputError(f"{raster.name}: holds {survey.listed()}; name those to leave out with --mask-values")
    return (), "leaves out the ground where it is not 0"


def with_exclusion(scene: Scene, path: str, values: tuple[float, ...]) -> Scene:
    """The scene without the ground that the file at `path` covers."""
    guesses: tuple[str, ...] = ()
    exclusion: Polygons | Raster
    if is_vector_file(path):
        polygons = shapely.make_valid(in_frame(read_features(path, POLYGONS, may_be_empty=True), scene))
        exclusion = Polygons(shapely.STRtree(polygons))
        overlaps = not len(polygons) or shapely.intersects(polygons, scene.footprint()).any()
    else:
        raster = open_scene(path, imagery=False, gsd=scene.gsd)
        if not values:
            values, guess = _values_of(raster)
            guesses = (f"{raster.name} {guess} (--mask-values overrides that)",)
        exclusion = Raster(raster, values)
        outline = shapely.get_coordinates(shapely.segmentize(scene.footprint(), max(scene.extent_m) / 8))
        overlaps = shapely.box(0, 0, *raster.shape[::-1]).intersects(
            shapely.Polygon(exclusion.pixels_of(scene, outline))
        )
    shown = Location.of(path).shown
    warnings = () if overlaps else (f"{shown} does not overlap it, and leaves nothing out; check the CRS of both",)
    return replace(scene, exclusion=exclusion, guesses=scene.guesses + guesses, warnings=scene.warnings + warnings)
