"""Which parts of one network's edges lie along another's, exactly: no sampling and no buffer polygons."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely

from gpu_roads.network.geometry import cross, dot, foot_fraction, norm, unit
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices

_BATCH = 100_000
WIDEST_M = 60.0
Span = tuple[Floats, Floats]


class Intervals(NamedTuple):
    """Fractions from `low` to `high` of `edge`, matched by the edge `other`."""

    edge: Indices
    low: Floats
    high: Floats
    other: Indices

    def merged(self) -> "Intervals":
        """Those of one edge that touch become one."""
        order = np.argsort(2.0 * self.edge + self.low, kind="stable")
        edge, low, high, other = (values[order] for values in self)
        if not len(edge):
            return self
        reached = np.maximum.accumulate(2.0 * edge + high)
        opens = np.flatnonzero(np.concatenate([[True], (2.0 * edge + low)[1:] > reached[:-1] + 1e-7]))
        return Intervals(edge[opens], low[opens], np.maximum.reduceat(high, opens), other[opens])

    def share(self, edges: int) -> Floats:
        """The matched fraction of each edge."""
        merged = self.merged()
        return np.bincount(merged.edge, merged.high - merged.low, edges)


def _between(start: Floats, change: Floats, low: Floats | float, high: Floats | float) -> Span:
    """The t for which `start + t * change` lies from `low` to `high`."""
    change = np.where(np.abs(change) < 1e-12, 1e-12, change)
    first, second = (low - start) / change, (high - start) / change
    return np.minimum(first, second), np.maximum(first, second)


def _beside(own: Floats, other: Floats, distance: Floats | float, slack: float) -> Span:
    """Where `own` lies in the rectangle around `other`."""
    axis, start, change = unit(other[:, 1] - other[:, 0]), own[:, 0] - other[:, 0], own[:, 1] - own[:, 0]
    along = _between(dot(start, axis), dot(change, axis), -slack, norm(other[:, 1] - other[:, 0]) + slack)
    across = _between(cross(axis, start), cross(axis, change), -distance, distance)
    return np.maximum(along[0], across[0]), np.minimum(along[1], across[1])


def _in_disc(own: Floats, centre: Floats, radius: float) -> Span:
    change = own[:, 1] - own[:, 0]
    length = np.maximum(norm(change), 1e-12)
    middle, miss = dot(centre - own[:, 0], change) / length**2, cross(change, centre - own[:, 0]) / length
    half = np.where(np.abs(miss) <= radius, np.sqrt(np.maximum(radius**2 - miss**2, 0)) / length, -1.0)
    return middle - half, middle + half


def _match(graph: Graph, other: Graph, reach: float, span: Callable[[Indices, Indices], Span]) -> Intervals:
    """`span` gets pairs of edges whose boxes lie within `reach`."""
    index = shapely.STRtree(shapely.linestrings(other.segments))
    found = [Intervals(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, np.int64))]
    for first in range(0, len(graph), _BATCH):
        own = graph.segments[first : first + _BATCH]
        edge, near = index.query(
            shapely.linestrings(np.stack([own.min(axis=1) - reach, own.max(axis=1) + reach], axis=1))
        )
        low, high = (end.clip(0, 1) for end in span(edge + first, near))
        found.append(Intervals._make(values[low < high] for values in (edge + first, low, high, near)))
    return Intervals._make(map(np.concatenate, zip(*found, strict=True)))


def capsule_intervals(graph: Graph, other: Graph, buffer: float) -> Intervals:
    """What lies within `buffer` of `other`."""

    def span(edge: Indices, others: Indices) -> Span:
        own, near = graph.segments[edge], other.segments[others]
        low, high = np.array(
            [_beside(own, near, buffer, 0.0), *(_in_disc(own, near[:, end], buffer) for end in (0, 1))]
        ).swapaxes(0, 1)
        return np.where(low <= high, low, np.inf).min(axis=0), np.where(low <= high, high, -np.inf).max(axis=0)

    return _match(graph, other, buffer, span)


def _run_alike(own: Floats, near: Floats, max_angle: float) -> Flags:
    return np.asarray(
        np.abs(dot(unit(own[:, 1] - own[:, 0]), unit(near[:, 1] - near[:, 0]))) >= np.cos(np.radians(max_angle))
    )


def parallel_intervals(
    graph: Graph, other: Graph, distance: float, max_angle: float, slack: float = 0.0, *, on_surface: bool = False
) -> Intervals:
    """Zhang 2006, section 6.3.3: the projection of what of `other` runs alike within `distance`.

    `slack` lengthens each projection, which closes the wedges on the outside of bends. With `on_surface`, a line on a
    road's surface matches it too, as both carriageways do a wide road.
    """
    half_widths = [on_surface * one.width.clip(0, WIDEST_M) / 2 for one in (graph, other)]

    def span(edge: Indices, others: Indices) -> Span:
        own, near = graph.segments[edge], other.segments[others]
        reach = np.maximum(distance, np.maximum(half_widths[0][edge], half_widths[1][others]))
        first, last = (end.clip(0, 1) for end in _beside(near, own, reach, slack))
        axis = own[:, 1] - own[:, 0]
        length = np.maximum(norm(axis), 1e-12)
        start, change = dot(near[:, 0] - own[:, 0], axis) / length, dot(near[:, 1] - near[:, 0], axis) / length
        ends = np.array([start + first * change, start + last * change])
        matches = (first < last) & _run_alike(own, near, max_angle)
        return (ends.min(axis=0) - slack) / length, np.where(matches, (ends.max(axis=0) + slack) / length, -np.inf)

    return _match(graph, other, max(distance, *(one.max(initial=0) for one in half_widths)) + slack, span)


def offsets_at(graph: Graph, other: Graph, intervals: Intervals, fraction: Floats) -> Floats:
    """The distance from each interval's edge, at `fraction` of it, square across to the edge that matched it."""
    own, near = graph.segments[intervals.edge], other.segments[intervals.other]
    point, along = own[:, 0] + fraction[:, None] * (own[:, 1] - own[:, 0]), near[:, 1] - near[:, 0]
    return np.abs(cross(along, point - near[:, 0]) / dot(unit(own[:, 1] - own[:, 0]), along))


def nearest_places(graph: Graph, points: Floats, reach: float) -> tuple[Indices, Indices, Floats]:
    """The points within `reach` of the network, and their nearest edge and place along it."""
    index = shapely.STRtree(shapely.linestrings(graph.segments))
    point, edge = index.query_nearest(shapely.points(points), max_distance=reach, all_matches=False)
    return point, edge, foot_fraction(points[point], graph.segments[edge]).clip(0, 1)
