"""Photometric distortion, after which only their shape tells a crop's roads, as in an unknown region."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from gpu_roads.training.augment.drawing import BLUE, WARM, colour, stripe
from gpu_roads.training.data.crops import Crop

# A road's colour is that of the pixels within these metres of its centreline, if there are so many.
_MIDDLE, _LEAST_PIXELS = 1.5, 30
# A pixel is of that colour within about this brightness and this tint, in standard deviations of the scene.
_LIKE_BRIGHTNESS, _LIKE_TINT = 1.0, 0.25


def repaved(image: Tensor, crop: Crop, rng: Generator) -> Tensor:
    """Turn what has the roads' colour into dark asphalt or warm dirt, either near the roads or everywhere."""
    middle = (crop.distance < _MIDDLE) & (crop.valid > 0)
    if middle.sum() < _LEAST_PIXELS:
        return image
    old = image[:, middle].median(dim=1).values[:, None, None]
    brightness = (image - old).mean(dim=0)
    tint = (image - old - brightness).abs().mean(dim=0)
    cover = torch.exp(-((brightness / _LIKE_BRIGHTNESS) ** 2) - (tint / _LIKE_TINT) ** 2) * rng.uniform(0.6, 1)
    if rng.random() < 0.6:
        cover = cover * stripe(crop.distance, rng.uniform(4, 9), 4.0)
    if rng.random() < 0.6:
        new = colour(rng.uniform(-1.3, 0.1), rng, BLUE, rng.uniform(0, 0.15))
    else:
        new = colour(rng.uniform(0, 1.5), rng, WARM, rng.uniform(0.1, 0.5))
    return image + (new - old) * cover


def inverted(image: Tensor) -> Tensor:
    """Swap bright and dark, and keep the hues."""
    return image - 2 * image.mean(dim=0)


def filtered(image: Tensor, rng: Generator) -> Tensor:
    """Blend the image with a random convolution of it (Xu et al. 2021), which changes textures and keeps shapes."""
    side = int(rng.choice((1, 3, 3, 5)))
    weights = torch.from_numpy(rng.standard_normal((3, 3, side, side), np.float32))
    other = functional.conv2d(functional.pad(image[None], (side // 2,) * 4, mode="replicate"), weights)[0]
    other = (other - other.mean(dim=(1, 2), keepdim=True)) * (image.std() / (other.std() + 1e-3))
    return torch.lerp(image, other + image.mean(dim=(1, 2), keepdim=True), rng.uniform(0, 0.8))


def toned(image: Tensor, rng: Generator) -> Tensor:
    """Bend the tones. Raw samples, for one, crowd most of the ground into the dark end."""
    bend = rng.uniform(0.2, 0.9) * (1 if rng.random() < 0.7 else -1)
    bent = torch.expm1(image.clamp(-3, 3) * bend) / bend
    # With much less contrast than the crop had, the streaks of open water would pass for roads.
    return (bent - bend / 2) * (image.std() / (bent.std() + 1e-3) * math.exp(rng.uniform(-0.3, 0.1)))


def distorted(crop: Crop, rng: Generator) -> Tensor:
    """The crop's image with some of these changes. Together they teach far more than each alone."""
    image = repaved(crop.image, crop, rng) if rng.random() < 0.45 else crop.image
    if rng.random() < 0.4:
        image = inverted(image)
    if rng.random() < 0.45:
        image = filtered(image, rng)
    return toned(image, rng) if rng.random() < 0.5 else image
