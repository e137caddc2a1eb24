"""Occlusion of a crop by the crowns of trees, another scene's ground, shadows, clouds and the scene's border."""

import math

import torch
from numpy.random import Generator

from gpu_roads.methods.learned.method import Learned
from gpu_roads.training.augment.drawing import colour, paint, stripe
from gpu_roads.training.augment.sensors import coarsened
from gpu_roads.training.data.crops import NO_ROAD, Crop, smooth_field
from gpu_roads.training.data.dataset import greenness


def paste_crowns(crop: Crop, leafy: Crop, rng: Generator) -> None:
    """Paste the greenest parts of another crop over this one, with their shadows. The roads beneath still count."""
    green = coarsened(greenness(leafy.image)[None], 4)[0] * leafy.valid
    least = max(float(torch.quantile(green[::4, ::4], rng.uniform(0.5, 0.85))), 0.03)
    crowns = ((green - least) * 40).clamp(0, 1)
    shadows = crowns.roll(tuple(rng.integers(-4, 5, 2).tolist()), (0, 1))
    paint(crop, crop.image * 0.3 - 1.1, shadows * rng.uniform(0.3, 0.9))
    paint(crop, leafy.image + colour(rng.uniform(-0.5, 0.1), rng), crowns)


def swap_ground(crop: Crop, other: Crop, rng: Generator) -> None:
    """Keep the roads and their verges, and lay another crop's ground between them, without its roads."""
    verge = (crop.width / 2).clamp(min=3) + rng.uniform(2, 7) + 1.5 * smooth_field(12, rng)
    others_roads = stripe(other.distance, (other.width / 2 + 4).clamp(14, 18), 3.0)
    paint(crop, other.image, (1 - torch.maximum(stripe(crop.distance, verge, 3.0), others_roads)) * other.loss_mask)


def cast_shadows(crop: Crop, rng: Generator) -> None:
    """Darken blobs as large as trees or as tall buildings' shadows."""
    blobs = ((smooth_field(int(rng.choice((6, 14, 24))), rng) - rng.uniform(0.7, 1.2)) * 8).clamp(0, 1)
    paint(crop, crop.image * rng.uniform(0.15, 0.45) - 1.1, blobs)


def add_cloud(crop: Crop, rng: Generator) -> None:
    """Add a cloud, under which there is no road to find. Its half clear fringe stays out of the loss."""
    field = smooth_field(3, rng) + rng.uniform(0, 0.3) * smooth_field(12, rng)
    cover = torch.sigmoid((field - rng.uniform(-0.2, 0.8)) * rng.uniform(4, 14))
    level = math.exp(rng.uniform(1, 3.3))
    paint(crop, colour(level, rng) + 0.06 * level * smooth_field(10, rng), cover)
    is_hidden = (cover > 0.85) | (cover * level > 8)
    crop.distance = torch.where(is_hidden, NO_ROAD, crop.distance)
    crop.loss_mask = crop.loss_mask * (is_hidden | ((cover < 0.5) & (cover * level < 4)))


def add_border(crop: Crop, rng: Generator) -> None:
    """End the scene short of one or two of the crop's sides, by the blank margin that the detector lays around it."""
    inside = torch.ones_like(crop.valid)
    for turns in rng.integers(4, size=2):
        inside = inside.rot90(int(turns))
        inside[: rng.integers(Learned.margin, 2 * Learned.margin)] = 0
    crop.valid, crop.loss_mask = crop.valid * inside, crop.loss_mask * inside
