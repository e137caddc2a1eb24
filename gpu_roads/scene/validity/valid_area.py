"""The ground that a scene shows, as polygons in its frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from rasterio import Affine

from gpu_roads.scene.bands.roles import colour_roles
from gpu_roads.scene.grid import CHUNK, Box, Grid, Patch
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.pixels.collars import all_in_square
from gpu_roads.scene.scene import Scene

# The mask is outlined at every second pixel. Holes of under four such steps, as dead pixels make, are filled.
_STEP, _HOLE = 2, 4


def valid_part(patch: Patch, core: Box) -> Any:
    """The valid ground of `core`, in working pixels."""
    whole = shapely.box(*core)
    if patch.valid.view(np.bool_)[core.inside(patch.box)].all():
        return whole
    from rasterio.features import shapes

    left, top = -patch.box.left % _STEP, -patch.box.top % _STEP
    invalid = np.pad(patch.valid[top::_STEP, left::_STEP] == 0, _HOLE - 1, constant_values=True)
    valid = all_in_square(~all_in_square(invalid, _HOLE), _HOLE)
    if not valid.any():
        return shapely.Polygon()
    placed = Affine.translation(patch.box.left + left, patch.box.top + top) @ Affine.scale(_STEP)
    parts = [shapely.geometry.shape(part) for part, _ in shapes(valid.astype(np.uint8), valid, transform=placed)]
    return shapely.buffer(shapely.intersection(shapely.multipolygons(parts), whole), 0)


def joined_ground(parts: Sequence[Any], cores: Sequence[Box], grid: Grid) -> Any:
    """The valid parts of some cores as one area in the frame. If they are whole and fill a box, it is exact."""
    left, top, right, bottom = shapely.total_bounds(shapely.box(*np.transpose(cores))) if cores else np.zeros(4)
    if cores and shapely.area(parts).sum() == (right - left) * (bottom - top):
        # The grid leaves out the scene's last fraction of a pixel.
        right, bottom = right + (right == grid.box.right), bottom + (bottom == grid.box.bottom)
        box = shapely.box(*np.array([left, top, right, bottom]) * grid.resolution)
        return shapely.intersection(grid.scene.footprint(), box)
    return shapely.transform(shapely.simplify(shapely.union_all(parts), _STEP), lambda xy: xy * grid.resolution)


def valid_area(scene: Scene) -> Any:
    grid = Grid.near(scene, max(1.0, max(scene.extent_m) / 20_000), colour_roles(scene.roles))
    margin, cells = _STEP * _HOLE, grid.cells(CHUNK)
    parts = [valid_part(reader.read(grid, cell.grown(margin)), cell) for cell in cells]
    reader.release(scene)
    return joined_ground(parts, cells, grid)
