"""Each scene's labels as centrelines, whether they come as lines, road surfaces or a mask; and holding some out."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from gpu_roads.config import MapOptions
from gpu_roads.engine.maps import is_placed, open_map
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import InputError
from gpu_roads.maps.comparison import window_around
from gpu_roads.maps.reading import PLAIN_METRES, Notes, RoadMap, read_map, require_roads
from gpu_roads.scene.overlay import OutsideAoi, in_frame
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.rasters import is_raster
from gpu_roads.support.crs import is_on_earth, pixel_crs
from gpu_roads.support.vectors.features import Features, Window
from gpu_roads.training.data.pairs import Pair

# A mask that was drawn by buffering lines has one width, give or take a pixel. On real surfaces, the widest tenth
# of the roads is at least this many times as wide as the narrowest tenth.
_SURFACE_RATIO = 1.8
_HOLD_OUT_EVERY = 20

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Labelled:
    """A scene and its roads."""

    pair: Pair
    scene: Scene
    roads: RoadMap
    has_widths: bool = False

    def in_frame(self, geometries: Any, crs: str | None) -> Any:
        return in_frame(Features(np.array(geometries, object), {}, crs, self.roads.name), self.scene)

    @property
    def ground(self) -> Any:
        """Where the labels count, in the scene's frame; None for everywhere."""
        roads, parts = self.roads, [] if self.scene.aoi is None else [self.scene.aoi]
        if roads.ground is not None:
            parts += [*shapely.make_valid(self.in_frame([roads.ground.area], roads.ground.crs))]
        if roads.ignored:
            ignored = shapely.union_all(shapely.make_valid(self.in_frame(roads.ignored, roads.crs)))
            parts.append(shapely.difference(self.scene.footprint(), ignored))
        return shapely.intersection_all(parts) if parts else None

    @property
    def has_roads(self) -> bool:
        required = self.in_frame(self.roads.geometries[~self.roads.is_optional], self.roads.crs)
        return bool(shapely.intersects(required, self.scene.footprint() if (own := self.ground) is None else own).any())


def _window(scenes: Sequence[Scene]) -> Window | None:
    """Around all of them."""
    windows = [
        window_around(
            Features(np.array([shapely.transform(one.footprint(), one.to_world)]), {}, one.georef.crs, one.name), 0
        )
        for one in scenes
    ]
    boxes: list[Any] = [one and windows[0] and one.in_crs(windows[0].crs) for one in windows]
    if windows[0] is None or None in boxes:
        return None
    return windows[0]._replace(bounds=tuple(shapely.total_bounds(shapely.box(*np.transpose(boxes)))))


def _open(source: Any, scenes: Sequence[Scene], options: MapOptions) -> RoadMap:
    """Labels with no CRS are in that of their scenes, and beside a scene with none, all are in its coordinates."""
    scene = scenes[0]
    crs = pixel_crs(scene.gsd) if scene.georef.kind == "none" else scene.georef.crs
    if not is_raster(source):
        source = read_map(source, within=_window(scenes))
        if not is_on_earth(crs) or not (source.crs or source.is_bare):
            source = replace(source, crs=crs)
    options = options.model_copy(update={"crs": None if is_on_earth(crs) else PLAIN_METRES})
    found = open_map(source, options, image=scene, beside=crs, workers=1)
    return found if is_on_earth(crs) else replace(found, crs=crs)


def _on_scene(roads: RoadMap, index: shapely.STRtree, scene: Scene) -> RoadMap:
    window = _window([scene])
    if (bounds := window and window.in_crs(roads.crs)) is not None:
        roads = roads.where(np.sort(index.query(shapely.box(*bounds))))
    return roads.where(shapely.intersects(in_frame(roads, scene), scene.footprint()))


def read_labels(
    pairs: Sequence[Pair], options: MapOptions, scene_options: dict[str, Any], cores: int = 1
) -> list[Labelled]:
    """Those of one set. A scene outside the area of interest, or far from all its roads, is left out."""
    settings, scenes = Settings.of(None, None, scene_options), {}
    for pair in pairs:
        try:
            scenes[pair] = settings.open(pair.image)
        except OutsideAoi:
            if pair is pairs[-1] and not scenes:
                raise
    if len(scenes) < len(pairs):
        logger.info("%s: %d scenes lie outside the area of interest", pairs[0].image.parent, len(pairs) - len(scenes))
    first = pairs[0].roads
    if all(pair.roads is first for pair in pairs) and (is_placed(first) or not is_raster(first)):
        maps = [_open(first, list(scenes.values()), options)]
        if maps[0].left_out:
            require_roads(maps[0])
    else:
        with ThreadPoolExecutor(cores) as pool:
            maps = list(pool.map(lambda pair: _open(pair.roads, [scenes[pair]], options), scenes))
    name = maps[0].name if len(maps) == 1 else f"{maps[0].name} and the others"
    Notes(maps).tell(name, of_topology=False, of_optional=True)
    has_widths, indexes = _show_real_widths(maps, name), [shapely.STRtree(one.geometries) for one in maps]
    found, missed = list[Labelled](), list[Labelled]()
    for number, (pair, scene) in enumerate(scenes.items()):
        roads = maps[number % len(maps)]
        own = Labelled(
            pair, scene, _on_scene(roads, indexes[number % len(maps)], scene), has_widths and roads.is_traced
        )
        (missed if len(roads) and not len(own.roads) else found).append(own)
    if not any(one.has_roads for one in found):
        raise InputError(f"{maps[0].name}: no road lies on {pairs[0].image}; check the place and CRS of both")
    for one in missed:
        logger.warning("%s: no road lies on %s, so that scene is left out", one.roads.name, one.pair.image)
    return found


def _show_real_widths(maps: Sequence[RoadMap], name: str) -> bool:
    """Guess whether a set's labels draw the roads' real surfaces, and print the guess."""
    traced = [(one.columns["width_m"], one.columns["length_m"]) for one in maps if one.is_traced and len(one)]
    if not traced:
        return False
    widths, lengths = (np.concatenate(column) for column in zip(*traced, strict=True))
    narrow, wide = np.percentile(widths, (10, 90), weights=lengths, method="inverted_cdf")
    is_real = bool(wide >= _SURFACE_RATIO * narrow)
    verdict = "real surfaces, and widths are learned from them" if is_real else "buffered lines, which teach no widths"
    logger.info("%s: its roads are %.0f to %.0f m wide, so they are taken as %s", name, narrow, wide, verdict)
    return is_real


def in_turn(sets: Sequence[Sequence[Pair]]) -> list[Pair]:
    """Those whose turn it is to be held out: every twentieth scene; of a few, the last; of one or two, none."""
    held = [pair for pairs in sets for pair in pairs[_HOLD_OUT_EVERY - 1 :: _HOLD_OUT_EVERY]]
    largest = max(sets, key=len)
    return [largest[-1]] if not held and len(largest) > 2 else held


def hold_out(sets: list[list[Labelled]], wanted: list[Pair]) -> tuple[list[list[Labelled]], list[Labelled]]:
    """The scenes to learn from, and those to score. Both must have roads, or else none is held out."""
    held = [one for scenes in sets for one in scenes if one.pair in wanted]
    if wanted and not any(one.has_roads for one in held):
        held = [one for one in max(sets, key=len) if one.has_roads][-1:]
    rest = [[one for one in scenes if one not in held] for scenes in sets]
    return (rest, held) if all(any(one.has_roads for one in scenes) for scenes in rest) else (sets, [])
