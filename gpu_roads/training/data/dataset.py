"""Labelled scenes as pieces to crop from, kept on disk so that a set of any size fits."""

import math
import shutil
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.features import geometry_mask, rasterize
from scipy.ndimage import distance_transform_edt, uniform_filter

from gpu_roads.engine.execution.processes import in_processes
from gpu_roads.errors import InputError
from gpu_roads.methods.learned.models.loading import standardising_mix
from gpu_roads.methods.learned.models.spec import ModelSpec
from gpu_roads.ops.crops import PLANES
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.bands.roles import colour_roles
from gpu_roads.scene.grid import Box, Grid
from gpu_roads.scene.overlay import in_frame
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.sample import Sample, draw_sample
from gpu_roads.training.data.labels import Labelled

_PIECE = 1536
_PLACES = 2048
_SCENES_PER_PROCESS = 10  # fewer do not repay its start
# How values are packed into bytes: a standardised band, the metres to a centreline, and a road's width in metres.
LEVELS_PER_SIGMA, ZERO_LEVEL = 22.0, 104.0
LEVELS_PER_DISTANCE, LEVELS_PER_WIDTH = 12.0, 4.0
ON_CENTRELINE = 0.6  # pixels
_FARTHEST_M = 22.0  # the byte of the distance is full there
# Ground this near an optional road does not count, unless it is so near a required one.
_OPTIONAL_M, _REQUIRED_M = 7.0, 4.0
# Leaves are this much greener than the scene, in standard deviations, over a square of this many pixels.
_LEAF_GREEN, _LEAF_SIDE = 0.12, 15


class Plane(IntEnum):
    """The planes of a piece, each one byte a pixel."""

    RED = 0
    GREEN = 1
    BLUE = 2
    INFRARED = 3  # green again, where the scene has no such band
    DISTANCE = 4
    WIDTH = 5  # of the nearest road; 0 where it is not known
    VALID = 6
    LABELLED = 7  # where the labels count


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
    hard_length: int = 0
    on_hard_examples: NDArray[np.int16] = field(default_factory=lambda: np.zeros((0, 2), np.int16))


def unpacked_bands(levels: Any) -> Any:
    """The standardised values of bands that a piece holds as `levels`."""
    return (levels - ZERO_LEVEL) / LEVELS_PER_SIGMA


def greenness(image: Any) -> Any:
    """How much greener than the scene each pixel of a standardised image (3, rows, columns) is."""
    return image[Plane.GREEN] - (image[Plane.RED] + image[Plane.BLUE]) / 2


class TrainingSet:
    """The pieces of one set of scenes, in the pixels of a model."""

    def __init__(self, scenes: Sequence[Labelled], spec: ModelSpec, cores: int = 1) -> None:
        self.spec, self.is_complete = spec, any(one.roads.is_optional.any() for one in scenes)
        self.gsd = float(np.median([one.scene.gsd for one in scenes]))
        self.pieces: list[Piece] = []
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the map onto it
        processes = min(cores, len(scenes) // _SCENES_PER_PROCESS)
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="gpu-roads-"))
            cut: Callable[..., list[Piece]] = partial(_cut_up, spec)
            cut = stack.enter_context(in_processes(cut, processes)) if processes > 1 else cut
            pool = ThreadPoolExecutor(max(processes, 1))
            stack.callback(pool.shutdown, cancel_futures=True)
            paths = [Path(folder, str(number)) for number in range(len(scenes))]
            for path, pieces in zip(paths, pool.map(cut, scenes, paths), strict=True):
                self.pieces += [replace(piece, offset=piece.offset + self._file.tell()) for piece in pieces]
                with path.open("rb") as file:
                    shutil.copyfileobj(file, self._file)
                path.unlink()
        if not any(piece.road_length for piece in self.pieces):
            first = scenes[0]
            raise InputError(f"{first.roads.name}: no road lies on the valid pixels of {first.scene.name}; check both")
        self._file.flush()
        self._bytes = np.memmap(self._file, np.uint8, "r")

    def pixels(self, piece: Piece) -> NDArray[np.uint8]:
        """The bytes (rows, columns, PLANES) of a piece. A pixel's lie together, so that a crop reads them at once."""
        size = PLANES * piece.shape[0] * piece.shape[1]
        return np.asarray(self._bytes[piece.offset : piece.offset + size]).reshape(*piece.shape, PLANES)

    def planes(self, piece: Piece) -> NDArray[np.uint8]:
        """The same as (PLANES, rows, columns)."""
        return self.pixels(piece).transpose(2, 0, 1)


def _cut_up(spec: ModelSpec, labelled: Labelled, path: Path) -> list[Piece]:
    """Write a scene's pieces to `path`."""
    scene, labels, ground = labelled.scene, labelled.roads, labelled.ground
    scene.require_road_scale()
    pixel_m = spec.resolution_m
    grid = Grid.near(scene, spec.resolution_for(scene.gsd), colour_roles(scene.roles), upsample=True)
    infrared = Grid(scene, grid.resolution, ("nir",)) if grid.roles == RGB and "nir" in scene.roles else None
    roads, is_optional = in_frame(labels, scene), labels.is_optional
    widths = labels.columns["width_m"] if labelled.has_widths else np.zeros(len(roads))
    sample, pieces = draw_sample(grid, 0), []
    infrared_sample = None if infrared is None else draw_sample(infrared, 0)
    with path.open("wb") as file:
        for box in grid.cells(_PIECE) if sample.patches else ():
            image, valid = standardised(grid, sample, box)
            counts = valid if ground is None else valid & _within(ground, box, grid.resolution)
            if not counts.any():
                continue
            fourth = image[Plane.GREEN]
            if infrared is not None and infrared_sample is not None and infrared_sample.patches:
                fourth = standardised(infrared, infrared_sample, box)[0][0]
            distance, width = _nearest_road(roads[~is_optional], widths[~is_optional], box, grid.resolution)
            if is_optional.any():
                to_optional = _nearest_road(roads[is_optional], widths[is_optional], box, grid.resolution)[0]
                is_free = to_optional * grid.resolution > _OPTIONAL_M
                counts = counts & (is_free | (distance * grid.resolution < _REQUIRED_M))
            # The grid's pixels may be a little larger or smaller than the model takes them to be.
            lengths = distance * pixel_m, width * pixel_m
            masks = (distance < ON_CENTRELINE) & counts, valid, counts
            pieces.append(_store(file, np.concatenate([image, [fourth]]), *lengths, *masks, infrared is not None))
    reader.release(scene)
    return pieces


def _store(
    file: BinaryIO,
    bands: NDArray[Any],
    distance: NDArray[Any],
    width: NDArray[Any],
    centre: NDArray[Any],
    valid: NDArray[Any],
    counts: NDArray[Any],
    has_infrared: bool,
) -> Piece:
    # Water can be green too, but is smooth.
    is_rough = uniform_filter(np.abs(np.gradient(bands[Plane.GREEN], axis=1)), _LEAF_SIDE) > 0.12
    leaves = (uniform_filter(greenness(bands), _LEAF_SIDE) > _LEAF_GREEN) & is_rough & (distance > 12) & counts
    piece = Piece(
        offset=file.tell(),
        shape=valid.shape,
        has_infrared=has_infrared,
        area=int(counts.sum()),
        road_length=int(centre.sum()),
        leaf_area=int(leaves.sum()),
        on_road=places_in(centre),
        on_leaves=places_in(leaves),
        anywhere=places_in(counts),
    )
    pixels = np.zeros((*valid.shape, PLANES), np.uint8)
    planes = (
        *(bands * LEVELS_PER_SIGMA + ZERO_LEVEL),
        distance * LEVELS_PER_DISTANCE,
        width * LEVELS_PER_WIDTH,
        valid * 255.0,
        counts * 255.0,
    )
    for number, plane in enumerate(planes):
        pixels[..., number] = plane.round().clip(0, 255)
    file.write(pixels.data)
    return piece


def standardised(grid: Grid, sample: Sample, box: Box) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """The image (3, rows, columns) as the detector sees it, and its valid pixels."""
    patch, mix = reader.read(grid, box), standardising_mix(sample)
    image = np.einsum("cb,bhw->chw", mix[:, :-1], patch.pixels.astype(np.float32)) + mix[:, -1:, None]
    return image * patch.valid, patch.valid > 0


def _within(area: Any, box: Box, resolution: float) -> NDArray[np.bool_]:
    if area.is_empty:
        return np.zeros(box.shape, bool)
    transform = Affine.scale(resolution) @ Affine.translation(box.left, box.top)
    return np.asarray(geometry_mask([area], box.shape, transform, invert=True))


def _nearest_road(
    roads: NDArray[Any], width_m: NDArray[Any], box: Box, resolution: float
) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each pixel of `box`, the distance to the nearest centreline and that road's width, in pixels."""
    farthest = math.ceil(_FARTHEST_M / resolution)
    outer = box.grown(farthest)
    transform = Affine.scale(resolution) @ Affine.translation(outer.left, outer.top)
    numbered = list(zip(roads, range(1, len(roads) + 1), strict=True))
    drawn = rasterize(numbered, out_shape=outer.shape, transform=transform, dtype="int32") if numbered else None
    if drawn is None or not drawn.any():
        return np.full(box.shape, np.inf), np.zeros(box.shape)
    distance, nearest = distance_transform_edt(drawn == 0, return_indices=True)
    return distance[box.inside(outer)], width_m[drawn[tuple(nearest)][box.inside(outer)] - 1] / resolution


def places_in(mask: NDArray[Any]) -> NDArray[np.int16]:
    places = np.flatnonzero(mask)
    places = np.random.default_rng(0).choice(places, min(len(places), _PLACES), replace=False)
    return np.column_stack(np.divmod(places, mask.shape[1])[::-1]).astype(np.int16)
