"""A user's vectors in a scene's frame, and the scene's valid ground as polygons."""

import os
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.crs import is_geographic, is_on_earth
from gpu_roads.errors import InputError
from gpu_roads.scene import reader
from gpu_roads.scene.bands import colour_roles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.scene import Scene
from gpu_roads.vectors import POLYGONS, Features, read_features, require_degrees


def in_frame(features: Features, scene: Scene) -> NDArray[Any]:
    """The geometries in frame metres. Those with no CRS are taken to be in the scene's."""
    geometries, crs = features.geometries, features.crs
    if crs is not None and is_on_earth(scene.georef.crs) and is_geographic(crs):
        require_degrees(features, crs)
        geometries = shapely.segmentize(geometries, 0.05)  # a long edge in degrees is curved on the ground
    return np.asarray(shapely.transform(geometries, lambda xy: scene.from_world(xy, crs)))


def limit_to_aoi(scene: Scene, path: str | os.PathLike[str]) -> Scene:
    polygons = shapely.make_valid(in_frame(read_features(path, POLYGONS), scene))
    area = shapely.intersection(shapely.union_all(polygons), scene.footprint())
    if area.area == 0:
        raise OutsideAoi(f"{os.fspath(path)}: does not overlap {scene.name}; check the place and CRS of both")
    return scene.within(area)


def valid_area(scene: Scene) -> Any:
    from rasterio import Affine
    from rasterio.features import shapes

    grid = Grid.near(scene, max(1.0, max(scene.extent_m) / 20_000), colour_roles(scene.roles))
    parts = []
    for cell in grid.cells(reader.CHUNK):
        valid = reader.read(grid, cell).valid
        parts += [
            shapely.geometry.shape(part)
            for part, _ in shapes(valid, valid > 0, transform=Affine.translation(*cell[:2]))
        ]
    reader.release(scene)
    return shapely.transform(shapely.simplify(shapely.union_all(parts), 0.5), lambda xy: xy * grid.resolution)


class OutsideAoi(InputError):
    """The scene lies wholly outside the area of interest."""
