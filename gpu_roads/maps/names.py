"""Matching the files of one scene by their names, as data sets deliver them."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

from gpu_roads.maps.reading import RoadMap, read_map
from gpu_roads.scene.sources.rasters import RASTER_SUFFIXES
from gpu_roads.support.location import Location
from gpu_roads.support.vectors import delimited

_LABEL_WORDS = frozenset({"mask", "masks", "label", "labels", "gt", "truth", "road", "roads", "osm", "map", "seg"})
_OTHER_WORDS = frozenset(
    {"sat", "image", "images", "rgb", "ps", "ms", "pan", "mul", "pansharpen", "ortho", "pred", "prediction", "geojson"}
    | {"sn3", "sn5", "spacenetroads", "train", "test", "public", "speed"}  # SpaceNet's
)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def scene_key(name: str) -> str:
    """A name without the words that tell only what a file holds: `12_sat` and `12_mask` are of one scene."""
    return "_".join(word for word in _words(name) if word not in _LABEL_WORDS | _OTHER_WORDS)


def partners(names: Collection[str], others: Collection[str]) -> dict[str, str]:
    """For each name that has one, the other of the same name or else the only one of the same scene."""
    keys, by_key = {name: scene_key(name) for name in names}, {scene_key(other): other for other in others}
    counts = Counter(map(scene_key, others)) + Counter(
        {key: count - 1 for key, count in Counter(keys.values()).items()}
    )
    return {
        name: name if name in others else by_key[key]
        for name, key in keys.items()
        if name in others or (key in by_key and counts[key] == 1)
    }


def is_folder(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isdir(source) and Location.of(source).suffix != ".gdb"


def files_by_name(folder: Path, suffixes: Collection[str]) -> dict[str, Any]:
    """Of two files with one name, such as a network and its preview, the GeoPackage or else the first."""
    files = [
        path
        for path in sorted(folder.iterdir(), reverse=True)
        if path.suffix.lower() in suffixes and path.name[0] != "."
    ]
    return {path.stem: path for path in sorted(files, key=lambda path: path.suffix.lower() == ".gpkg")}


def rasters_in(folder: Path, *, are_masks: bool) -> dict[str, Any]:
    """Where an image lies beside its mask, only one of the two."""
    files, scenes = files_by_name(folder, RASTER_SUFFIXES), defaultdict(list)
    for name in files:
        scenes[scene_key(name)].append((len(_LABEL_WORDS.intersection(_words(name))), name))
    pairs = (sorted(pair) for pair in scenes.values() if len(pair) == 2 and pair[0][0] != pair[1][0])
    others = {pair[not are_masks][1] for pair in pairs}
    return {name: file for name, file in files.items() if name not in others}


def scenes_in_table(source: object) -> dict[str, RoadMap] | None:
    """The roads of each scene, if `source` is a table that names them, as SpaceNet's do."""
    if not isinstance(source, str | os.PathLike) or Location.of(source).suffix != ".csv" or not os.path.isfile(source):
        return None
    scenes = delimited.scenes_of(delimited.read(Location.of(source), None))
    return {name: read_map(rows) for name, rows in scenes.items()} or None
