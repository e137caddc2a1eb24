"""Where the model that training starts from goes wrong, so that more crops can be cut there."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter
from torch import Tensor
from torch.nn import functional

from gpu_roads.training.examples import LEVELS_PER_DISTANCE, ON_CENTRELINE, Examples, Plane, places_in, unpacked_bands
from gpu_roads.training.layers import INPUT_RANGE
from gpu_roads.training.loss import HALF_BAND
from gpu_roads.training.network import Answer, RoadNet
from gpu_roads.training.precision import fastest_precision
from gpu_roads.training.teacher import Teacher

Mask = NDArray[np.bool_]
# In pixels: an answer this near a centreline finds it, and one this far from any is false.
_NEAR, _FAR = 4, 12
# An answer is a band about this many pixels wide, so one pixel in so many counts a false road by its length.
_BAND = math.floor(2 * HALF_BAND)


def mark_mistakes(examples: Examples, net: RoadNet, teachers: Sequence[Teacher], device: str) -> None:
    """Note on each piece the roads that `net` misses and the false ones that it finds. The teachers take turns."""
    net.to(device).eval()
    for number, piece in enumerate(examples.pieces):
        planes, taught = examples.planes(piece), None
        if teachers:
            teacher = teachers[number % len(teachers)]
            taught = _found(teacher, teacher.model.stride, planes, device)
        found = _found(net, net.design.stride, planes, device)
        wrong = mistakes(found, planes[Plane.DISTANCE] / LEVELS_PER_DISTANCE, taught) & (planes[Plane.VALID] > 0)
        examples.pieces[number] = replace(piece, mistake_length=int(wrong.sum()), on_mistakes=places_in(wrong))


def mistakes(found: Mask, distance: NDArray[Any], taught: Mask | None = None) -> Mask:
    """About one pixel for each pixel's length of missed or false road.

    A mistake that the teacher's answer `taught` shares is left out: as a rule the label is wrong there, or the image
    does not show the road.
    """
    missed = (distance < ON_CENTRELINE) & ~_near(found)
    rows, cols = np.arange(len(found))[:, None], np.arange(found.shape[1])
    # A slanting lattice, which no road follows for long.
    false = found & (distance > _FAR) & ((rows + 3 * cols) % _BAND == 0)
    return np.asarray(missed | false if taught is None else np.where(_near(taught), missed, false))


def _near(found: Mask) -> Mask:
    return np.asarray(maximum_filter(found, 2 * _NEAR + 1))


@torch.no_grad()
def _found(model: Callable[[Tensor], Answer], stride: int, planes: NDArray[np.uint8], device: str) -> Mask:
    rows, cols = planes.shape[1:]
    image = unpacked_bands(torch.from_numpy(planes[: Plane.INFRARED].astype(np.float32))).clamp(*INPUT_RANGE)
    image = functional.pad(image, (0, -cols % stride, 0, -rows % stride))
    with fastest_precision(device):
        is_road = (model(image[None].to(device)).logits[0, 0] > 0).cpu().numpy()
    return np.asarray(is_road.repeat(2, 0).repeat(2, 1)[:rows, :cols])
