"""Making a crop look as another sensor, season or processing would show it."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpu_roads.training.augment.drawing import random_course
from gpu_roads.training.augment.photometric import inverted
from gpu_roads.training.data.crops import CROP, Crop, X, Y, noise, resized, smooth_field

_GREY = np.full((3, 3), 1 / 3)
# The cross product with the grey axis, about which hues turn.
_SPIN = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]) / math.sqrt(3)


def _mixed(matrix: np.ndarray, image: Tensor) -> Tensor:
    return (torch.tensor(matrix, dtype=torch.float32) @ image.flatten(1)).view(-1, *image.shape[1:])


def _panchromatic(crop: Crop, rng: Generator) -> Tensor:
    """One band, which as a rule reaches into the infrared, where plants are bright."""
    weights = rng.dirichlet((2, 3, 1.5))
    if crop.infrared is not None:
        share = rng.uniform(0, 0.6)
        band = _mixed(weights[None] * (1 - share), crop.image) + crop.infrared * share
        return (band * (1 + 0.3 * share)).expand(3, -1, -1)
    if rng.random() < 0.6:
        weights = weights + rng.uniform(0, 1.2) * np.array([-0.3, 1.0, -0.7])
    return _mixed(weights[None], crop.image).expand(3, -1, -1)


def recolour(crop: Crop, rng: Generator) -> Tensor:
    """The crop's image with another saturation, hue, polarity, tone and exposure, or as a panchromatic one."""
    gain, offset = np.full((3, 1, 1), math.exp(rng.normal(0, 0.25))), np.full((3, 1, 1), rng.normal(0, 0.3))
    if rng.random() < (0.15 if crop.infrared is None else 0.35):
        image = _panchromatic(crop, rng)
    else:
        hue = rng.uniform(-math.pi, math.pi) if rng.random() < 0.06 else rng.normal(0, 0.25)
        chroma = math.cos(hue) * (np.eye(3) - _GREY) + math.sin(hue) * _SPIN
        image = _mixed(_GREY + math.exp(rng.normal(0, 0.35)) * chroma, crop.image)
        gain, offset = gain * np.exp(rng.normal(0, 0.06, gain.shape)), offset + rng.normal(0, 0.1, gain.shape)
    if rng.random() < 0.06:  # dark asphalt on bright sand
        image = inverted(image)
    image = image + float(rng.normal(0, 0.2)) * (torch.sqrt(image * image + 1) - 1.3)
    return image * torch.tensor(gain, dtype=torch.float32) + torch.tensor(offset, dtype=torch.float32)


def coarsened(image: Tensor, factor: float, *, sharp: bool = True) -> Tensor:
    """The image as pixels `factor` times as large show it, enlarged again as the reader would."""
    side = image.shape[-1]
    return resized(resized(image, round(side / factor), "area" if sharp else "bilinear"), side, "bilinear")


def noise_image(upsampling: float, rng: Generator) -> Tensor:
    """An image of nothing but a faint swell, and the noise of a sensor whose pixels are `upsampling` times as large."""
    shared = rng.uniform(0, 1)  # by the bands
    white = noise(rng) * math.sqrt(shared) + noise(rng, 3) * math.sqrt(1 - shared)
    waves = random_course(1.0, rng, (300,), 0.1).across / rng.uniform(2, 7) + 2 * smooth_field(5, rng)
    swell = torch.sin(waves) * smooth_field(6, rng) * rng.uniform(0, 0.5) + smooth_field(4, rng) * rng.uniform(0, 0.6)
    return swell + coarsened(white, upsampling) * upsampling * math.exp(rng.uniform(-2.2, 0.2))


def through_optics(image: Tensor, upsampling: float, rng: Generator) -> Tensor:
    """Add noise, and blur or sharpen. Above 1, `upsampling` is the size of the simulated sensor's pixels."""
    if rng.random() < 0.3:
        image = image + noise(rng) * rng.uniform(0, 0.15 * upsampling)
    if upsampling > 1:
        # A coarse scene varies less, and standardising it makes up for that.
        return coarsened(image, upsampling, sharp=rng.random() < 0.4) * upsampling ** rng.uniform(0, 0.25)
    if rng.random() < 0.35:  # cutting the crop has softened the image, which this undoes
        return torch.lerp(image, coarsened(image, rng.uniform(1.2, 2.2), sharp=False), -rng.uniform(0.2, 1.0))
    return image


def add_seams(crop: Crop, rng: Generator) -> None:
    """Draw the white or black lines of one pixel that a careless mosaic leaves between its tiles."""
    angle = 0.0 if rng.random() < 0.8 else rng.uniform(0, math.pi)
    level, width = rng.uniform(2, 5.5) if rng.random() < 0.7 else -rng.uniform(1.5, 3), rng.uniform(0.4, 1.1)
    for turn in (angle, angle + math.pi / 2):
        across = X * math.cos(turn) + Y * math.sin(turn) - rng.uniform(-0.7, 0.7) * CROP
        crop.image = torch.lerp(crop.image, torch.tensor(level), ((1 - across.abs()).clamp(min=0) * width).clamp(max=1))
