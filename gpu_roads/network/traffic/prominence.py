"""How a road stands out from those around it: by its look, its width, its through traffic and its length."""

from typing import NamedTuple

import numpy as np

from gpu_roads.backend.graphs import through_traffic
from gpu_roads.network.geometry import group_means, least_in_group, near_pairs
from gpu_roads.network.highways import FAR_M
from gpu_roads.network.lines import Flags, Floats, Indices
from gpu_roads.network.traffic.strokes import Strokes

# Trips are at most this long, and start from one node in each square of this side.
_TRIP_M, _SQUARE_M = 2000.0, 250.0
# What lies beyond an end at the border is taken to draw as many trips as this much road.
_BEYOND_M = 400.0
_LONG_STROKE_M = 2 * FAR_M
_LOOK_M, _USUAL_LOOK = 6.0, -1.6  # how far from a place its look is taken, and that of a usual road
SIGNS = ("width", "look", "doubt", "traffic", "length")


class Looks(NamedTuple):
    """Points (n, 2) on the traced lines, and their mark `LOOKS_MAIN`. A formed graph has too few vertices for it."""

    xy: Floats
    logits: Floats


NO_LOOKS = Looks(np.zeros((0, 2)), np.zeros(0))


def look_at(xy: Floats, looks: Looks) -> Floats:
    """Beside that of a usual road; so 0 where nothing was seen."""
    if not len(looks.xy):
        return np.zeros(len(xy))
    first, second = near_pairs(np.vstack([xy, looks.xy]), _LOOK_M)
    wanted = (first < len(xy)) & (second >= len(xy))
    return group_means(first[wanted], looks.logits[second[wanted] - len(xy)] - _USUAL_LOOK, len(xy))


def _squares(xy: Floats) -> tuple[Indices, tuple[int, int]]:
    col, row = (xy // _SQUARE_M).astype(np.int64).T
    col, row = col - col.min(), row - row.min()
    return row * (col.max() + 1) + col, (int(row.max()) + 1, int(col.max()) + 1)


def _mean_around(xy: Floats, values: Floats) -> Floats:
    """Of `values` (columns, points), over the five by five squares around each point."""
    square, (rows, cols) = _squares(xy)
    sums = np.array([np.bincount(square, one, rows * cols) for one in (np.ones(len(xy)), *values)])
    sums = np.pad(sums.reshape(-1, rows, cols), ((0, 0), (2, 2), (2, 2)))
    sums = np.sum([sums[:, by : by + rows] for by in range(5)], axis=0)
    sums = np.sum([sums[:, :, by : by + cols] for by in range(5)], axis=0).reshape(len(sums), -1)[:, square]
    return np.asarray(sums[1:] / sums[0])


def _traffic(strokes: Strokes, is_cut_off: Flags) -> Floats:
    """Of each edge. Drivers prefer long strokes."""
    graph, roads = strokes.graph, strokes.graph.chains
    nodes, ends = np.unique(roads.ends, return_inverse=True)
    is_long = roads.mean(np.minimum(strokes.chains.lengths / _LONG_STROKE_M, 1)[strokes.chains.of_edge])
    weights = np.bincount(ends.ravel(), (roads.lengths / 2).repeat(2))
    weights += is_cut_off[nodes] * _BEYOND_M * np.bincount(ends.ravel(), is_long.repeat(2))
    square = _squares(graph.xy[nodes])[0]
    sent, start = np.zeros(len(nodes)), least_in_group(square, -weights)
    sent[start] = np.bincount(square, weights)[square[start]]
    return through_traffic(ends, roads.lengths * (1 - is_long / 2), sent, weights, _TRIP_M)[roads.of_edge]


def prominence(strokes: Strokes, is_cut_off: Flags, own_look: Floats) -> Floats:
    """The values (SIGNS, places), evened along each stroke. `own_look` is that of each place."""
    graph, xy, tiny = strokes.graph, strokes.stretches.mean(axis=0), 1e-3
    own = strokes.at_places(np.log(graph.width.clip(2, 30)), graph.confidence, np.sqrt(_traffic(strokes, is_cut_off)))
    own = np.vstack([own, own_look])
    width, confidence, traffic, look = strokes.mean_within(own, FAR_M)
    usual_width, usual_confidence, usual_traffic, usual_look = _mean_around(xy, own)
    values = {
        "width": (width - usual_width).clip(-0.5, 0.8),
        # In one region all roads look greater than in another, but a lone road may well be a main road.
        "look": (look - usual_look / 2).clip(-3, 3),
        "doubt": np.maximum(usual_confidence - confidence, 0),
        "traffic": np.log((traffic + tiny) / (usual_traffic + tiny)).clip(-1, 1.5),
        "length": np.sqrt(np.minimum(strokes.chains.lengths[strokes.stroke] / _LONG_STROKE_M, 1)),
    }
    return np.array([values[name] for name in SIGNS], np.float32)
