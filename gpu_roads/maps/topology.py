"""Where a map's lines meet. A drawn line often ends on another that has no vertex there, or just short of it."""

from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.network.forming.junctions import crossing_edges
from gpu_roads.network.geometry import (
    foot_fraction,
    groups_of,
    least_in_group,
    norm,
    overlapping_boxes,
    point_along,
)
from gpu_roads.network.graph import WELD_M, Graph
from gpu_roads.network.lines import Floats, Indices, Lines, line_numbers, step_starts
from gpu_roads.support.crs import is_geographic, metres_per_unit

_METRES_PER_DEGREE = 111_320.0
# An end is not joined to its own line within this many times the snapping distance along it.
_OWN_LINE = 4.0


def unit_metres(xy: Floats, crs: str | None) -> Floats:
    """About the metres in a unit of x and of y. One scale for a whole map keeps its lines straight."""
    if crs is None or not is_geographic(crs) or not len(xy):
        return np.full(2, metres_per_unit(crs))
    return _METRES_PER_DEGREE * np.array([max(np.cos(np.radians(np.median(xy[:, 1]))), 0.01), 1])


class Vertices(NamedTuple):
    """For each place of some lines."""

    number: Indices  # equal where lines are connected
    arms: Indices  # the steps that meet there
    is_end: NDArray[np.bool_]
    storey: Indices  # 0, but where a line passes over or under another at a common place

    @classmethod
    def of(cls, xy: Floats, offsets: Indices, level: Indices) -> "Vertices":
        """`xy` is in metres, and `level` is that of each line."""
        number = np.unique(np.round(xy / WELD_M) @ (1, 1j), return_inverse=True)[1]
        is_end, own_level = np.zeros(len(xy), bool), level[line_numbers(offsets)]
        is_end[offsets[:-1]] = is_end[offsets[1:] - 1] = True
        arms = 2 - is_end
        # A ramp may end in the middle of a bridge. A road that goes on from there on another level passes it.
        storey = np.where(own_level != 0, own_level + 64, 0)
        on_storey = np.unique(number * 128 + storey, return_inverse=True)[1]
        others = np.bincount(number, arms)[number] - np.bincount(on_storey, arms)[on_storey]
        passes = np.bincount(on_storey, ~is_end)[on_storey] > 0
        storey = np.where(passes & (others >= 2), storey, 0)
        number = np.unique(number * 128 + storey, return_inverse=True)[1]
        return cls(number, np.bincount(number, arms)[number], is_end, storey)


class _Drawing:
    """Lines in their own coordinates, as steps between their places."""

    def __init__(self, geometries: NDArray[Any], level: Indices, crs: str | None) -> None:
        lines = Lines.of_geometries(geometries)
        self.xy, self.line, self.starts = lines.xy, line_numbers(lines.offsets), step_starts(lines.offsets)
        self.metres, self.level = lines.xy * unit_metres(lines.xy, crs), level[self.line]
        self.vertices = Vertices.of(self.metres, lines.offsets, level)
        self.steps = np.column_stack([self.starts, self.starts + 1])

    def inserted(self, step: Indices, fraction: Floats, first: Indices, second: Indices) -> NDArray[Any]:
        """The lines with a new vertex on each `step`, and the vertices `first` and `second` in one place.

        New vertices are numbered after the old ones. Of those that are joined, the one with most arms stays.
        """
        count = self.vertices.number.max() + 1
        vertex = np.concatenate([self.vertices.number, count + np.arange(len(step))])
        xy = np.concatenate([self.xy, point_along(self.xy[self.steps[step]], fraction)])
        group = groups_of(count + len(step), first, second)[1][vertex]
        stays = least_in_group(group, -np.concatenate([self.vertices.arms, np.full(len(step), 1.5)]))[group]
        xy = np.where(np.isin(vertex, [first, second])[:, None], xy[stays], xy)
        order = np.lexsort((np.r_[np.zeros(len(self.xy)), fraction], np.r_[np.arange(len(self.xy)), self.starts[step]]))
        return np.asarray(shapely.linestrings(xy[order], indices=np.r_[self.line, self.line[self.starts[step]]][order]))


def join_ends(geometries: NDArray[Any], level: Indices, crs: str | None, snap_m: float) -> NDArray[Any]:
    """Give a common vertex to each end and the lines within `snap_m` of it."""
    if not len(geometries) or not snap_m:
        return geometries
    drawing = _Drawing(geometries, level, crs)
    (number, arms, is_end, _), metres, line = drawing.vertices, drawing.metres, drawing.line
    ends = np.flatnonzero(is_end)
    boxes = metres[ends, None] + snap_m * np.array([[-1], [1]])
    probe, step = overlapping_boxes(boxes, metres[drawing.steps])
    end, sides = ends[probe], drawing.steps[step]
    fraction = foot_fraction(metres[end], metres[sides]).clip(0, 1)
    distance = norm(point_along(metres[sides], fraction) - metres[end])
    nearer = np.where(fraction > 0.5, sides[:, 1], sides[:, 0])
    at_vertex = norm(metres[nearer] - metres[end]) <= snap_m

    stations = np.concatenate([[0], np.cumsum(norm(np.diff(metres, axis=0)))])
    along = stations[sides[:, 0]] + fraction * (stations[sides[:, 1]] - stations[sides[:, 0]])
    is_own = line[end] == line[nearer]
    met = np.isin(number[end] * len(geometries) + line[nearer], number * len(geometries) + line)
    is_apart = np.where(is_own, np.abs(along - stations[end]) > _OWN_LINE * snap_m, ~met)
    # A bridge must come down somewhere, but a road may well end beneath one.
    lands = (arms[end] == 1) & ((drawing.level[nearer] == 0) | (at_vertex & is_end[nearer]))
    is_level = (drawing.level[end] == drawing.level[nearer]) | lands
    wanted = np.flatnonzero((distance <= snap_m) & is_apart & is_level & ((number[end] != number[nearer]) | ~at_vertex))
    if not len(wanted):
        return geometries
    pair = np.unique(number[end[wanted]] * len(geometries) + line[nearer[wanted]], return_inverse=True)[1]
    best = wanted[least_in_group(pair, distance[wanted])]
    new, target = best[~at_vertex[best]], number[nearer]
    target[new] = number.max() + 1 + np.arange(len(new))
    return drawing.inserted(step[new], fraction[new], number[end[best]], target[best])


class Crossings:
    """The places at which two lines of one level cross with no common vertex."""

    def __init__(self, geometries: NDArray[Any], level: Indices, crs: str | None) -> None:
        self._drawing = drawing = _Drawing(geometries, level, crs)
        number, xy = drawing.vertices.number, np.zeros_like(drawing.metres)
        xy[number] = drawing.metres
        first, second, fractions = crossing_edges(Graph(xy, number[drawing.steps], *np.ones((2, len(drawing.steps)))))
        is_level = drawing.level[drawing.starts[first]] == drawing.level[drawing.starts[second]]
        self._steps, self._fractions = np.stack([first, second])[:, is_level], fractions[:, is_level]
        self.lines = drawing.line[drawing.starts[self._steps]]  # (2, crossings)

    def joined(self) -> NDArray[Any]:
        """The lines, with a common vertex at each crossing."""
        new = self._drawing.vertices.number.max() + 1 + np.arange(self._steps.size).reshape(2, -1)
        return self._drawing.inserted(self._steps.ravel(), self._fractions.ravel(), *new)
