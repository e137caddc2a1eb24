"""A scene at one working resolution, and the windows of pixels that methods see."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.scene.georef import apply_affine, invert_affine
from gpu_roads.scene.scene import Scene
from gpu_roads.support.crs import Points

# A working resolution this near to a whole number of the file's pixels becomes that number.
_SNAP = 0.1
MAX_PIXELS = 2e11
CHUNK = 512  # the side of the cells in which a grid is decoded
_ANCHOR_EVERY = 1 << 16  # of the file's pixels


class Box(NamedTuple):
    """Working pixels from (left, top) up to (right, bottom)."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def grown(self, margin: int) -> "Box":
        return Box(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def clipped(self, other: "Box") -> "Box":
        left, top = max(self.left, other.left), max(self.top, other.top)
        return Box(left, top, max(left, min(self.right, other.right)), max(top, min(self.bottom, other.bottom)))

    def inside(self, outer: "Box") -> tuple[slice, slice]:
        """Where this box lies in an array that covers `outer`."""
        return slice(self.top - outer.top, self.bottom - outer.top), slice(
            self.left - outer.left, self.right - outer.left
        )

    def holds(self, xy: NDArray[Any]) -> NDArray[np.bool_]:
        x, y = xy[..., 0], xy[..., 1]
        return (x >= self.left) & (x < self.right) & (y >= self.top) & (y < self.bottom)


@dataclass(frozen=True, eq=False)
class Patch:
    """Pixels (bands, rows, columns) as uint8, uint16 or float32, and their valid mask of 0 and 1."""

    pixels: NDArray[Any]
    valid: NDArray[np.uint8]
    box: Box


@dataclass(frozen=True, eq=False)
class Grid:
    """Square pixels of `resolution` metres on the scene's frame, with the bands of `roles`."""

    scene: Scene
    resolution: float
    roles: tuple[str, ...]

    @classmethod
    def near(cls, scene: Scene, resolution: float, roles: tuple[str, ...], *, upsample: bool = False) -> "Grid":
        """The grid of about `resolution`; no finer than the file unless `upsample`."""
        native = 1 / abs(float(scene.frame[0, 0]))
        square = math.isclose(abs(scene.frame[0, 0]), abs(scene.frame[1, 1]), rel_tol=1e-9)
        wanted = resolution if upsample else max(resolution, min(scene.pixel_m))
        whole = max(1, round(wanted / native)) * native
        return cls(scene, whole if square and abs(whole / wanted - 1) <= _SNAP else wanted, roles)

    @cached_property
    def box(self) -> Box:
        width, height = (max(1, int(side / self.resolution + 1e-6)) for side in self.scene.extent_m)
        return Box(0, 0, width, height)

    @cached_property
    def to_source(self) -> Points:
        """The (2, 3) map from working pixels to the file's."""
        return self.scene.frame * (self.resolution, self.resolution, 1.0)

    def phase(self, period: int, unit: int = 1) -> tuple[int, int]:
        """The first column and row of a lattice that is fixed on the map, to the nearest multiple of `unit`.

        What a network finds depends on where its strides fall, so crops of one image agree only on such a lattice.
        It follows the edges of enlarged pixels: with its strides off them, a model can find half as much road.
        """
        if self.scene.georef.kind != "transform":
            return 0, 0
        unit = math.lcm(unit, math.gcd(max(round(self.scene.gsd / self.resolution), 1), period))
        # A near point of the map's lattice, for a far one would magnify the rounding of the pixel size.
        anchor = invert_affine(self.scene.georef.matrix)[:, 2] % _ANCHOR_EVERY
        x, y = np.floor(apply_affine(invert_affine(self.to_source), anchor[None])[0] / unit + 0.501) * unit % period
        return int(x), int(y)

    def cells(self, side: int) -> list[Box]:
        """The squares of a lattice anchored to the scene that may hold wanted data, row by row."""
        scene, whole, metres = self.scene, self.box, side * self.resolution
        cols, rows = -(-whole.right // side), -(-whole.bottom // side)
        if scene.aoi is None and scene.coverage is None and whole.right * whole.bottom > MAX_PIXELS:
            raise InputError(
                f"{scene.name}: is over the limit of {MAX_PIXELS:.0e} working pixels; limit it with --aoi, "
                "or use `batch` on its parts"
            )
        places: NDArray[np.int64] | None = None
        for area in (scene.aoi, scene.coverage):
            if area is not None:
                found = _cells_touching(area, metres, cols, rows)
                places = found if places is None else np.intersect1d(places, found)
        return [
            Box(col * side, row * side, (col + 1) * side, (row + 1) * side).clipped(whole)
            for row, col in (
                divmod(place, cols) for place in (range(cols * rows) if places is None else places.tolist())
            )
        ]


def _cells_touching(area: Any, side: float, cols: int, rows: int) -> NDArray[np.int64]:
    parts = shapely.get_parts(area)
    parts = parts[~shapely.is_empty(parts)]
    bounds = np.clip(shapely.bounds(parts) / side, 0, (cols, rows, cols, rows))
    first, counts = bounds[:, :2].astype(np.int64), np.ceil(bounds[:, 2:]).astype(np.int64)
    counts -= first
    part = np.repeat(np.arange(len(parts)), cells := counts.prod(axis=1))
    row, col = np.divmod(np.arange(len(part)) - (np.cumsum(cells) - cells)[part], counts[part, 0]) + first[part].T[::-1]
    shapely.prepare(parts)
    touched = shapely.intersects(parts[part], shapely.box(col * side, row * side, (col + 1) * side, (row + 1) * side))
    return np.unique((row * cols + col)[touched])
