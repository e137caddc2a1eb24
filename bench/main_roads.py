"""The head for main roads: a logistic regression on a layer of the finished model, which leaves its roads as they are.

Its labels are model-labelled. They are the classes that the shape of the true network gives.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from gpu_roads.config import MapOptions
from gpu_roads.methods.learned.models.architectures import INPUT_RANGE
from gpu_roads.network.forming.outline import near_border
from gpu_roads.network.graph import Graph
from gpu_roads.network.highways import RESIDENTIAL
from gpu_roads.network.lines import Lines
from gpu_roads.network.traffic.classes import Classes
from gpu_roads.network.traffic.shape import Shape
from gpu_roads.network.traffic.strokes import Strokes
from gpu_roads.ops.network import HEAD_STRIDE
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.grid import Box, Grid
from gpu_roads.scene.sample import draw_sample
from gpu_roads.training.data.dataset import standardised
from gpu_roads.training.data.labels import Labelled, read_labels
from gpu_roads.training.data.pairs import find_pairs
from gpu_roads.training.models.network import RoadNet

# Only this set has scenes whose networks are large enough for their shape to tell the classes.
_SET, _LEAST_M = "massachusetts", 4000.0
_PIXELS_M = (0.8, 1.0)  # at which the detector runs
_SHARES = np.linspace(0.1, 0.9, 5)[:, None, None]  # along a place's stretch, where its features are taken
_DECAY = 0.003


@torch.no_grad()
def _examples(net: RoadNet, labelled: Labelled) -> Iterator[tuple[NDArray[Any], NDArray[Any]]]:
    """The mean features (places, channels) along the true roads, and which of those are main roads."""
    scene, stride = labelled.scene, net.spec.stride
    graph = Graph.of(Lines.of_geometries(labelled.in_frame(labelled.roads.geometries, labelled.roads.crs), 7.0))
    if graph.lengths.sum() < _LEAST_M:
        return
    strokes = Strokes.of(graph)
    is_main = Classes(Shape(strokes), near_border(graph, scene.footprint(), 8.0)).of_place < RESIDENTIAL
    xy = strokes.stretches[0] * _SHARES + strokes.stretches[1] * (1 - _SHARES)
    for pixel_m in _PIXELS_M:
        grid, seen = Grid.near(scene, pixel_m, RGB, upsample=True), dict[str, Tensor]()
        box = Box(0, 0, *(-(-side // stride) * stride for side in grid.box[2:]))
        image, valid = standardised(grid, draw_sample(grid, 0), box)
        net(torch.from_numpy(image).float().clamp(*INPUT_RANGE)[None], seen)
        col, row = np.moveaxis((xy / grid.resolution).astype(int).clip(0, np.subtract(box[2:], 1)), 2, 0)
        features = seen[net.spec.main_source.name][0].numpy()[:, row // (2 * HEAD_STRIDE), col // (2 * HEAD_STRIDE)]
        is_seen = valid[row, col].all(axis=0)
        yield features.mean(axis=1).T[is_seen], is_main[is_seen]


def _regression(features: Tensor, is_main: Tensor) -> tuple[Tensor, Tensor]:
    mean, deviation = features.mean(dim=0), features.std(dim=0) + 0.02
    inputs = (features - mean) / deviation
    weights, bias = torch.zeros(len(mean), requires_grad=True), torch.zeros(1, requires_grad=True)
    optimiser = torch.optim.LBFGS([weights, bias], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        error = functional.binary_cross_entropy_with_logits(inputs @ weights + bias, is_main)
        (total := error + _DECAY * weights.square().sum()).backward()
        return total

    optimiser.step(loss)
    return weights / deviation, bias - weights @ (mean / deviation)


def with_main_head(net: RoadNet, data: Path) -> RoadNet:
    net, folder = copy.deepcopy(net).cpu().eval(), data / _SET / "train"
    scenes = read_labels(find_pairs(folder / "images", folder / "roads"), MapOptions(), {}, 1)
    examples = zip(*(one for scene in scenes for one in _examples(net, scene)), strict=True)
    weights, bias = _regression(*(torch.from_numpy(np.concatenate(part)).float() for part in examples))
    whole = RoadNet(replace(net.spec, has_main=True))
    whole.load_state_dict(net.state_dict() | {"main.weight": weights[None, :, None, None], "main.bias": bias})
    return whole
