"""Labelled scenes as pieces to crop from, kept on disk so that a set of any size fits."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.features import rasterize
from scipy.ndimage import distance_transform_edt, uniform_filter

from gpu_roads.errors import InputError
from gpu_roads.methods.learned.model import RESOLUTION_M, standardising_mix
from gpu_roads.scene import reader
from gpu_roads.scene.band_names import RGB
from gpu_roads.scene.bands import colour_roles
from gpu_roads.scene.grid import Box, Grid
from gpu_roads.scene.overlay import in_frame
from gpu_roads.scene.sample import Sample, draw_sample
from gpu_roads.scene.scene import open_scene
from gpu_roads.training.labels import Labels, read_labels, show_real_widths
from gpu_roads.training.pairs import Pair

_PIECE = 1536
_PLACES = 2048
# How values are packed into bytes: a standardised band, the distance to a centreline, and a road's width.
LEVELS_PER_SIGMA, ZERO_LEVEL = 22.0, 104.0
LEVELS_PER_DISTANCE, LEVELS_PER_WIDTH = 12.0, 4.0
ON_CENTRELINE = 0.6  # pixels
_FARTHEST = 22  # pixels; the byte of the distance is full there
# Leaves are this much greener than the scene, in standard deviations, over a square of this many pixels.
_LEAF_GREEN, _LEAF_SIDE = 0.12, 15

logger = logging.getLogger(__name__)


class Plane(IntEnum):
    """The planes of a piece, each one byte a pixel."""

    RED = 0
    GREEN = 1
    BLUE = 2
    INFRARED = 3  # green again, where the scene has no such band
    DISTANCE = 4
    WIDTH = 5  # of the nearest road; 0 where it is not known
    VALID = 6


@dataclass(frozen=True, eq=False)
class Piece:
    """A part of a scene. Its lists hold columns and rows (n, 2) to crop around."""

    offset: int
    shape: tuple[int, int]
    has_infrared: bool
    area: int
    road_length: int
    leaf_area: int
    on_road: NDArray[np.int16]
    on_leaves: NDArray[np.int16]
    anywhere: NDArray[np.int16]
    mistake_length: int = 0
    on_mistakes: NDArray[np.int16] = field(default_factory=lambda: np.zeros((0, 2), np.int16))


def unpacked_bands(levels: Any) -> Any:
    """The standardised values of bands that a piece holds as `levels`."""
    return (levels - ZERO_LEVEL) / LEVELS_PER_SIGMA


def greenness(image: Any) -> Any:
    """How much greener than the scene each pixel of a standardised image (3, rows, columns) is."""
    return image[Plane.GREEN] - (image[Plane.RED] + image[Plane.BLUE]) / 2


class Examples:
    """The pieces of one set of scenes."""

    def __init__(self, pairs: Sequence[Pair], scene_options: dict[str, Any]) -> None:
        self.pieces: list[Piece] = []
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the map onto it
        labels = {
            path: read_labels(pair, scene_options.get("gsd")) for path, pair in {p.roads: p for p in pairs}.items()
        }
        self._has_widths = show_real_widths(list(labels.values()), pairs[0].roads.parent)
        missed = [pair for pair in pairs if not self._add(pair, labels[pair.roads], scene_options)]
        if not any(piece.road_length for piece in self.pieces):
            raise InputError(f"{pairs[0].roads}: no road lies on {pairs[0].image}; check the place and CRS of both")
        for pair in missed:
            logger.warning("%s: no road lies on %s, so that scene is left out", pair.roads, pair.image)
        self._file.flush()
        self._bytes = np.memmap(self._file, np.uint8, "r")

    def planes(self, piece: Piece) -> NDArray[np.uint8]:
        """The bytes (planes, rows, columns) of a piece."""
        size = len(Plane) * piece.shape[0] * piece.shape[1]
        return self._bytes[piece.offset : piece.offset + size].reshape(len(Plane), *piece.shape)

    def _add(self, pair: Pair, labels: Labels, scene_options: dict[str, Any]) -> bool:
        scene = open_scene(pair.image, **scene_options)
        scene.require_road_scale()
        grid = Grid.near(scene, RESOLUTION_M, colour_roles(scene.roles), upsample=True)
        infrared = Grid(scene, grid.resolution, ("nir",)) if grid.roles == RGB and "nir" in scene.roles else None
        roads = in_frame(labels.lines, scene)
        on_scene = shapely.intersects(roads, scene.footprint())
        if len(roads) and not on_scene.any():
            return False
        widths = labels.width_m if self._has_widths and labels.width_m is not None else np.zeros(len(roads))
        sample = draw_sample(grid, 0)
        infrared_sample = None if infrared is None else draw_sample(infrared, 0)
        for box in grid.cells(_PIECE) if sample.patches else ():
            image, valid = _standardised(grid, sample, box)
            if not valid.any():
                continue
            fourth = image[Plane.GREEN]
            if infrared is not None and infrared_sample is not None and infrared_sample.patches:
                fourth = _standardised(infrared, infrared_sample, box)[0][0]
            distance, width = _nearest_road(roads[on_scene], widths[on_scene], box, grid.resolution)
            self._store(np.concatenate([image, [fourth]]), distance, width, valid, has_infrared=infrared is not None)
        reader.release(scene)
        return True

    def _store(
        self, bands: NDArray[Any], distance: NDArray[Any], width: NDArray[Any], valid: NDArray[Any], has_infrared: bool
    ) -> None:
        centre = (distance < ON_CENTRELINE) & valid
        # Water can be green too, but is smooth.
        is_rough = uniform_filter(np.abs(np.gradient(bands[Plane.GREEN], axis=1)), _LEAF_SIDE) > 0.12
        leaves = (uniform_filter(greenness(bands), _LEAF_SIDE) > _LEAF_GREEN) & is_rough & (distance > 12) & valid
        self.pieces.append(
            Piece(
                offset=self._file.tell(),
                shape=valid.shape,
                has_infrared=has_infrared,
                area=int(valid.sum()),
                road_length=int(centre.sum()),
                leaf_area=int(leaves.sum()),
                on_road=places_in(centre),
                on_leaves=places_in(leaves),
                anywhere=places_in(valid),
            )
        )
        for plane in (
            *(bands * LEVELS_PER_SIGMA + ZERO_LEVEL),
            distance * LEVELS_PER_DISTANCE,
            width * LEVELS_PER_WIDTH,
            valid * 255.0,
        ):
            self._file.write(plane.round().clip(0, 255).astype(np.uint8).tobytes())


def _standardised(grid: Grid, sample: Sample, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The image (3, rows, columns) as the detector sees it, and its valid pixels."""
    patch, mix = reader.read(grid, box), standardising_mix(sample)
    image = np.einsum("cb,bhw->chw", mix[:, :-1], patch.pixels.astype(np.float32)) + mix[:, -1:, None]
    return image * patch.valid, patch.valid > 0


def _nearest_road(
    roads: NDArray[Any], width_m: NDArray[Any], box: Box, resolution: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each pixel of `box`, the distance to the nearest centreline and that road's width, in pixels."""
    outer = box.grown(_FARTHEST)
    transform = Affine.scale(resolution) @ Affine.translation(outer.left, outer.top)
    numbered = list(zip(roads, range(1, len(roads) + 1), strict=True))
    drawn = rasterize(numbered, out_shape=outer.shape, transform=transform, dtype="int32") if numbered else None
    if drawn is None or not drawn.any():
        return np.full(box.shape, float(_FARTHEST)), np.zeros(box.shape)
    distance, nearest = distance_transform_edt(drawn == 0, return_indices=True)
    return distance[box.inside(outer)], width_m[drawn[tuple(nearest)][box.inside(outer)] - 1] / resolution


def places_in(mask: NDArray[Any]) -> NDArray[np.int16]:
    places = np.flatnonzero(mask)
    places = np.random.default_rng(0).choice(places, min(len(places), _PLACES), replace=False)
    return np.column_stack(np.divmod(places, mask.shape[1])[::-1]).astype(np.int16)
