"""Where a raster's pixels lie on the Earth: by affine transform, control points or RPCs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.io import DatasetReader
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer

from gpu_roads.support.crs import (
    WGS84,
    Points,
    is_geographic,
    is_on_earth,
    local_crs,
    metres_per_unit,
    parse_crs,
    placed_by_name,
    reproject,
    wrap_longitude,
)

# A polynomial that misses the control points by less than this many pixels is kept.
_GOOD_FIT = 0.5
# A spline's set-up grows with the cube of its points.
_FEWEST_SPLINE_POINTS, _MOST_SPLINE_POINTS = 12, 1000


def apply_affine(matrix: Points, xy: Points) -> Points:
    """Map points (n, 2) by a (2, 3) matrix."""
    return xy[:, :1] * matrix[:, 0] + xy[:, 1:] * matrix[:, 1] + matrix[:, 2]


def invert_affine(matrix: Points) -> Points:
    return np.linalg.inv(np.vstack([matrix, (0.0, 0.0, 1.0)]))[:2].astype(np.float64)


@dataclass(frozen=True, eq=False)
class Georef:
    """Maps (column, row), from the raster's top left corner, to coordinates in `crs`."""

    kind: str  # transform, gcps, rpcs or none
    crs: str | None
    matrix: Points
    gcps: tuple[tuple[float, float, float, float], ...] = ()
    rpcs: dict[str, Any] | None = None
    is_spline: bool = False  # whether the control points are joined by a thin-plate spline, or by a polynomial
    residual: float = 0.0  # of that fit, in pixels

    def _transformer(self) -> tuple[Any, float]:
        if self.rpcs is not None:
            return RPCTransformer(RPC(**self.rpcs), RPC_PIXEL_ERROR_THRESHOLD=0.001), self.rpcs["height_off"]
        return GCPTransformer([GroundControlPoint(*point) for point in self.gcps], tps=self.is_spline), 0.0

    def to_world(self, pixels: Points) -> Points:
        if self.kind in ("transform", "none") or not len(pixels):
            return apply_affine(self.matrix, pixels)
        transformer, height = self._transformer()
        with transformer:
            heights = np.full(len(pixels), height)
            return np.column_stack(transformer.xy(pixels[:, 1], pixels[:, 0], zs=heights, offset="ul"))

    def to_pixels(self, xy: Points, *, near: Points) -> Points:
        """The inverse of `to_world`; longitudes are taken on the side of the pixel `near`."""
        if self.crs is not None and is_geographic(self.crs):
            xy = wrap_longitude(xy, self.to_world(near[None])[0, 0])
        if self.kind in ("transform", "none") or not len(xy):
            return apply_affine(invert_affine(self.matrix), xy)
        transformer, height = self._transformer()
        with transformer:
            rows, cols = transformer.rowcol(xy[:, 0], xy[:, 1], zs=np.full(len(xy), height), op=np.positive)
        return np.column_stack([cols, rows])

    def ground_steps(self, pixel: Points) -> Points:
        """Metres east and north (rows) for one step in column and in row (columns), at `pixel`."""
        world = self.to_world(pixel + np.array([(0.0, 0.0), (8.0, 0.0), (0.0, 8.0)]))
        if self.crs is not None and (metric := local_crs(world[0], self.crs)) is not None:
            world = reproject(world, self.crs, metric)
        elif not is_on_earth(self.crs):
            world = world * metres_per_unit(self.crs)
        return (world[1:] - world[0]).T / 8


def _misses(georef: Georef, points: Points) -> float:
    """The root mean square, in pixels, by which a georeference misses control points (row, column, x, y)."""
    pixels = georef.to_pixels(points[:, 2:], near=points[0, 1::-1])
    return float(np.sqrt(np.mean(np.sum((pixels - points[:, 1::-1]) ** 2, axis=1))))


def _fitted(crs: str, points: Points) -> tuple[Georef, str]:
    """Fit a polynomial; or, where that misses many control points, a thin-plate spline if that does better."""

    def through(some: Points, *, is_spline: bool) -> Georef:
        some = some[:: -(-len(some) // _MOST_SPLINE_POINTS)] if is_spline else some
        return Georef("gcps", crs, np.eye(2, 3), tuple(map(tuple, some.tolist())), is_spline=is_spline)

    georef, how = through(points, is_spline=False), "a polynomial"
    residual = _misses(georef, points)
    if residual > _GOOD_FIT and len(points) >= _FEWEST_SPLINE_POINTS:
        # A spline passes through its own points, so it is validated on held-out ones.
        is_inner = ((points[:, :2] > points[:, :2].min(axis=0)) & (points[:, :2] < points[:, :2].max(axis=0))).all(
            axis=1
        )
        unseen = (np.flatnonzero(is_inner) if is_inner.any() else np.arange(len(points)))[::7]
        if (own := _misses(through(np.delete(points, unseen, axis=0), is_spline=True), points[unseen])) < residual:
            georef, how, residual = through(points, is_spline=True), "a thin-plate spline", own
    return replace(georef, residual=residual), f"{how} fits its {len(points)} control points to {residual:.2f} pixels"


def _known(crs: str) -> tuple[str, str | None]:
    """The CRS to use for a file's own, and the guess where that is only a name and a unit."""
    if not crs.startswith(("LOCAL_CS", "ENGCRS")):
        return crs, None
    if (known := placed_by_name(crs)) is not None:
        return known, f"its CRS is only a name, and is taken as {parse_crs(known).name}"
    unit = parse_crs(crs).axis_info[0].unit_name
    return crs, f"its CRS is a site's own grid, with no place on the Earth; its unit is the {unit}"


def read_georef(dataset: DatasetReader) -> tuple[Georef, str | None]:
    """Return the georeference, and the reason if part of it is a guess."""
    matrix = np.array(dataset.transform[:6], np.float64).reshape(2, 3)
    if not dataset.transform.is_identity and np.linalg.det(matrix[:, :2]) != 0:
        if dataset.crs:
            crs, guess = _known(dataset.crs.to_wkt())
            return Georef("transform", crs, matrix), guess
        if np.abs(matrix[:, :2]).max() < 1e-3 and abs(matrix[0, 2]) <= 360 and abs(matrix[1, 2]) <= 90:
            return Georef("transform", WGS84, matrix), "there is no CRS; the transform looks like degrees of WGS 84"
        return Georef("transform", None, matrix), "there is no CRS; the transform's unit is taken as the metre"
    identity = np.eye(2, 3)
    gcps, gcp_crs = dataset.gcps
    if len(gcps) >= 3 and (gcp_crs or dataset.crs):
        crs, named = _known((gcp_crs or dataset.crs).to_wkt())
        points = np.array([(point.row, point.col, point.x, point.y) for point in gcps])
        if is_geographic(crs):
            points[:, 2:] = wrap_longitude(points[:, 2:], points[0, 2])
        georef, how = _fitted(crs, np.unique(points, axis=0))
        return georef, ", and ".join(filter(None, (named, how)))
    if dataset.rpcs:
        guess = "RPCs are applied at their mean height, with no terrain model"
        return Georef("rpcs", WGS84, identity, rpcs=dataset.rpcs.to_dict()), guess
    return Georef("none", None, identity), None
