"""Three ways to cut a road mask into boxes for the Radon transform (Zhang 2006, section 4.5).

All hang on a lattice of cells that is anchored to the scene. A cell belongs to the tile that holds
its corner. Boxes are wider than their cell, so a road along a cell's edge is seen whole.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array
from gpu_roads.methods.base import Tile
from gpu_roads.network.geometry import leaders

_MEDOID_ROUNDS = 3
_AROUND = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)]


class Boxes(NamedTuple):
    image: Array
    places: NDArray[Any]  # (n, 3): left and top in `image`, and the road's value
    corners: NDArray[Any]  # (n, 2): the same corner in the scene
    cells: NDArray[Any] | None  # (n, 2): the cell that its lines are clipped to


def _cells(tile: Tile, step: int) -> NDArray[np.int64]:
    core = tile.core
    x, y = np.meshgrid(
        np.arange(core.left + -core.left % step, core.right, step),
        np.arange(core.top + -core.top % step, core.bottom, step),
    )
    return np.column_stack([x.ravel(), y.ravel()])


def gliding_boxes(tile: Tile, mask: Array, step: int, side: int) -> Boxes:
    """One box around each cell (section 4.5.1)."""
    cells = _cells(tile, step)
    corners = cells - (side - step) // 2
    return Boxes(mask, np.column_stack([corners - tile.origin, np.ones(len(cells), np.int64)]), corners, cells)


def connected_components(tile: Tile, mask: Array, step: int, side: int) -> Boxes:
    """One box for each connected component (section 4.5.2). Its cell bounds a component that spans the scene."""
    backend, xp = tile.backend, tile.backend.xp
    cells = _cells(tile, step)
    corners = cells - (side - step) // 2
    padded = xp.pad(mask, side)
    span = np.arange(side) + side
    rows, cols = (backend.upload((corners - tile.origin)[:, axis, None] + span) for axis in (1, 0))
    # The boxes one below the other, a blank row apart, are labelled in one go.
    stack = xp.zeros((len(cells), side + 1, side), np.bool_)
    stack[:, :side] = padded[rows[:, :, None], cols[:, None, :]] > 0
    stack = stack.reshape(-1, side)
    if not len(cells):
        return Boxes(mask, np.zeros((0, 3), np.int64), corners, cells)
    labels = backend.label(stack)[0]
    seeds = xp.flatnonzero(backend.erode(stack))  # a component needs a pixel with eight road neighbours
    found = backend.download(xp.unique(labels.take(seeds).astype(np.int64) * len(cells) + seeds // (side * (side + 1))))
    label, box = np.divmod(found, len(cells))
    return Boxes(labels, np.column_stack([np.zeros_like(box), box * (side + 1), label]), corners[box], cells[box])


def _nearest(xp: Any, x: Array, y: Array, site_x: Array, site_y: Array, candidates: list[Array]) -> Array:
    """For each pixel the nearest of its candidate sites, and of equally near ones the first, on any device.

    A candidate of -1 stands for the last site, which is as fair a candidate as any.
    """
    best, count = None, site_x.size
    for site in candidates:
        site = site % count
        dx, dy = x - site_x[site], y - site_y[site]
        ranked = (dx * dx + dy * dy) * count + site
        best = ranked if best is None else xp.minimum(best, ranked)
    assert best is not None
    return best % count


def k_medoids(tile: Tile, mask: Array, step: int, side: int) -> Boxes:
    """Section 4.5.3: road pixels around medoids, one for each cell with road.

    Voronoi iteration stands in for CLATIN's search: both lower the same cost by local moves.
    """
    backend, xp = tile.backend, tile.backend.xp
    height, width = mask.shape
    road = xp.flatnonzero(mask)
    if not road.size:
        return Boxes(mask, np.zeros((0, 3), np.int64), np.zeros((0, 2)), None)
    y, x = road // width, road % width
    # The lattice of cells has a rim of empty ones, so that each cell with road has eight neighbours.
    across = width // step + 4
    cell = ((y + tile.box.top % step) // step + 1) * across + (x + tile.box.left % step) // step + 1
    cells, group = xp.unique(cell, return_inverse=True)
    medoid_of_cell = np.full(across * (height // step + 4), -1)
    medoid_of_cell[backend.download(cells)] = np.arange(cells.size)
    for _ in range(_MEDOID_ROUNDS):
        # Under squared distance, the medoid is the member nearest to the mean. Whole numbers keep ties exact.
        count = xp.bincount(group)
        off = [count[group] * axis - xp.bincount(group, weights=axis).astype(np.int64)[group] for axis in (x, y)]
        order = xp.lexsort(xp.stack([road, off[0] * off[0] + off[1] * off[1], group]))
        medoids = road[order[xp.cumsum(count) - count]]
        # Two medoids side by side would split their road along its length.
        leader = leaders(tile.places(backend.download(medoids)).astype(float), step / 3)
        kept, renumbered = np.unique(leader, return_inverse=True)
        medoids, group = medoids[backend.upload(kept)], backend.upload(renumbered)[group]
        medoid_of_cell = np.where(medoid_of_cell < 0, -1, renumbered[medoid_of_cell])
        around = [backend.upload(np.roll(medoid_of_cell, -dy * across - dx))[cell] for dy, dx in _AROUND]
        group = _nearest(xp, x, y, medoids % width, medoids // width, [group, *around])
    number = xp.zeros(height * width, np.int32)
    number[road] = group + 1
    centres = tile.places(backend.download(medoids))
    own = np.flatnonzero(tile.core.holds(centres))
    corners = centres[own] - side // 2
    return Boxes(number.reshape(height, width), np.column_stack([corners - tile.origin, own + 1]), corners, None)


LOCALISATIONS = {"gliding": gliding_boxes, "components": connected_components, "medoids": k_medoids}
