"""Hard-example mining: where the model that training starts from goes wrong, so that more crops can be cut there."""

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

from gpu_roads.methods.learned.models.architectures import INPUT_RANGE
from gpu_roads.methods.learned.models.spec import ModelSpec
from gpu_roads.training.data.dataset import (
    LEVELS_PER_DISTANCE,
    ON_CENTRELINE,
    Plane,
    TrainingSet,
    places_in,
    unpacked_bands,
)
from gpu_roads.training.models.network import Prediction, RoadNet
from gpu_roads.training.models.precision import fastest_precision
from gpu_roads.training.models.teacher import Teacher

Mask = NDArray[np.bool_]
# A prediction this near a centreline finds it, and one this far from any is false.
_NEAR_M, _FAR_M = 4.0, 12.0


def mine_hard_examples(dataset: TrainingSet, net: RoadNet, teachers: Sequence[Teacher], device: str) -> None:
    """Note on each piece the roads that `net` misses and the false ones that it finds. The teachers take turns."""
    net.to(device).eval()
    for number, piece in enumerate(dataset.pieces):
        planes, teachers_roads = dataset.planes(piece), None
        if teachers:
            teacher = teachers[number % len(teachers)]
            teachers_roads = _found(teacher, teacher.model.spec.stride, planes, device)
        found = _found(net, net.spec.stride, planes, device)
        wrong = hard_examples(found, planes[Plane.DISTANCE] / LEVELS_PER_DISTANCE, net.spec, teachers_roads)
        wrong &= planes[Plane.LABELLED] > 0
        dataset.pieces[number] = replace(piece, hard_length=int(wrong.sum()), on_hard_examples=places_in(wrong))


def hard_examples(found: Mask, distance_m: NDArray[Any], spec: ModelSpec, teachers_roads: Mask | None = None) -> Mask:
    """About one pixel for each pixel's length of missed or false road.

    An error that the teacher shares is left out: as a rule the label is wrong there, or the image does not show the
    road.
    """

    def near(roads: Mask) -> Mask:
        return np.asarray(maximum_filter(roads, 2 * round(_NEAR_M / spec.resolution_m) + 1))

    missed = (distance_m < ON_CENTRELINE * spec.resolution_m) & ~near(found)
    rows, cols = np.arange(len(found))[:, None], np.arange(found.shape[1])
    # One pixel in a band's width counts a false road by its length. They lie on a slant that no road follows far.
    false = found & (distance_m > _FAR_M) & ((rows + 3 * cols) % math.floor(spec.centreline_m / spec.resolution_m) == 0)
    return np.asarray(missed | false if teachers_roads is None else np.where(near(teachers_roads), missed, false))


@torch.no_grad()
def _found(model: Callable[[Tensor], Prediction], stride: int, planes: NDArray[np.uint8], device: str) -> Mask:
    rows, cols = planes.shape[1:]
    image = unpacked_bands(torch.from_numpy(planes[: Plane.INFRARED].astype(np.float32))).clamp(*INPUT_RANGE)
    image = functional.pad(image, (0, -cols % stride, 0, -rows % stride))
    with fastest_precision(device):
        is_road = (model(image[None].to(device)).logits[0, 0] > 0).cpu().numpy()
    return np.asarray(is_road.repeat(2, 0).repeat(2, 1)[:rows, :cols])
