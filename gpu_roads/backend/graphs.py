"""The native inner loops of forming a network. They run on the host whatever the device, and release the GIL."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import _native  # type: ignore[attr-defined]

Indices = NDArray[np.int64]


def _whole(values: NDArray[Any]) -> Indices:
    return np.ascontiguousarray(values, np.int64)


def _real(values: NDArray[Any]) -> NDArray[np.float64]:
    return np.ascontiguousarray(values, np.float64)


def groups_of(count: int, first: NDArray[Any], second: NDArray[Any]) -> tuple[int, Indices]:
    """The connected groups of `count` items under the given links: how many there are, and each item's."""
    group = _native.label_groups(count, _whole(first), _whole(second)).ravel()
    return int(group.max(initial=-1)) + 1, group


def group_means(
    group: NDArray[Any], values: NDArray[Any], count: int, weights: NDArray[Any] | None = None
) -> NDArray[np.float64]:
    """The weighted mean of the values in each of `count` groups; 0 where they weigh nothing."""
    means = np.empty(count)
    _native.group_means(_whole(group), _real(values), means[:0] if weights is None else _real(weights), means)
    return means


def pair_at_plain_vertices(edges: NDArray[Any], plain: NDArray[np.bool_]) -> Indices:
    """Each half edge's partner at the vertices `plain`, which all have two edges; -1 elsewhere."""
    partner: Indices = _native.pair_at_plain_vertices(_whole(edges), np.ascontiguousarray(plain)).ravel()
    return partner


def walk_chains(edges: NDArray[Any], partner: NDArray[Any]) -> tuple[Indices, Indices, Indices, Indices]:
    """The chains' vertices end to end, the offsets of each chain there, the edges in that order, and their chains."""
    lists, count = _native.walk_chains(_whole(edges), _whole(partner)).ravel(), len(edges)
    past_vertices = 2 * count + lists[-1]
    return lists[2 * count : past_vertices], lists[past_vertices:], lists[:count], lists[count : 2 * count]


def pair_straightest(xy: NDArray[Any], edges: NDArray[Any], max_turn: float) -> Indices:
    """Each half edge's partner at its vertex, or -1. The straightest pairs come first, up to `max_turn` degrees."""
    partner: Indices = _native.pair_straightest(_real(xy), _whole(edges), -math.cos(math.radians(max_turn))).ravel()
    return partner


def search_from(
    count: int, edges: NDArray[Any], cost: NDArray[Any], sources: NDArray[Any], limit: float
) -> tuple[NDArray[np.float64], Indices, Indices]:
    """For each of `count` vertices: its distance from the nearest source, the vertex before it, and that source.

    Beyond `limit` they are infinite, -1 and -1.
    """
    distance = np.empty(count)
    before, source = _native.search_from(_whole(edges), _real(cost), _whole(sources), float(limit), distance).T
    return distance, before, source


def ways_around(
    edges: NDArray[Any],
    lengths: NDArray[Any],
    worth: NDArray[Any],
    vertex_worth: NDArray[Any],
    limit: float,
    turns: NDArray[Any] | None = None,
    bounds: NDArray[Any] | None = None,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Were each edge closed: the other way between its ends, and the worth (n, 2) within `limit` of each end.

    That way is infinite beyond twice the limit. An edge's `worth` is by the metre. With `turns`, only those edges are
    tried, in that order, and one stays closed if its way or its lesser worth is within its row of `bounds` (n, 2).
    """
    turns = np.arange(len(edges)) if turns is None else turns
    bounds, found = np.full((len(turns), 2), -1) if bounds is None else bounds, np.empty((len(turns), 3))
    graph = _whole(edges), _real(lengths), _real(worth), _real(vertex_worth)
    _native.ways_around(*graph, float(limit), _whole(turns), _real(bounds), found)
    return found[:, 0], found[:, 1:]


def through_traffic(
    edges: NDArray[Any], cost: NDArray[Any], sent: NDArray[Any], weights: NDArray[Any], limit: float
) -> NDArray[np.float64]:
    """Each edge's betweenness. A cheapest way up to `limit` counts what its start `sent`, times its end's weight."""
    traffic = np.empty(len(edges))
    _native.through_traffic(_whole(edges), _real(cost), _real(sent), _real(weights), float(limit), traffic)
    return traffic


def strong_groups(count: int, edges: NDArray[Any], oneway: NDArray[np.bool_]) -> Indices:
    """A label that two of `count` vertices share if each can be reached from the other."""
    group: Indices = _native.strong_groups(count, _whole(edges), np.ascontiguousarray(oneway)).ravel()
    return group


def near_pairs(points: NDArray[Any], distance: float) -> tuple[Indices, Indices]:
    """Each pair of points (n, 2) within `distance`, once, with the lower index first."""
    first, second = _native.near_pairs(_real(points), distance).T
    return first, second


def overlapping_boxes(probes: NDArray[Any], segments: NDArray[Any]) -> tuple[Indices, Indices]:
    """The pairs (probe, segment) of segments (n, 2, 2) whose bounding boxes meet, in ascending order."""
    probe, segment = _native.overlapping_boxes(_real(probes), _real(segments)).T
    return probe, segment


def numbered(values: NDArray[Any], past: int) -> tuple[Indices, Indices]:
    """As `np.unique` with its inverse, for whole numbers from 0 to below `past`, but with no sort."""
    ranks = _native.dense_ranks(_whole(values), past).reshape(values.shape)
    different = np.empty(int(ranks.max(initial=-1)) + 1, np.int64)
    different[ranks] = values
    return different, ranks


def order_edges(count: int, edges: NDArray[Any]) -> Indices:
    """A stable order of the edges between `count` vertices: by their lesser vertex, and then their greater one."""
    order: Indices = _native.order_edges(_whole(edges), count).ravel()
    return order


def corners(xy: NDArray[Any], offsets: NDArray[Any], tolerance: float) -> NDArray[np.bool_]:
    """The points that Douglas and Peucker's algorithm keeps of the lines `xy[offsets[i]:offsets[i + 1]]`."""
    kept = np.zeros(len(xy), bool)
    _native.mark_corners(_real(xy), _whole(offsets), float(tolerance), kept)
    return kept


def smoothed(xy: NDArray[Any], edges: NDArray[Any], free: NDArray[np.bool_], rates: Sequence[float]) -> NDArray[Any]:
    """The vertices after the `free` ones, which have two edges, have moved towards their neighbours at each rate."""
    moved = np.array(xy, np.float64, order="C")
    _native.smooth_vertices(_whole(edges), np.ascontiguousarray(free), np.array(rates, np.float64), moved)
    return moved


def within_confident_ends(
    count: int, edges: NDArray[Any], is_confident: NDArray[np.bool_], rounds: int
) -> NDArray[np.bool_]:
    """The edges that stay if, in each round, loose ends are cut back to a confident edge or a junction."""
    kept = np.empty(len(edges), bool)
    _native.trim_ends(_whole(edges), np.ascontiguousarray(is_confident), count, rounds, kept)
    return kept
