"""A user's vectors in a scene's frame."""

import os
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.scene.scene import Scene
from gpu_roads.support.crs import is_geographic, is_on_earth
from gpu_roads.support.location import Location
from gpu_roads.support.vectors.features import POLYGONS, Features, likely_crs, require_degrees
from gpu_roads.support.vectors.reading import read_features


def in_frame(features: Features, scene: Scene) -> NDArray[Any]:
    """The geometries in frame metres. Those with no CRS are in the scene's or, if bare, maybe in degrees."""
    geometries, crs = features.geometries, likely_crs(features, scene.georef.crs) if features.is_bare else features.crs
    if crs is not None and is_on_earth(scene.georef.crs) and is_geographic(crs):
        require_degrees(features, crs)
        geometries = shapely.segmentize(geometries, 0.05)  # a long edge in degrees is curved on the ground
    return np.asarray(shapely.transform(geometries, lambda xy: scene.from_world(xy, crs)))


def limit_to_aoi(scene: Scene, path: str | os.PathLike[str]) -> Scene:
    polygons = shapely.make_valid(in_frame(read_features(path, POLYGONS), scene))
    area = shapely.intersection(shapely.union_all(polygons), scene.footprint())
    if area.area == 0:
        raise OutsideAoi(f"{Location.of(path).name}: does not overlap {scene.name}; check the place and CRS of both")
    return scene.within(area)


class OutsideAoi(InputError):
    """The scene lies wholly outside the area of interest."""
