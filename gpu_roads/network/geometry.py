"""Vectorised plane geometry and grouping. Vectors are (n, 2), segments (n, 2, 2)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend.graphs import group_means as group_means
from gpu_roads.backend.graphs import groups_of as groups_of
from gpu_roads.backend.graphs import near_pairs as near_pairs
from gpu_roads.backend.graphs import overlapping_boxes as overlapping_boxes
from gpu_roads.network.lines import Flags, Floats, Indices


def as_complex(points: Floats) -> NDArray[np.complex128]:
    """Points (..., 2) as one number each. NumPy is several times faster on these than on rows of two."""
    return points.astype(np.float64, copy=False).view(np.complex128)[..., 0]


def as_pairs(points: NDArray[np.complex128]) -> Floats:
    return points.view(np.float64).reshape(-1, 2)


def dot(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(vectors: Floats) -> Floats:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(norm(vectors), 1e-12)[..., None]


def degrees_between(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.degrees(np.arctan2(np.abs(cross(a, b)), dot(a, b))))


def slant_between(a: Floats, b: Floats) -> Floats:
    """The angle between lines that run along `a` and `b` either way, from 0 to 90 degrees."""
    angle = degrees_between(a, b)
    return np.asarray(np.minimum(angle, 180 - angle))


def point_along(segments: Floats, fraction: Floats) -> Floats:
    return segments[:, 0] + fraction[:, None] * (segments[:, 1] - segments[:, 0])


def foot_fraction(points: Floats, segments: Floats) -> Floats:
    """Where each point's foot lies on its segment's line: 0 at the start, 1 at the end."""
    along = segments[:, 1] - segments[:, 0]
    return dot(points - segments[:, 0], along) / np.maximum(dot(along, along), 1e-18)


def crossing_fractions(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Where the lines of paired segments meet, along each; -1 for parallel ones."""
    along_a, along_b, gap = a[:, 1] - a[:, 0], b[:, 1] - b[:, 0], b[:, 0] - a[:, 0]
    turn = cross(along_a, along_b)
    meets = np.abs(turn) > 1e-9
    turn = np.where(meets, turn, 1.0)
    return np.where(meets, cross(gap, along_b) / turn, -1.0), np.where(meets, cross(gap, along_a) / turn, -1.0)


def point_index(points: Floats) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def leaders(xy: Floats, distance: float) -> Indices:
    """Each point's own index, or that of an earlier one within `distance` that stands for it."""
    first, second = near_pairs(xy, distance)
    leader, undecided = np.arange(len(xy)), np.ones(len(xy), bool)
    while len(first):
        waits = np.zeros(len(xy), bool)
        waits[second] = True
        wins = np.flatnonzero(~waits[first])
        np.minimum.at(leader, second[wins], first[wins])
        undecided[second[wins]] = False
        left = undecided[first] & undecided[second] & waits[first]
        first, second = first[left], second[left]
    return leader


def least_in_group(group: Indices, cost: Floats | Indices) -> Indices:
    """The index of the cheapest item of each group that has any, in the order of the groups."""
    if not len(group):
        return np.zeros(0, np.int64)
    least = np.full(int(group.max()) + 1, np.inf)
    np.minimum.at(least, group, cost.astype(np.float64))
    tied = np.flatnonzero(cost == least[group])
    first = np.full(len(least), len(group))
    np.minimum.at(first, group[tied], tied)
    return first[first < len(group)]


def best_pairs(first: Indices, second: Indices, cost: Floats) -> Indices:
    """The cheapest pair of each item that is in any, in the order of the items."""
    return least_in_group(np.column_stack([first, second]).ravel(), np.repeat(cost, 2)) // 2


def mutual_best(first: Indices, second: Indices, cost: Floats) -> Flags:
    """The pairs that are the cheapest of both their items."""
    return np.bincount(best_pairs(first, second, cost), minlength=len(cost)) == 2


def ranks_within(counts: Indices) -> Indices:
    """0 to count - 1 for each count, end to end."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
