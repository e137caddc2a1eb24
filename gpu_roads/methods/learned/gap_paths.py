"""Closing gaps in a road mask by the best path through the probabilities.

From each loose end, a lattice is laid ahead along the road's heading. Dynamic programming finds the cheapest way
over it to the next sure road, for all ends at once. A step costs more the less likely the road is there, so a path
follows a faint road round a bend, and does not cross ground where nothing hints at one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array
from gpu_roads.methods.base import Tile
from gpu_roads.network.lines import Floats
from gpu_roads.ops.kernel import upload_ints, values_at

# The lattice's spacing in pixels, ahead and sideways, and the most cells that a step may move sideways.
_AHEAD, _ASIDE, _MAX_SWERVE = 2.0, 1.5, 2
# Each pixel moved sideways costs this much, so that without evidence a path runs straight on.
_SWERVE_COST = 0.25
# Even where the road is nearly sure, a pixel of path costs this much.
_LEAST_COST = 0.05
# A path is painted this many pixels to each side, so that those from the two ends of one gap become one.
_BRUSH_RADIUS = 2


class Limits(NamedTuple):
    """Lengths are in pixels."""

    sure_level: int  # the level of the threshold
    length: float
    doubt: float  # the most that a path may cost


def paint_paths(tile: Tile, levels: Array, cells: Array, starts: Floats, headings: Floats, limits: Limits) -> bool:
    """Turn on the `cells` along each path that is good enough, and tell whether there was any.

    `starts` (n, 2) are the loose ends in the scene's working pixels, and `headings` their unit vectors.
    """
    steps = int(limits.length / _AHEAD)
    half = max(steps // 2, _MAX_SWERVE)
    ahead = np.arange(steps + 1, dtype=np.float32)[:, None, None, None] * _AHEAD
    aside = np.arange(-half, half + 1, dtype=np.float32)[:, None, None] * _ASIDE
    normals = headings[:, ::-1] * (-1, 1)
    lattice = starts + ahead * headings + aside * normals  # (steps + 1, cells across, ends, 2)
    flat = tile.flat(lattice)
    level, is_road = (values_at(tile.backend, image, flat.ravel()).reshape(flat.shape) for image in (levels, cells))
    costs = np.maximum(np.log(limits.sure_level / (np.arange(256, dtype=np.float32) + 0.5)), _LEAST_COST)
    columns, last_step = _best_paths(costs[level], is_road == 255, limits.doubt)

    step, end = np.nonzero(np.arange(steps + 1)[:, None] <= np.where(last_step > 0, last_step, -1))
    if not len(end):
        return False
    brush = np.argwhere(np.ones((2 * _BRUSH_RADIUS + 1,) * 2)) - _BRUSH_RADIUS
    brush = brush[np.hypot(*brush.T) <= _BRUSH_RADIUS + 0.5]
    painted = tile.flat(lattice[step, columns[step, end], end][:, None] + brush)
    cells.reshape(-1)[upload_ints(tile.backend, np.unique(painted))] = 255
    return True


def _best_paths(cost: Floats, is_road: NDArray[np.bool_], limit: float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Search lattices (steps, cells across, ends) from the middle of their first row.

    Returns each path's cell in each row (steps, ends), and its last row; that is 0 where no path is within `limit`.
    """
    steps, across, ends = cost.shape
    every = np.arange(ends)
    # An end lies inside its own road, which reaches a few rows ahead. Only what comes after that is a goal.
    is_past_own = np.cumsum(~is_road[:, across // 2], axis=0) > 0
    is_past_own[1:], is_past_own[0] = is_past_own[:-1].copy(), False
    total = np.full((across + 2 * _MAX_SWERVE, ends), np.inf, np.float32)
    total[len(total) // 2] = 0
    swerves = np.arange(-_MAX_SWERVE, _MAX_SWERVE + 1)
    came_by = np.zeros(cost.shape, np.int8)
    best, goal_row, goal_cell = np.full(ends, limit, np.float32), np.zeros(ends, np.intp), np.zeros(ends, np.intp)
    for row in range(1, steps):
        reached = np.full((across, ends), np.inf, np.float32)
        for swerve in swerves.tolist():
            before = total[_MAX_SWERVE - swerve :][:across]
            length = float(np.hypot(_AHEAD, swerve * _ASIDE))
            way = before + cost[row] * length + _SWERVE_COST * _ASIDE * abs(swerve)
            came_by[row][way < reached] = swerve
            np.minimum(reached, way, out=reached)
        is_goal = is_road[row] & is_past_own[row]
        # A way that has never left its own road has cost next to nothing, and bridges no gap.
        at_goal = np.where(is_goal & ~_touches(is_road[row - 1], came_by[row]), reached, np.inf)
        cell = at_goal.argmin(axis=0)
        is_better = at_goal[cell, every] < best
        best[is_better], goal_row[is_better], goal_cell[is_better] = (
            at_goal[cell, every][is_better],
            row,
            cell[is_better],
        )
        total[_MAX_SWERVE:-_MAX_SWERVE] = np.where(is_goal, np.inf, reached)

    columns = np.zeros((steps, ends), np.intp)
    cell = goal_cell
    for row in range(steps - 1, -1, -1):
        columns[row] = cell
        cell = cell - came_by[row, cell, every] * (row <= goal_row)
    return columns, goal_row


def _touches(was_road: NDArray[np.bool_], swerve: NDArray[np.int8]) -> NDArray[np.bool_]:
    """Whether the cell that each step came from was road."""
    source = (np.arange(len(swerve))[:, None] - swerve).clip(0, len(swerve) - 1)
    return np.take_along_axis(was_road, source, axis=0)
