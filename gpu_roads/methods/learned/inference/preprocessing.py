"""Running other people's models: their normalisation of the input, their fixed windows, and their classes."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.models.loading import Model, standardising_mix
from gpu_roads.methods.learned.parameters import LearnedParams
from gpu_roads.ops.channels import class_levels, mix_bands
from gpu_roads.scene.bands.roles import colour_roles
from gpu_roads.scene.grid import Box, Grid
from gpu_roads.scene.sample import Sample, standardising
from gpu_roads.scene.scene import Scene

_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# The percentiles that become 0 and 1 where the samples are not 8-bit, as in the usual stretch for display.
_STRETCH = (2, 98)
# A model sees little around its window's rim, so this share of the side is taken from the neighbours instead.
_RIM = 1 / 8

logger = logging.getLogger(__name__)


def input_roles(scene: Scene, model: Model, params: LearnedParams) -> tuple[str, ...]:
    """The bands to read. Unless they are named, a single band or a colour picture serves one or three channels."""
    if params.input_bands is None:
        return colour_roles(scene.roles)
    if lacking := [role for role in params.input_bands if role not in scene.roles]:
        raise InputError(
            f"{scene.name}: has no band {lacking[0]}, which {model.name} takes; name it with --bands, "
            "or correct --set input_bands"
        )
    return params.input_bands


class Normalisation:
    """From a scene's samples to a model's input."""

    def __init__(self, sample: Sample, grid: Grid, model: Model, params: LearnedParams) -> None:
        bands = len(grid.roles)
        is_bounded = params.normalisation in ("unit", "imagenet")
        if params.normalisation == "standard":
            mix = standardising_mix(sample)[:bands]
        else:
            low, high = _range(sample, grid, params) if is_bounded else (np.zeros(bands), np.ones(bands))
            mix = standardising(low, high - low)
        mix = np.broadcast_to(mix if bands == model.bands else mix.mean(axis=0), (model.bands, bands + 1))
        # A band beyond ImageNet's three takes the red one's numbers.
        centre, spread = (_IMAGENET_MEAN, _IMAGENET_STD) if params.normalisation == "imagenet" else (0.0, 1.0)
        mean = np.resize(params.mean or centre, (model.bands, 1))
        std = np.resize(params.std or spread, (model.bands, 1))
        self.mix = (mix - mean * np.eye(bands + 1)[-1]) / std
        self.bounds = (np.array([0, 1]) - mean) / std if is_bounded else None

    def __call__(self, tile: Tile) -> Array:
        return mix_bands(tile.backend, tile.pixels, tile.valid, self.mix, self.bounds)


def _range(sample: Sample, grid: Grid, params: LearnedParams) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each band's samples that become 0 and 1."""
    if params.full_scale is not None or grid.scene.dtype == "uint8":
        return np.zeros(len(grid.roles)), np.full(len(grid.roles), params.full_scale or 255.0)
    logger.info(
        "%s: its %s samples are stretched to 0 to 1 between their percentiles %d and %d (full_scale overrides that)",
        *(grid.scene.name, grid.scene.dtype, *_STRETCH),
    )
    low, high = np.percentile(sample.pixels, _STRETCH, axis=1)
    return low, np.where(high > low, high, low + 1)


def _windows(wanted: Box, shape: tuple[int, int]) -> list[tuple[Box, Box]]:
    """Each window over `wanted`, with the middle part that it predicts. Those lie on a lattice of the scene."""
    rim_y, rim_x = (round(side * _RIM) for side in shape)
    down, across = shape[0] - 2 * rim_y, shape[1] - 2 * rim_x
    return [
        (Box(x - rim_x, y - rim_y, x + across + rim_x, y + down + rim_y), Box(x, y, x + across, y + down))
        for y in range(wanted.top // down * down, wanted.bottom, down)
        for x in range(wanted.left // across * across, wanted.right, across)
    ]


def road_levels(
    tile: Tile,
    wanted: Box,
    model: Model,
    params: LearnedParams,
    normalise: Normalisation,
    window: tuple[int, int] | None,
) -> Array:
    """The road's probability times 255 on the tile, at least within `wanted`."""
    backend, box = tile.backend, tile.box
    infer, image, levels = backend.network(model.content), normalise(tile), backend.xp.zeros(box.shape, np.uint8)
    for outer, inner in [(box, box)] if window is None else _windows(wanted.clipped(box), window):
        seen, inner = outer.clipped(box), inner.clipped(box)
        if tile.host.valid[inner.inside(box)].any():
            part = image
            if outer != box:
                part = backend.xp.zeros((model.bands, *outer.shape), np.float32)
                part[:, *seen.inside(outer)] = image[:, *seen.inside(box)]
            output = infer(part, [(*model.output_axes, *outer.shape)])[0].reshape(-1, *outer.shape)
            found = class_levels(backend, output, params.road_class or (), logits=params.output == "logits")
            levels[inner.inside(box)] = found[inner.inside(outer)]
    return levels * tile.valid
