"""Straight pieces, and their grouping into roads (Hasegawa, sections 2.3.1, 2.4 and 3.3)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_roads.network.chains import Chains
from gpu_roads.network.forming import gaps
from gpu_roads.network.geometry import group_means
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Indices

# A group's direction is that of its last metres. While it is shorter, a further piece may turn it by so much.
_HEADING_M, _TURN_IN_GROWING_DEG = 25.0, 10.0
# No line is more even than this many grey levels, or a drawn one would refuse every end point.
_LEAST_GREY_DEVIATION = 4.0


class Limits(NamedTuple):
    """What a pair of pieces must keep to. Each is one number, or one for each pair."""

    angle_deg: Any
    offset_m: Any
    gap_m: Any
    gap_ratio: Any  # to the shorter of the two
    grey: Any  # between their means
    sigmas: Any  # of one, within which the other's end point lies
    deviation: Any


class Pieces(NamedTuple):
    of_edge: Indices
    ends: Indices  # (n, 2) vertices
    lengths: Floats

    @classmethod
    def of(cls, graph: Graph, strokes: Chains, tolerance_m: float) -> "Pieces":
        """Cut lines at the corners that Douglas and Peucker's algorithm keeps."""
        is_corner = strokes.corners(tolerance_m)
        is_corner[strokes.offsets[:-1]] = is_corner[strokes.offsets[1:] - 1] = True
        corners = np.flatnonzero(is_corner)
        pairs = np.column_stack([corners[:-1], corners[1:]])[np.diff(strokes.of_place[corners]) == 0]
        of_edge = np.empty(len(graph), np.int64)
        of_edge[strokes.steps] = np.cumsum(np.delete(is_corner, strokes.offsets[1:] - 1)) - 1
        return cls(of_edge, strokes.vertices[pairs], np.bincount(of_edge, graph.lengths, len(pairs)))

    def mean(self, graph: Graph, per_edge: Floats) -> Floats:
        return group_means(self.of_edge, per_edge, len(self.ends), graph.lengths)


def grouped(graph: Graph, pieces: Pieces, limits_at: Callable[[Indices], Limits], shortest_m: Floats) -> Graph:
    """Link pieces, and then groups of them, until nothing changes. Groups under `shortest_m`, given by edge, go.

    `limits_at` gives the limits at vertices. The graph has the marks `grey` and `bright`, and `scene` if it is fused.
    """
    count, vertex = len(pieces.ends), pieces.ends.ravel()
    grey = graph.edge_mark("grey").astype(np.float64)
    width, confidence, *powers = (pieces.mean(graph, one) for one in (graph.width, graph.confidence, grey, grey**2))
    # Each piece is one edge with ends of its own, so each of its chains is a group.
    marks = {name: graph.marks.get(name, np.zeros(len(graph.xy)))[vertex] for name in ("grey", "bright", "scene")}
    groups = Graph(graph.xy[vertex], np.arange(2 * count).reshape(-1, 2), width, confidence, marks)
    pairs = _hopeful_pairs(groups, limits_at(vertex))
    while True:
        chains = groups.chains
        mean, squares = (group_means(chains.of_edge[:count], one, len(chains), pieces.lengths) for one in powers)
        ends = gaps.Ends.of(groups, _HEADING_M)
        end_at = np.full(2 * count, -1)
        end_at[ends.vertex] = np.arange(len(ends.vertex))
        pairs = pairs[:, (end_at[pairs] >= 0).all(axis=0)]
        found = gaps.gaps_between(ends, *end_at[pairs])
        limits = limits_at(vertex[ends.vertex[found.first]])
        deviation = _junction_deviation(ends, found, limits)
        deviation[~_look_alike(groups, ends, found, limits, mean, np.sqrt(np.maximum(squares - mean**2, 0)))] = np.inf
        passes = deviation <= limits.deviation
        if not passes.any():
            break
        groups = gaps.close_gaps(groups, ends, found.where(passes), deviation[passes])

    links = vertex[groups.edges[count:]]
    is_gap = links[:, 0] != links[:, 1]
    length = chains.lengths[chains.of_edge]
    least = np.zeros(len(chains))
    least[chains.of_edge[pieces.of_edge]] = shortest_m
    is_long = length >= least[chains.of_edge]
    linked = graph.link(
        links[is_gap, 0], links[is_gap, 1], groups.width[count:][is_gap], groups.confidence[count:][is_gap]
    )
    return linked.keep(np.concatenate([is_long[pieces.of_edge], is_long[count:][is_gap]])).tidied()


def _hopeful_pairs(groups: Graph, limits: Limits) -> Indices:
    """The pairs (2, n) of vertices that could pass, even if their groups turn a little as they grow."""
    ends = gaps.Ends.of(groups, _HEADING_M)
    found = gaps.find_gaps(ends, float(np.max(np.hypot(limits.gap_m, limits.offset_m))))
    found = found.where(found.swerve <= np.max(limits.angle_deg) + _TURN_IN_GROWING_DEG)
    return ends.vertex[np.array([found.first, found.second])]


def _junction_deviation(ends: gaps.Ends, found: gaps.Gaps, limits: Limits) -> Floats:
    """The sum of angle, offset and net gap, each over its limit; infinite where one is beyond it."""
    shorter = np.minimum(ends.length[found.first], ends.length[found.second])
    measures = (found.swerve, found.offset, np.sqrt(np.maximum(found.distance**2 - found.offset**2, 0)))
    most = (limits.angle_deg, limits.offset_m, np.minimum(limits.gap_m, limits.gap_ratio * shorter))
    shares = np.array([value / np.maximum(limit, 1e-9) for value, limit in zip(measures, most, strict=True)])
    return np.where((shares <= 1).all(axis=0), shares.sum(axis=0), np.inf)


def _look_alike(groups: Graph, ends: gaps.Ends, found: gaps.Gaps, limits: Limits, mean: Floats, sigma: Floats) -> Any:
    """The test of brightness. Those of two scenes do not compare."""
    sides = np.array([found.first, found.second])
    grey, bright, scene = (groups.marks[name][ends.vertex[sides]] for name in ("grey", "bright", "scene"))
    other = ends.chain[sides[::-1]]
    is_within = np.abs(grey - mean[other]) <= limits.sigmas * np.maximum(sigma[other], _LEAST_GREY_DEVIATION)
    is_near = np.abs(mean[other[0]] - mean[other[1]]) <= limits.grey
    return (scene[0] != scene[1]) | (is_within.all(axis=0) & is_near & (bright[0] == bright[1]))
