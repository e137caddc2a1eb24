"""What is known about a raster, as a small value that tasks can carry."""

import math
import os
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import shapely
from rasterio.enums import MaskFlags

from gpu_roads.errors import InputError, redact
from gpu_roads.scene import radar
from gpu_roads.scene.bands import alpha_is_imagery, find_roles, parse_roles
from gpu_roads.scene.fill import fill_values
from gpu_roads.scene.georef import Georef, apply_affine, invert_affine, read_georef
from gpu_roads.scene.probe import Probe
from gpu_roads.scene.source import is_remote, locate, mosaic_coverage, open_dataset, reading
from gpu_roads.support.crs import Points, is_on_earth, reproject

COARSEST_PIXEL_M = 12.0
FINEST_PIXEL_M = 0.005


@dataclass(frozen=True, eq=False)
class Scene:
    """A raster and its frame: metres right and down from a corner, along the raster's own axes."""

    path: str = field(repr=False)
    files: tuple[str, ...] = field(repr=False)  # with sidecars and a mosaic's parts
    name: str
    shape: tuple[int, int]
    band_count: int
    dtype: str
    roles: dict[str, int]
    georef: Georef
    pixel_m: tuple[float, float]
    frame: Points  # (2, 3): frame metres to (column, row)
    extent_m: tuple[float, float]
    stated_gsd: bool
    nodata: float | None
    has_mask: bool
    fills: tuple[float, ...]
    palette: Any  # (256, 4) colours, or None
    radar_scale: str | None
    radar_bands: tuple[int, ...]
    coverage: Any  # shapely geometry in the frame that holds all data, or None
    guesses: tuple[str, ...]
    aoi: Any = None  # shapely geometry in the frame, or None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def gsd(self) -> float:
        return math.sqrt(self.pixel_m[0] * self.pixel_m[1])

    @property
    def megapixels(self) -> float:
        return self.shape[0] * self.shape[1] / 1e6

    @property
    def sensor(self) -> str:
        return "optical" if self.radar_scale is None else "sar"

    def to_world(self, xy: Points) -> Points:
        return self.georef.to_world(apply_affine(self.frame, xy))

    def pixels_of(self, xy: Points, crs: str | None) -> Points:
        """The file's (column, row) of points in `crs`; with no CRS on either side, they are taken as they are."""
        own = self.georef.crs
        if crs is not None and own is not None and is_on_earth(own) and is_on_earth(crs):
            xy = reproject(xy, crs, own)
        with np.errstate(invalid="ignore"):
            pixels = self.georef.to_pixels(xy, near=np.array(self.shape[::-1]) / 2)
        return np.where(np.isfinite(pixels), pixels, 1e12)  # what the CRS cannot show is far away

    def from_world(self, xy: Points, crs: str | None) -> Points:
        return apply_affine(invert_affine(self.frame), self.pixels_of(xy, crs))

    def footprint(self) -> Any:
        """The raster's outline in the frame."""
        outline = shapely.box(0, 0, self.shape[1], self.shape[0])
        return shapely.transform(outline, lambda pixels: apply_affine(invert_affine(self.frame), pixels))

    def within(self, aoi: Any) -> "Scene":
        return replace(self, aoi=aoi)

    def require_road_scale(self) -> None:
        if self.gsd > COARSEST_PIXEL_M:
            raise InputError(
                f"{self.name}: its {self.gsd:.4g} m pixels are too coarse to show roads; "
                f"use imagery of {COARSEST_PIXEL_M:g} m or finer, or --gsd if the georeference is wrong"
            )
        if self.gsd < FINEST_PIXEL_M:
            raise InputError(f"{self.name}: its pixels measure {self.gsd:.2g} m; give the true size with --gsd")


def _frame(steps: Points, shape: tuple[int, int], *, mirrored: bool) -> tuple[Points, tuple[float, float]]:
    """The frame's map to pixels and its extent, from the ground steps of a column and a row."""
    across, down = np.hypot(*steps)
    shear = float(steps[:, 0] @ steps[:, 1] / across)
    if abs(shear) < 0.05 * down:
        shear = 0.0
        if abs(across / down - 1) < 0.01:  # square enough to spare the resampling
            across = down = math.sqrt(across * down)
    linear = np.array([[across, shear], [0.0, math.sqrt(down**2 - shear**2) * (-1 if mirrored else 1)]])
    corners = np.array([(0, 0), (shape[1], 0), (0, shape[0]), shape[::-1]]) @ linear.T
    width, height = np.ptp(corners, axis=0)
    return invert_affine(np.column_stack([linear, -corners.min(axis=0)])), (float(width), float(height))


def _ground_steps(name: str, georef: Georef, shape: tuple[int, int], gsd: float | None) -> tuple[Points, bool]:
    """Ground metres per column and row, and whether the raster shows the ground mirrored."""
    if georef.kind == "none":
        if gsd is None:
            raise InputError(f"{name}: has no georeference; give its pixel size in metres with --gsd")
        return np.diag([gsd, -gsd]), False
    steps = georef.ground_steps(np.array(shape[::-1]) / 2)
    if gsd is not None:
        return np.diag([gsd, -gsd]), bool(np.linalg.det(georef.matrix[:, :2]) > 0 and georef.kind == "transform")
    if not np.isfinite(steps).all() or np.linalg.det(steps) == 0:
        raise InputError(f"{name}: its georeference lies off the Earth; mend it, or give the pixel size with --gsd")
    return steps, bool(np.linalg.det(steps) > 0)


def open_scene(
    source: str | os.PathLike[str],
    *,
    name: str | None = None,
    bands: str | Mapping[str, int] | None = None,
    gsd: float | None = None,
    nodata: float | None = None,
    sensor: str | None = None,
    radar_scale: str | None = None,
    imagery: bool = True,
) -> Scene:
    """Read a raster's metadata. Without `imagery` it is a mask: zero is the background, whatever the tags say."""
    path, name = locate(source), name or redact(os.fspath(source))
    with reading(path), open_dataset(path) as dataset:
        probe = Probe(dataset)
        georef, georef_guess = read_georef(dataset)
        steps, mirrored = _ground_steps(name, georef, dataset.shape, gsd)
        frame, extent = _frame(steps, dataset.shape, mirrored=mirrored)

        alpha_is_nir = alpha_is_imagery(dataset, probe)
        roles, role_guess = find_roles(dataset, alpha_is_nir=alpha_is_nir)
        palette = None
        if imagery and dataset.colorinterp[0].name == "palette":
            colours = dataset.colormap(1)
            palette = np.array([colours.get(index, (0, 0, 0, 0)) for index in range(max(colours) + 1)], np.uint8)
        elif bands is not None:
            roles, role_guess = parse_roles(bands), None
            if max(roles.values()) > dataset.count:
                raise InputError(f"{name}: has {dataset.count} bands, not {max(roles.values())}; correct --bands")
        alphas = {n for n, colour in enumerate(dataset.colorinterp, 1) if colour.name == "alpha"}

        scale, scale_guess, radar_bands = None, None, ()  # type: str | None, str | None, tuple[int, ...]
        is_complex = dataset.dtypes[0].startswith("complex")
        if is_complex and (sensor == "optical" or not imagery):
            raise InputError(f"{name}: holds complex samples, which only radar has; extract it with --sensor sar")
        if imagery and (sensor == "sar" or (sensor is None and radar.is_radar(dataset))):
            stated = radar_scale is not None and not is_complex
            scale, scale_guess = (radar_scale, None) if stated else radar.find_scale(dataset, probe)
            numbers = roles.values() if bands is not None else set(range(1, min(dataset.count, 4) + 1)) - alphas
            roles, role_guess, radar_bands = {"pan": 1}, None, tuple(sorted(numbers))

        flags = dataset.mask_flag_enums[0]
        alpha_is_used = MaskFlags.alpha in flags and (alpha_is_nir or bool(alphas & set(roles.values())))
        fills: tuple[float, ...] = ()
        if imagery and scale is None and palette is None:
            fills = fill_values(probe, np.dtype(dataset.dtypes[0]))
            fills += (nodata,) if nodata is not None and nodata not in fills and math.isfinite(nodata) else ()
        nodata = nodata if nodata is not None else dataset.nodata
        boxes = mosaic_coverage(dataset)
        coverage = None
        if boxes is not None:
            cover = shapely.geometrycollections(shapely.box(*boxes.T)) if len(boxes) else shapely.Polygon()
            coverage = shapely.transform(cover, lambda pixels: apply_affine(invert_affine(frame), pixels))
        across, down = np.hypot(*steps)
        return Scene(
            path=path,
            files=() if is_remote(path) else tuple(dataset.files),
            name=name,
            shape=dataset.shape,
            band_count=dataset.count,
            dtype=dataset.dtypes[0],
            roles=roles,
            georef=georef,
            pixel_m=(float(across), float(down)),
            frame=frame,
            extent_m=extent,
            stated_gsd=gsd is not None,
            nodata=nodata if imagery else nodata or None,
            has_mask=MaskFlags.per_dataset in flags and not alpha_is_used,
            fills=fills,
            palette=palette,
            radar_scale=scale,
            radar_bands=radar_bands,
            coverage=coverage,
            guesses=tuple(filter(None, (georef_guess, role_guess, scale_guess))),
        )
