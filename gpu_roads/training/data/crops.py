"""Cutting a crop out of a labelled scene, at a random place, turn, mirror and scale."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from gpu_roads.ops.crops import cut_planes
from gpu_roads.training.data.dataset import (
    LEVELS_PER_DISTANCE,
    LEVELS_PER_WIDTH,
    Plane,
    TrainingSet,
    unpacked_bands,
)

CROP = 192
NO_ROAD = 99.0  # the distance to a centreline where there is none
# Each pixel's place from the middle of the crop; the two broadcast to (CROP, CROP).
X = torch.arange(CROP)[None] - (CROP - 1) / 2
Y = X.T
_NOISE = torch.from_numpy(np.random.default_rng(0).standard_normal((3, 2 * CROP, 2 * CROP), np.float32))
Place = Literal["road", "hard", "leaves", "any"]
# Each kind of place to crop around: the piece's list of such places, and how many it has in all.
_PLACES = {
    "road": ("on_road", "road_length"),
    "hard": ("on_hard_examples", "hard_length"),
    "leaves": ("on_leaves", "leaf_area"),
    "any": ("anywhere", "area"),
}


@dataclass
class Crop:
    """A square of standardised imagery with its labels. Lengths are in metres, as the model takes its pixels."""

    pixel_m: float
    image: Tensor  # (3, CROP, CROP)
    infrared: Tensor | None  # this and the rest are (CROP, CROP)
    distance: Tensor  # to the nearest centreline
    width: Tensor  # of that road; 0 where it is not known
    valid: Tensor  # 1 where there is imagery
    loss_mask: Tensor  # 1 where the labels count


@cache
def _resizing(old: int, new: int, mode: str) -> Tensor:
    """The matrix (new, old) that resizes a column of pixels."""
    columns = torch.eye(old)[None, None]
    if mode == "area":  # in steps so fine that a new pixel may end inside an old one
        return columns[0, 0].repeat_interleave(new, dim=0).view(new, old, old).mean(dim=1)
    return functional.interpolate(columns, (new, old), mode=mode, antialias=new < old)[0, 0]


def resized(image: Tensor, side: int, mode: Literal["area", "bilinear", "bicubic"]) -> Tensor:
    """Resize square planes. At a crop's size, two matrix products are several times faster than `interpolate`."""
    matrix = _resizing(image.shape[-1], side, mode)
    return matrix @ (image @ matrix.T)


def smooth_field(cells: int, rng: Generator) -> Tensor:
    """Random hills (CROP, CROP) of about unit height, `cells` to a side."""
    return resized(torch.from_numpy(rng.standard_normal((cells, cells), np.float32)), CROP, "bicubic")


def noise(rng: Generator, planes: int = 1) -> Tensor:
    """White noise (planes, CROP, CROP) of unit deviation."""
    top, left = rng.integers(CROP, size=2)
    return _NOISE[:planes, top : top + CROP, left : left + CROP]


def cut_crop(dataset: TrainingSet, around: Place, scale: float, rng: Generator, pixels: int = CROP) -> Crop:
    """Cut a crop whose pixels are `scale` of the scene's. A scale of exactly 1 copies pixels without softening them."""
    places_name, count_name = _PLACES[around]
    weights = np.array([getattr(piece, count_name) for piece in dataset.pieces], float)
    if around == "road":  # or dense towns would leave few crops for the tracks of open country
        weights = np.sqrt(weights * [piece.area for piece in dataset.pieces])
    piece = dataset.pieces[rng.choice(len(weights), p=weights / weights.sum())]
    places, size, side = getattr(piece, places_name), np.array(piece.shape[::-1]), pixels * scale
    inset = np.minimum(side * 0.45, size / 2)
    centre = np.clip(
        places[rng.integers(len(places))] + rng.uniform(-0.35, 0.35, 2) * side, inset, size - inset
    ).round()

    # A scene's border runs along the pixel axes, so some crops do too.
    angle = rng.integers(4) * math.pi / 2 if scale == 1 or rng.random() < 0.15 else rng.uniform(0, 2 * math.pi)
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    stretch = np.ones(2) if scale == 1 else np.exp(rng.uniform(-0.08, 0.08, 2))
    linear = turn @ np.diag(stretch * (rng.choice((-1, 1)), 1)) * scale
    first = centre - 0.5 - linear.sum(axis=1) * (pixels - 1) / 2
    planes = torch.from_numpy(cut_planes(dataset.pixels(piece), np.column_stack([linear, first]), pixels))

    valid = (planes[Plane.VALID] > 250).float()
    bands = unpacked_bands(planes[: Plane.INFRARED + 1]) * valid
    return Crop(
        pixel_m=dataset.spec.resolution_m,
        image=bands[: Plane.INFRARED],
        infrared=bands[Plane.INFRARED] if piece.has_infrared else None,
        distance=planes[Plane.DISTANCE] / (LEVELS_PER_DISTANCE * scale),
        width=planes[Plane.WIDTH] / (LEVELS_PER_WIDTH * scale),
        valid=valid,
        loss_mask=(planes[Plane.LABELLED] > 250).float(),
    )
