"""Matching images with their labels."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpu_roads.errors import InputError
from gpu_roads.maps.names import files_by_name, is_folder, partners, rasters_in, scenes_in_table
from gpu_roads.maps.reading import read_map
from gpu_roads.scene.sources.rasters import RASTER_SUFFIXES
from gpu_roads.support.location import Location
from gpu_roads.support.vectors.reading import VECTOR_SUFFIXES


@dataclass(frozen=True, eq=False)
class Pair:
    image: Path
    roads: Any  # a file, or a map that has been read


def _images_in(folder: Path, *, beside_masks: bool) -> list[Path]:
    found = sorted(path for path in folder.iterdir() if path.suffix.lower() in RASTER_SUFFIXES and path.name[0] != ".")
    names = rasters_in(folder, are_masks=False)
    if not (scenes := [path for path in found if not beside_masks or path.stem in names]):
        raise InputError(f"{folder}: holds no raster; give a folder of images")
    return scenes


def find_pairs(images: Path, roads: Any) -> list[Pair]:
    """`images` is a raster or a folder. `roads` is one map for all, or a folder or a table that is matched by name."""
    is_file = isinstance(roads, str | os.PathLike)
    for path in (images, *[roads] * is_file):
        if Location.of(path).file is None:
            raise InputError(f"{path}: no such file or folder; check the path")
    is_beside = is_folder(roads) and images.is_dir() and images.samefile(roads)
    scenes = _images_in(images, beside_masks=is_beside) if images.is_dir() else [images]
    if is_folder(roads):
        masks = {name: mask for name, mask in rasters_in(Path(roads), are_masks=True).items() if mask not in scenes}
        labels = masks | files_by_name(Path(roads), VECTOR_SUFFIXES)
    elif len(labels := scenes_in_table(roads) or {}) < 2 and (len(scenes) == 1 or not labels):
        roads = roads if is_file else read_map(roads)
        return [Pair(scene, roads) for scene in scenes]
    named = partners([scene.stem for scene in scenes], labels)
    for scene in scenes:
        if scene.stem not in named:
            raise InputError(
                f"{scene}: has no centrelines or mask in {roads}; add one of its name, or remove the image"
            )
    return [Pair(scene, labels[named[scene.stem]]) for scene in scenes]
