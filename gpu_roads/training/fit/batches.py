"""Batches of crops, augmented to look like the sensors and regions that the data lacks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpu_roads.methods.learned.models.architectures import INPUT_RANGE
from gpu_roads.methods.learned.models.spec import ModelSpec
from gpu_roads.training.augment import occlusion, photometric, sensors, synthetic
from gpu_roads.training.data.crops import NO_ROAD, Crop, Place, cut_crop
from gpu_roads.training.data.dataset import TrainingSet


class Probabilities(NamedTuple):
    """The share of the crops that get each treatment.

    To fit one again, train briefly with it changed on all sets but one, and score the set that was left out and
    held-out scenes of the others. Seeds differ by up to 0.02 in quality.
    """

    unscaled: float = 0.12
    coarse: float = 0.32
    coarsest: float = 0.3  # of the coarse ones
    near_hard_example: float = 0.4
    near_road: float = 0.8  # of the others
    synthetic: float = 0.16
    plain_ground: float = 0.03
    other_ground: float = 0.12
    crowns: float = 0.08
    shadows: float = 0.06
    cloud: float = 0.03
    seams: float = 0.07
    border: float = 0.3
    distorted: float = 0.25
    only_noise: float = 0.02


_P = Probabilities()
# Simulated pixel sizes in metres: SPOT to RapidEye for most coarse crops, and up to Sentinel-2 for the coarsest.
COARSE_M, COARSEST_M = (1.6, 5.5), (7.0, 11.0)


class Batch(NamedTuple):
    """Images (n, 3, side, side), and their labels (n, 1, side / 2, side / 2) as in `Crop`."""

    image: Tensor
    distance: Tensor
    width: Tensor
    loss_mask: Tensor
    teacher_image: Tensor  # the images without photometric distortion, on which a teacher does better
    is_drawn: Tensor = torch.tensor(False)  # for each crop, whether it has a synthetic feature


def draw_batch(
    sets: Sequence[TrainingSet], shares: Sequence[float], size: int, rng: Generator, kind: torch.dtype = torch.float32
) -> Batch:
    """Draw `size` crops from the sets, each set by its share."""
    leafy = [one for one in sets if any(piece.leaf_area for piece in one.pieces)]
    chosen = rng.choice(len(sets), size, p=np.divide(shares, sum(shares)))
    crops, is_drawn = zip(*(_draw_crop(sets[index], sets, leafy, rng) for index in chosen), strict=True)
    images = [_for_student(crop, sets[0].spec, rng).to(kind) for crop in crops]
    labels = torch.stack([_halved(torch.stack([crop.distance, crop.width, crop.loss_mask])) for crop in crops])
    distance, width, loss_mask = labels.split(1, dim=1)
    teacher_image = torch.stack([crop.image.to(kind) for crop in crops])
    planes = distance.to(kind), width.to(kind), (loss_mask > 0.9).to(kind)
    return Batch(torch.stack(images), *planes, teacher_image, torch.tensor(is_drawn))


def _halved(planes: Tensor) -> Tensor:
    rows = planes[:, ::2] + planes[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _for_student(crop: Crop, spec: ModelSpec, rng: Generator) -> Tensor:
    if rng.random() < _P.only_noise:  # as open sea or snow is once it is standardised; a teacher sees even ground
        crop.image, crop.distance = torch.zeros_like(crop.image), torch.full_like(crop.distance, NO_ROAD)
        return _as_input(sensors.noise_image(min(rng.uniform(1, 6), spec.max_upsampling), rng), crop)
    return _as_input(photometric.distorted(crop, rng), crop) if rng.random() < _P.distorted else crop.image


def _as_input(image: Tensor, crop: Crop) -> Tensor:
    return image.clamp(*INPUT_RANGE) * crop.valid


def _place(dataset: TrainingSet, rng: Generator) -> Place:
    if any(piece.hard_length for piece in dataset.pieces) and rng.random() < _P.near_hard_example:
        return "hard"
    return "road" if rng.random() < _P.near_road else "any"


def _draw_crop(
    dataset: TrainingSet, sets: Sequence[TrainingSet], leafy: Sequence[TrainingSet], rng: Generator
) -> tuple[Crop, bool]:
    scale, upsampling = 1.0 if rng.random() < _P.unscaled else math.exp(rng.uniform(-0.3, 0.3)), 1.0
    if rng.random() < _P.coarse and dataset.gsd < COARSE_M[0]:
        pixel_m = rng.uniform(*(COARSEST_M if rng.random() < _P.coarsest else COARSE_M))
        coarseness = max(pixel_m / dataset.spec.resolution_m, 1.0)
        upsampling = min(coarseness, dataset.spec.max_upsampling)
        scale = math.sqrt(scale) * coarseness / upsampling
    # Synthetic features are drawn at their true scale, and where there is room for it.
    is_synthetic = scale < 1.5 and rng.random() < _P.synthetic
    crop = cut_crop(dataset, "any" if is_synthetic else _place(dataset, rng), scale, rng)
    if is_synthetic:
        drawers, weights = list(synthetic.FEATURES), np.array(list(synthetic.FEATURES.values()))
        drawers[rng.choice(len(drawers), p=weights / weights.sum())](crop, rng)
    elif rng.random() < _P.plain_ground:
        synthetic.plain_ground(crop, rng)
    elif scale < 1.5 and rng.random() < _P.other_ground:
        occlusion.swap_ground(crop, cut_crop(sets[int(rng.integers(len(sets)))], "any", scale, rng), rng)
    if leafy and rng.random() < _P.crowns * (1 + is_synthetic):
        occlusion.paste_crowns(crop, cut_crop(leafy[int(rng.integers(len(leafy)))], "leaves", scale, rng), rng)
    if rng.random() < _P.shadows:
        occlusion.cast_shadows(crop, rng)
    if rng.random() < _P.cloud:
        occlusion.add_cloud(crop, rng)
    if upsampling == 1 and rng.random() < _P.seams:
        sensors.add_seams(crop, rng)
    if rng.random() < _P.border:
        occlusion.add_border(crop, rng)
    crop.image = _as_input(sensors.through_optics(sensors.recolour(crop, rng), upsampling, rng), crop)
    return crop, is_synthetic
