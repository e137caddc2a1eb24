"""Where the model that training starts from goes wrong, so that more crops can be cut there."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter
from torch.nn import functional

from gpu_roads.training.examples import LEVELS_PER_DISTANCE, ON_CENTRELINE, Examples, Plane, places_in, unpacked_bands
from gpu_roads.training.layers import INPUT_RANGE
from gpu_roads.training.network import RoadNet
from gpu_roads.training.precision import fastest_precision

# In pixels: an answer this near a centreline finds it, and one this far from any is false.
_NEAR, _FAR = 4, 12
# An answer is a band about this many pixels wide, so one pixel in so many counts a false road by its length.
_BAND = 7


def mark_mistakes(examples: Examples, net: RoadNet, device: str) -> None:
    """Note on each piece the roads that `net` misses and the false ones that it finds."""
    net.to(device).eval()
    for number, piece in enumerate(examples.pieces):
        planes = examples.planes(piece)
        wrong = mistakes(_found(net, planes, device), planes[Plane.DISTANCE] / LEVELS_PER_DISTANCE)
        wrong &= planes[Plane.VALID] > 0
        examples.pieces[number] = replace(piece, mistake_length=int(wrong.sum()), on_mistakes=places_in(wrong))


def mistakes(found: NDArray[np.bool_], distance: NDArray[Any]) -> NDArray[np.bool_]:
    """About one pixel for each pixel's length of missed or false road."""
    missed = (distance < ON_CENTRELINE) & ~maximum_filter(found, 2 * _NEAR + 1)
    rows, cols = np.arange(len(found))[:, None], np.arange(found.shape[1])
    # A slanting lattice, which no road follows for long.
    return np.asarray(missed | (found & (distance > _FAR) & ((rows + 3 * cols) % _BAND == 0)))


@torch.no_grad()
def _found(net: RoadNet, planes: NDArray[np.uint8], device: str) -> NDArray[np.bool_]:
    rows, cols = planes.shape[1:]
    image = unpacked_bands(torch.from_numpy(planes[: Plane.INFRARED].astype(np.float32))).clamp(*INPUT_RANGE)
    image = functional.pad(image, (0, -cols % net.design.stride, 0, -rows % net.design.stride))
    with fastest_precision(device):
        is_road = (net(image[None].to(device)).logits[0, 0] > 0).cpu().numpy()
    return np.asarray(is_road.repeat(2, 0).repeat(2, 1)[:rows, :cols])
