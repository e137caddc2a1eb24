"""Random crops of labelled scenes, changed to look like sensors and regions that the data lacks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpu_roads.training.examples import LEVELS_PER_PIXEL, LEVELS_PER_SIGMA, ZERO_LEVEL, Examples

CROP = 160


class Batch(NamedTuple):
    """Images (n, 3, side, side); pixels to a centreline and validity at half that resolution."""

    image: Tensor
    distance: Tensor
    valid: Tensor


def draw_batch(
    sets: Sequence[Examples], shares: Sequence[float], size: int, rng: np.random.Generator, *, repaint: bool
) -> Batch:
    crops = [_crop(sets[index], rng) for index in rng.choice(len(sets), size, p=np.divide(shares, sum(shares)))]
    crops = [_repaint(crop, rng) if repaint and rng.random() < 0.08 else crop for crop in crops]
    images = torch.stack([_degrade(_recolour(crop[:3], rng), rng) * (crop[4] > 0.5) for crop in crops])
    labels = functional.avg_pool2d(torch.stack(crops)[:, 3:], 2)
    return Batch(images, labels[:, :1], (labels[:, 1:] > 0.9).float())


def _crop(examples: Examples, rng: np.random.Generator) -> Tensor:
    """Five planes at a random place, turn, mirror and scale."""
    near_road = rng.random() < 0.8
    weights = np.array([piece.road_length if near_road else piece.area for piece in examples.pieces], float)
    piece = examples.pieces[rng.choice(len(weights), p=weights / weights.sum())]
    places = piece.on_road if near_road else piece.anywhere
    size = np.array(piece.shape[::-1])
    inset = np.minimum(CROP * 0.4, size / 2 - 8)
    centre = np.clip(places[rng.integers(len(places))] + rng.uniform(-0.35, 0.35, 2) * CROP, inset, size - inset)

    scale = math.exp(rng.uniform(-0.3, 0.3))
    # A scene's border runs along the pixel axes, so some crops do too.
    angle = rng.integers(4) * math.pi / 2 if rng.random() < 0.25 else rng.uniform(0, 2 * math.pi)
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    linear = turn @ np.diag(np.exp(rng.uniform(-0.08, 0.08, 2)) * (rng.choice((-1, 1)), 1)) * scale * CROP / 2
    reach = np.abs(linear).sum(axis=1) + 2
    low, high = np.maximum(centre - reach, 0).astype(int), np.minimum(centre + reach, size).astype(int)
    window = torch.from_numpy(examples.planes(piece)[:, low[1] : high[1], low[0] : high[0]].astype(np.float32))
    window[:3] = (window[:3] - ZERO_LEVEL) / LEVELS_PER_SIGMA
    window[3] /= LEVELS_PER_PIXEL * scale
    window[4] /= 255
    half = (high - low) / 2
    theta = torch.tensor(np.column_stack([linear, centre - low - half]) / half[:, None], dtype=torch.float32)
    grid = functional.affine_grid(theta[None], [1, 5, CROP, CROP], align_corners=False)
    return functional.grid_sample(window[None], grid, align_corners=False)[0]


def _smooth_field(cells: int, rng: np.random.Generator) -> Tensor:
    field = torch.from_numpy(rng.standard_normal((1, 1, cells, cells), np.float32))
    return functional.interpolate(field, (CROP, CROP), mode="bicubic")[0]


def _repaint(crop: Tensor, rng: np.random.Generator) -> Tensor:
    """The crop's roads in one plain colour and any width, on ground that is even: sand, snow or fields."""

    def colour(level: float) -> Tensor:
        return torch.tensor(level * (1 + rng.normal(0, 0.2, (3, 1, 1))), dtype=torch.float32)

    contrast = rng.choice((-1, 1), p=(0.4, 0.6)) * math.exp(rng.uniform(-0.3, 1.7))
    ground = crop[:3] * float(rng.choice((0, 0, 0.15, 0.4))) - 0.1 * contrast
    if rng.random() < 0.5:  # the border of a field is no road
        ground = ground + colour(rng.normal(0, 1)) * (_smooth_field(3, rng) * 60).clamp(-0.5, 0.5)
    half_width = rng.uniform(1.5, 6) if rng.random() < 0.75 else rng.uniform(6, 12)
    image = torch.lerp(ground, colour(contrast).expand_as(ground), (half_width + 0.5 - crop[3:4]).clamp(0, 1))
    noise = torch.from_numpy(rng.standard_normal((rng.choice((1, 3)), CROP, CROP), np.float32))
    return torch.cat([image + noise * float(rng.choice((0, 0.05, 0.15, 0.3)) * abs(contrast)), crop[3:]])


def _recolour(image: Tensor, rng: np.random.Generator) -> Tensor:
    """Change saturation, hue, polarity, tone and exposure; or make the image panchromatic."""
    grey = np.full((3, 3), 1 / 3)
    if rng.random() < 0.25:
        matrix = np.tile(rng.dirichlet((2, 3, 1.5)), (3, 1))
        if rng.random() < 0.6:  # a panchromatic band reaches into the infrared, where plants are bright
            matrix = matrix + rng.uniform(0, 1.2) * np.array([-0.3, 1.0, -0.7])
        gain, offset = np.full((3, 1, 1), 1.0), np.zeros((3, 1, 1))
    else:
        hue = rng.uniform(-math.pi, math.pi) if rng.random() < 0.12 else rng.normal(0, 0.25)
        spin = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]) / math.sqrt(3)
        matrix = grey + math.exp(rng.normal(0, 0.35)) * (math.cos(hue) * (np.eye(3) - grey) + math.sin(hue) * spin)
        gain, offset = np.exp(rng.normal(0, 0.06, (3, 1, 1))), rng.normal(0, 0.1, (3, 1, 1))
    if rng.random() < 0.12:  # dark asphalt on bright sand
        matrix = matrix - 2 * grey @ matrix
    image = torch.einsum("cb,bhw->chw", torch.tensor(matrix, dtype=torch.float32), image)
    image = image + float(rng.normal(0, 0.2)) * (torch.sqrt(image * image + 1) - 1.3)
    gain, offset = gain * math.exp(rng.normal(0, 0.25)), offset + rng.normal(0, 0.3)
    return image * torch.tensor(gain, dtype=torch.float32) + torch.tensor(offset, dtype=torch.float32)


def _degrade(image: Tensor, rng: np.random.Generator) -> Tensor:
    """Add crowns and shadows that hide the road, then blur or sharpen, then noise."""
    if rng.random() < 0.25:
        blobs = ((_smooth_field(14, rng) - 1.1) * 6).clamp(0, 1)
        cover = image.flip(1, 2) * 0.6 - 0.6 if rng.random() < 0.5 else image * 0.3 - 1.1
        image = torch.lerp(image, cover, blobs)
    choice = rng.random()
    if choice < 0.55:
        side = round(CROP / rng.uniform(1.2, 2.2))
        coarse = functional.interpolate(image[None], (side, side), mode="bilinear", antialias=True)
        blurred = functional.interpolate(coarse, (CROP, CROP), mode="bilinear")[0]
        # The crop's own interpolation has softened the image, which sharpening undoes.
        image = blurred if choice < 0.18 else torch.lerp(image, blurred, -float(rng.uniform(0.2, 1.0)))
    if rng.random() < 0.3:
        image = image + torch.from_numpy(rng.standard_normal((1, CROP, CROP), np.float32)) * float(rng.uniform(0, 0.15))
    return image
