"""One frame of true metres for networks that may lie anywhere on the Earth.

No projection is true everywhere. So each region of neighbouring networks gets its own, and the regions are laid side
by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpu_roads.network.lines import Floats, Indices
from gpu_roads.support.crs import WGS84, is_geographic, local_crs, reproject, wrap_longitude

# No step of forming reaches this far.
_GAP_M = 20_000.0


class Region(NamedTuple):
    projection: str
    middle: float  # its longitudes stay within 180 degrees of this one
    east_m: float = 0.0  # of the frame's origin

    def into(self, xy: Floats, crs: str) -> Floats:
        return np.add(reproject(xy, crs, self.projection), (self.east_m, 0.0))

    def out_of(self, xy: Floats, crs: str, middle: float | None = None) -> Floats:
        world = reproject(np.subtract(xy, (self.east_m, 0.0)), self.projection, crs)
        return wrap_longitude(world, self.middle if middle is None else middle) if is_geographic(crs) else world


@dataclass(frozen=True, eq=False)
class Frame:
    regions: list[Region]
    borders: list[float]  # between them, from west to east
    crs: str  # of the merged network

    def to_world(self, xy: Floats) -> Floats:
        world, region = np.empty(xy.shape), np.searchsorted(self.borders, xy[:, 0])
        for number in np.unique(region).tolist():
            world[region == number] = self.regions[number].out_of(xy[region == number], self.crs)
        return world


def _grouped(outlines: Sequence[Floats]) -> Indices:
    """Outlines in degrees are of one region if a chain of cells of one degree joins them."""
    covered, cells = np.zeros((181, 360), bool), []
    for outline in outlines:
        corners = np.floor(wrap_longitude(outline, outline[0, 0]) + np.array([0, 90])).astype(int)
        (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
        covered[south : north + 1, np.arange(west, east + 1) % 360] = True
        cells.append((south, west % 360))
    # The map is cut open where it is emptiest.
    cut = int(covered.sum(axis=0).argmin())
    labels = np.roll(ndimage.label(np.roll(covered, -cut, axis=1), np.ones((3, 3)))[0], cut, axis=1)
    return np.array([labels[cell] for cell in cells], int)


def lay_out(outlines: Sequence[tuple[Floats, str]], crs: str) -> tuple[Frame, list[Region]]:
    """Return the frame for outlines (n, 2), each with its CRS, and the region of each."""
    degrees = [reproject(xy, own, WGS84) for xy, own in outlines]
    groups, regions, borders, east = _grouped(degrees), dict[int, Region](), [], 0.0
    for group in dict.fromkeys(groups.tolist()):
        members = np.flatnonzero(groups == group)
        corner = wrap_longitude(degrees[members[0]][:1], 0.0)[0]
        points = wrap_longitude(np.vstack([degrees[member] for member in members]), corner[0])
        # Across the antimeridian, longitudes run on past 180, and not below -180.
        region = Region(str(local_crs(corner, WGS84)), float(corner[0] + 360 * (points[:, 0].min() < -180)))
        x = region.into(points, WGS84)[:, 0]
        if regions:
            borders.append(east + _GAP_M / 2)
            region = region._replace(east_m=east + _GAP_M - float(x.min()))
        regions[group], east = region, region.east_m + float(x.max())
    return Frame(list(regions.values()), borders, crs), [regions[group] for group in groups.tolist()]
