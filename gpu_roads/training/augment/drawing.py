"""Drawing on a crop. Colours are in standard deviations of the scene, lengths in metres."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpu_roads.training.data.crops import CROP, Crop, X, Y

# Directions in which colours leave grey.
WARM, GREEN, BLUE = (1.0, 0.1, -1.0), (-0.4, 0.8, -0.6), (-1.0, 0.2, 0.8)


class Course(NamedTuple):
    """Each pixel's place (CROP, CROP) along a curve, and its signed distance from it."""

    along: Tensor
    across: Tensor

    def beside(self, offset: float) -> "Course":
        """The parallel curve at `offset`."""
        return Course(self.along, self.across - offset)

    def turned(self) -> "Course":
        """The curve at right angles."""
        return Course(self.across, self.along)


def random_course(pixel_m: float, rng: Generator, bends: tuple[float, ...], steepness: float) -> Course:
    """A curve through the crop: a sum of waves with about the lengths `bends`, each up to `steepness` in slope."""
    angle = rng.uniform(0, 2 * math.pi)
    along = (X * math.cos(angle) + Y * math.sin(angle)) * pixel_m
    across = (Y * math.cos(angle) - X * math.sin(angle) + rng.uniform(-0.35, 0.35) * CROP) * pixel_m
    slope = torch.zeros(CROP, CROP)
    for length in bends:
        radius, steep = length * rng.uniform(0.7, 1.4) / (2 * math.pi), rng.uniform(0, steepness)
        phase = along / radius + rng.uniform(0, 2 * math.pi)
        across = across - torch.sin(phase) * (steep * radius)
        slope += torch.cos(phase) * steep
    return Course(along, across * torch.rsqrt(1 + slope * slope))


def stripe(across: Tensor, half_width: float | Tensor, softness: float = 1.0) -> Tensor:
    """How much of each pixel a stripe covers."""
    return ((half_width - across.abs()) / softness + 0.5).clamp(0, 1)


def colour(level: float, rng: Generator, tint: tuple[float, ...] = WARM, strength: float = 0.0) -> Tensor:
    """A colour (3, 1, 1) of about the brightness `level`."""
    values = level + strength * np.array(tint) + rng.normal(0, 0.06, 3)
    return torch.tensor(values, dtype=torch.float32)[:, None, None]


def paint(crop: Crop, paint_with: Tensor, cover: Tensor) -> None:
    """Blend a colour or an image into the crop, whose infrared band then no longer matches."""
    crop.image = crop.image + (paint_with - crop.image) * cover
    crop.infrared = None


def off_road(crop: Crop) -> Tensor:
    """1 away from the roads that the crop has, so that what is drawn there passes under them."""
    return (crop.distance - (crop.width / 2).clamp(min=4.5)).clamp(0, 1)


def label_road(crop: Crop, distance: Tensor, half_width: float) -> None:
    """Add a centreline to the crop's labels."""
    crop.width = torch.where(distance < crop.distance, 2 * half_width, crop.width)
    crop.distance = torch.minimum(crop.distance, distance)
