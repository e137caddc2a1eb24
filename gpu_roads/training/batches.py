"""Batches of crops, changed to look like the sensors and regions that the data lacks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpu_roads.methods.learned.model import MAX_UPSAMPLING
from gpu_roads.training import cover, disguises, scenery, sensors
from gpu_roads.training.crops import NO_ROAD, Crop, Place, cut_crop
from gpu_roads.training.examples import Examples
from gpu_roads.training.layers import INPUT_RANGE

# The share of the crops that get each treatment.
_COARSE, _UNSCALED, _NEAR_MISTAKE, _NEAR_ROAD = 0.32, 0.12, 0.4, 0.8
_SCENERY, _PLAIN, _CROWNS, _SHADOWS, _CLOUD, _BORDER = 0.1, 0.03, 0.08, 0.06, 0.03, 0.3
_OTHER_GROUND, _DISGUISED, _ONLY_GRAIN = 0.12, 0.25, 0.02
# Simulated pixel sizes in metres: SPOT to RapidEye for most coarse crops, and up to Sentinel-2 for the others.
_COARSE_M, _COARSEST_M, _COARSEST_SHARE = (1.6, 5.5), (7.0, 11.0), 0.22


class Batch(NamedTuple):
    """Images (n, 3, side, side), and their labels (n, 1, side / 2, side / 2) as in `Crop`."""

    image: Tensor
    distance: Tensor
    width: Tensor
    judged: Tensor
    undisguised: Tensor  # the images as a teacher sees them, which it answers better


def draw_batch(
    sets: Sequence[Examples], shares: Sequence[float], size: int, rng: Generator, kind: torch.dtype = torch.float32
) -> Batch:
    """Draw `size` crops from the sets, each set by its share."""
    leafy = [one for one in sets if any(piece.leaf_area for piece in one.pieces)]
    chosen = rng.choice(len(sets), size, p=np.divide(shares, sum(shares)))
    crops = [_draw_crop(sets[index], sets, leafy, rng) for index in chosen]
    images = [_for_student(crop, rng).to(kind) for crop in crops]
    labels = torch.stack([_halved(torch.stack([crop.distance, crop.width, crop.judged])) for crop in crops])
    distance, width, judged = labels.split(1, dim=1)
    undisguised = torch.stack([crop.image.to(kind) for crop in crops])
    return Batch(torch.stack(images), distance.to(kind), width.to(kind), (judged > 0.9).to(kind), undisguised)


def _halved(planes: Tensor) -> Tensor:
    rows = planes[:, ::2] + planes[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _for_student(crop: Crop, rng: Generator) -> Tensor:
    if rng.random() < _ONLY_GRAIN:  # as open sea or snow is once it is standardised; a teacher sees even ground
        crop.image, crop.distance = torch.zeros_like(crop.image), torch.full_like(crop.distance, NO_ROAD)
        return _as_input(sensors.grain(min(rng.uniform(1, 6), MAX_UPSAMPLING), rng), crop)
    return _as_input(disguises.disguised(crop, rng), crop) if rng.random() < _DISGUISED else crop.image


def _as_input(image: Tensor, crop: Crop) -> Tensor:
    return image.clamp(*INPUT_RANGE) * crop.valid


def _place(examples: Examples, rng: Generator) -> Place:
    if any(piece.mistake_length for piece in examples.pieces) and rng.random() < _NEAR_MISTAKE:
        return "mistake"
    return "road" if rng.random() < _NEAR_ROAD else "any"


def _draw_crop(examples: Examples, sets: Sequence[Examples], leafy: Sequence[Examples], rng: Generator) -> Crop:
    scale, upsampling = 1.0 if rng.random() < _UNSCALED else math.exp(rng.uniform(-0.3, 0.3)), 1.0
    if rng.random() < _COARSE:
        pixel_m = rng.uniform(*(_COARSEST_M if rng.random() < _COARSEST_SHARE else _COARSE_M))
        upsampling = min(pixel_m, MAX_UPSAMPLING)
        scale = math.sqrt(scale) * pixel_m / upsampling
    # Scenery is drawn at the scale of metres, and where there is room for it.
    has_scenery = scale < 1.5 and rng.random() < _SCENERY
    crop = cut_crop(examples, "any" if has_scenery else _place(examples, rng), scale, rng)
    if has_scenery:
        drawers, weights = list(scenery.SCENERY), np.array(list(scenery.SCENERY.values()))
        drawers[rng.choice(len(drawers), p=weights / weights.sum())](crop, rng)
    elif rng.random() < _PLAIN:
        scenery.plain_ground(crop, rng)
    elif scale < 1.5 and rng.random() < _OTHER_GROUND:
        cover.swap_ground(crop, cut_crop(sets[int(rng.integers(len(sets)))], "any", scale, rng), rng)
    if leafy and rng.random() < _CROWNS * (1 + has_scenery):
        cover.paste_crowns(crop, cut_crop(leafy[int(rng.integers(len(leafy)))], "leaves", scale, rng), rng)
    if rng.random() < _SHADOWS:
        cover.cast_shadows(crop, rng)
    if rng.random() < _CLOUD:
        cover.add_cloud(crop, rng)
    if rng.random() < _BORDER:
        cover.add_border(crop, rng)
    crop.image = _as_input(sensors.through_optics(sensors.recolour(crop, rng), upsampling, rng), crop)
    return crop
