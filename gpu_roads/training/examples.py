"""Labelled scenes as pieces to crop from, kept on disk so that a set of any size fits."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.features import rasterize
from scipy.ndimage import distance_transform_edt

from gpu_roads.errors import InputError
from gpu_roads.methods.model import RESOLUTION_M, standardising_mix
from gpu_roads.scene import reader
from gpu_roads.scene.bands import colour_roles
from gpu_roads.scene.grid import Box, Grid
from gpu_roads.scene.overlay import in_frame
from gpu_roads.scene.sample import draw_sample
from gpu_roads.scene.scene import open_scene
from gpu_roads.training.pairs import Pair
from gpu_roads.vectors import LINES, Features, read_features

_PIECE = 1536
_PLACES = 2048
# Planes of a piece, each one byte: three bands, the distance to a centreline, and validity.
LEVELS_PER_SIGMA, ZERO_LEVEL, LEVELS_PER_PIXEL = 24.0, 88.0, 16.0

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Piece:
    offset: int
    shape: tuple[int, int]
    area: int
    road_length: int
    on_road: NDArray[np.int16]  # (n, 2) columns and rows to crop around
    anywhere: NDArray[np.int16]


class Examples:
    """The pieces of one set of scenes."""

    def __init__(self, pairs: Sequence[Pair], scene_options: dict[str, Any]) -> None:
        self.pieces: list[Piece] = []
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the map onto it
        labels: Features | None = None
        missed = []
        for pair in pairs:
            if labels is None or labels.name != str(pair.roads):
                labels = read_features(pair.roads, LINES, may_be_empty=True)
            if not self._add(pair, labels, scene_options):
                missed.append(pair)
        if not any(piece.road_length for piece in self.pieces):
            raise InputError(f"{pairs[0].roads}: no road lies on {pairs[0].image}; check the place and CRS of both")
        for pair in missed:
            logger.warning("%s: no road lies on %s, so that scene is left out", pair.roads, pair.image)
        self._file.flush()
        self._bytes = np.memmap(self._file, np.uint8, "r")

    def planes(self, piece: Piece) -> NDArray[np.uint8]:
        size = 5 * piece.shape[0] * piece.shape[1]
        return self._bytes[piece.offset : piece.offset + size].reshape(5, *piece.shape)

    def _add(self, pair: Pair, labels: Features, scene_options: dict[str, Any]) -> bool:
        scene = open_scene(pair.image, **scene_options)
        scene.require_road_scale()
        grid = Grid.near(scene, RESOLUTION_M, colour_roles(scene.roles), upsample=True)
        roads = in_frame(labels, scene)
        on_scene = shapely.intersects(roads, scene.footprint())
        if len(roads) and not on_scene.any():
            return False
        sample = draw_sample(grid, 0)
        for box in grid.cells(_PIECE) if sample.patches else ():
            patch = reader.read(grid, box)
            if not patch.valid.any():
                continue
            mix = standardising_mix(sample)
            image = np.einsum("cb,bhw->chw", mix[:, :-1], patch.pixels.astype(np.float32)) + mix[:, -1:, None]
            levels = np.where(patch.valid, image * LEVELS_PER_SIGMA, 0) + ZERO_LEVEL
            distance = _distance_to(roads[on_scene], box, grid.resolution)
            planes = np.concatenate([levels, [distance * LEVELS_PER_PIXEL], [patch.valid * 255.0]])
            centre = (distance < 0.6) & (patch.valid > 0)
            area, length = np.count_nonzero(patch.valid), np.count_nonzero(centre)
            self.pieces.append(
                Piece(self._file.tell(), box.shape, int(area), int(length), _places(centre), _places(patch.valid))
            )
            self._file.write(planes.round().clip(0, 255).astype(np.uint8).tobytes())
        reader.release(scene)
        return True


def _distance_to(roads: NDArray[Any], box: Box, resolution: float) -> NDArray[np.float64]:
    outer = box.grown(16)
    transform = Affine.scale(resolution) @ Affine.translation(outer.left, outer.top)
    drawn = rasterize(roads, out_shape=outer.shape, transform=transform, dtype="uint8") if len(roads) else None
    if drawn is None or not drawn.any():
        return np.full(box.shape, 255.0)
    return np.asarray(distance_transform_edt(drawn == 0))[box.inside(outer)]


def _places(mask: NDArray[Any]) -> NDArray[np.int16]:
    places = np.flatnonzero(mask)
    places = np.random.default_rng(0).choice(places, min(len(places), _PLACES), replace=False)
    return np.column_stack(np.divmod(places, mask.shape[1])[::-1]).astype(np.int16)
