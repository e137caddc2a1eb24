"""Where a raster's pixels lie on the Earth: by affine transform, control points or RPCs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.io import DatasetReader
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer

from gpu_roads.support.crs import WGS84, Points, is_geographic, local_crs, reproject, wrap_longitude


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

    def _transformer(self) -> tuple[Any, float]:
        if self.rpcs is not None:
            return RPCTransformer(RPC(**self.rpcs), RPC_PIXEL_ERROR_THRESHOLD=0.001), self.rpcs["height_off"]
        return GCPTransformer([GroundControlPoint(*point) for point in self.gcps]), 0.0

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
        return (world[1:] - world[0]).T / 8


def read_georef(dataset: DatasetReader) -> tuple[Georef, str | None]:
    """Return the georeference, and the reason if part of it is a guess."""
    matrix = np.array(dataset.transform[:6], np.float64).reshape(2, 3)
    if not dataset.transform.is_identity and np.linalg.det(matrix[:, :2]) != 0:
        if dataset.crs:
            return Georef("transform", dataset.crs.to_wkt(), matrix), None
        if np.abs(matrix[:, :2]).max() < 1e-3 and abs(matrix[0, 2]) <= 360 and abs(matrix[1, 2]) <= 90:
            return Georef("transform", WGS84, matrix), "there is no CRS; the transform looks like degrees of WGS 84"
        return Georef("transform", None, matrix), "there is no CRS; the transform's unit is taken as the metre"
    identity = np.eye(2, 3)
    gcps, gcp_crs = dataset.gcps
    if len(gcps) >= 3 and (gcp_crs or dataset.crs):
        crs = (gcp_crs or dataset.crs).to_wkt()
        points = np.array([(point.row, point.col, point.x, point.y) for point in gcps])
        if is_geographic(crs):
            points[:, 2:] = wrap_longitude(points[:, 2:], points[0, 2])
        return Georef("gcps", crs, identity, gcps=tuple(map(tuple, points.tolist()))), None
    if dataset.rpcs:
        guess = "RPCs are applied at their mean height, with no terrain model"
        return Georef("rpcs", WGS84, identity, rpcs=dataset.rpcs.to_dict()), guess
    return Georef("none", None, identity), None
