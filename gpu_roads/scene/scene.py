"""What is known about a raster, as a small value that tasks can carry."""

import logging
import math
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader

from gpu_roads.errors import InputError
from gpu_roads.scene import radar, sentinel2
from gpu_roads.scene.bands import alpha_is_imagery, find_roles, parse_roles
from gpu_roads.scene.coding import RoadCoding
from gpu_roads.scene.delivery import Delivery, Source, resolve
from gpu_roads.scene.fill import fill_values
from gpu_roads.scene.georef import Georef, apply_affine, invert_affine, read_georef
from gpu_roads.scene.overviews import has_picked_overviews
from gpu_roads.scene.probe import Probe
from gpu_roads.scene.source import mosaic_coverage, open_dataset, reading
from gpu_roads.scene.survey import Scaling
from gpu_roads.support.crs import Points, is_on_earth, reproject
from gpu_roads.support.location import is_remote
from gpu_roads.support.remote import retried

COARSEST_PIXEL_M = 12.0
FINEST_PIXEL_M = 0.005
# Only finer files are ever averaged, and so read from their overviews.
_AVERAGED_BELOW_M = 2.0
_LARGEST_RESIDUAL = 2.0  # pixels
# Pixels that are sheared, or longer than wide, by less than these shares are taken as they are.
_SLIGHT_SHEAR, _NEARLY_SQUARE = 0.05, 0.01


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
    warnings: tuple[str, ...] = ()
    band_sources: tuple[str, ...] = ()  # each band's file, where there are several
    scaling: Scaling = None
    sharpening_band: int | None = None
    skips_overviews: bool = False
    driver: str = ""
    coding: RoadCoding | None = None  # of a mask
    exclusion: Any = None  # what `--mask` leaves out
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

    def tell(self) -> None:
        """Log what was guessed, and what the user should know."""
        for level, texts in ((logging.INFO, self.guesses), (logging.WARNING, self.warnings)):
            for text in texts:
                logging.getLogger(__name__).log(level, "%s: %s", self.name, text)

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
    if abs(shear) < _SLIGHT_SHEAR * down:
        shear = 0.0
        if abs(across / down - 1) < _NEARLY_SQUARE:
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


class _Bands(NamedTuple):
    """What the bands of a raster are."""

    roles: dict[str, int]
    guesses: tuple[str | None, ...] = ()
    palette: Any = None
    radar_scale: str | None = None
    radar_bands: tuple[int, ...] = ()


def _optical_bands(
    dataset: DatasetReader, delivery: Delivery, stated: dict[str, int] | None, *, alpha_is_nir: bool, imagery: bool
) -> _Bands:
    if imagery and dataset.colorinterp[0].name == "palette":
        colours = dataset.colormap(1)
        palette = np.array([colours.get(index, (0, 0, 0, 0)) for index in range(max(colours) + 1)], np.uint8)
        return _Bands(find_roles(dataset, alpha_is_nir=False)[0], palette=palette)
    if stated is not None:
        return _Bands(stated)
    if delivery.fault is not None:
        raise InputError(delivery.fault)
    if delivery.roles is not None:
        return _Bands(delivery.roles, delivery.guesses)
    roles, guess = find_roles(dataset, alpha_is_nir=alpha_is_nir)
    return _Bands(roles, (guess if imagery else None,))


def _radar_bands(dataset: DatasetReader, probe: Probe, stated: dict[str, int] | None, scale: str | None) -> _Bands:
    echoes, left_out = (tuple(sorted(stated.values())), None) if stated else radar.echo_bands(dataset, probe)
    guess = None
    if scale is None or dataset.dtypes[0].startswith("complex"):
        scale, guess = radar.find_scale(dataset, probe, echoes)
    return _Bands({"pan": 1}, (left_out, guess), radar_scale=scale, radar_bands=echoes)


def _coverage(dataset: DatasetReader, frame: Points) -> Any:
    if (boxes := mosaic_coverage(dataset)) is None:
        return None
    cover = shapely.geometrycollections(shapely.box(*boxes.T)) if len(boxes) else shapely.Polygon()
    return shapely.transform(cover, lambda pixels: apply_affine(invert_affine(frame), pixels))


@retried
def open_scene(
    source: Source,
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
    delivery, stated = resolve(source, name), None if bands is None else parse_roles(bands)
    path, name = delivery.path, delivery.name
    with reading(path, name), open_dataset(path) as dataset:
        probe = Probe(dataset)
        georef, georef_guess = read_georef(dataset)
        steps, mirrored = _ground_steps(name, georef, dataset.shape, gsd)
        frame, extent = _frame(steps, dataset.shape, mirrored=mirrored)
        across, down = np.hypot(*steps).tolist()
        if stated is not None and max(stated.values()) > dataset.count and dataset.colorinterp[0].name != "palette":
            raise InputError(f"{name}: has {dataset.count} bands, not {max(stated.values())}; correct --bands")
        if dataset.dtypes[0].startswith("complex") and (sensor == "optical" or not imagery):
            raise InputError(f"{name}: holds complex samples, which only radar has; extract it with --sensor sar")

        is_radar, sensor_guess = (sensor == "sar", None) if sensor or not imagery else radar.is_radar(dataset)
        alpha_is_nir = imagery and alpha_is_imagery(dataset, probe)
        if is_radar and imagery:
            found = _radar_bands(dataset, probe, stated, radar_scale)
        else:
            found = _optical_bands(dataset, delivery, stated, alpha_is_nir=alpha_is_nir, imagery=imagery)
        alphas = {n for n, colour in enumerate(dataset.colorinterp, 1) if colour.name == "alpha"}
        flags = dataset.mask_flag_enums[0]
        alpha_is_used = MaskFlags.alpha in flags and (alpha_is_nir or bool(alphas & set(found.roles.values())))
        fills: tuple[float, ...] = ()
        if imagery and found.radar_scale is None and found.palette is None:
            fills = fill_values(probe, np.dtype(dataset.dtypes[0]))
            fills += (nodata,) if nodata is not None and nodata not in fills and math.isfinite(nodata) else ()
        nodata = nodata if nodata is not None else dataset.nodata
        scaling, offset_note = sentinel2.scaling_of(dataset, path if imagery else None)
        nodata = sentinel2.NO_DATA if offset_note and nodata is None else nodata
        skips_overviews = max(across, down) < _AVERAGED_BELOW_M and has_picked_overviews(dataset, 1)
        slowly = "its overviews hold single pixels and not averages, so it is read at full resolution"
        misplaced = f"its roads may lie {georef.residual:.1f} pixels off; orthorectify it for better"
        return Scene(
            path=path,
            files=tuple(dict.fromkeys(file for file in (*delivery.files, *dataset.files) if not is_remote(file))),
            name=name,
            shape=dataset.shape,
            band_count=dataset.count,
            dtype=dataset.dtypes[0],
            roles=found.roles,
            georef=georef,
            pixel_m=(across, down),
            frame=frame,
            extent_m=extent,
            stated_gsd=gsd is not None,
            nodata=nodata if imagery else nodata or None,
            has_mask=MaskFlags.per_dataset in flags and not alpha_is_used,
            fills=fills,
            palette=found.palette,
            radar_scale=found.radar_scale,
            radar_bands=found.radar_bands,
            coverage=_coverage(dataset, frame),
            guesses=tuple(
                filter(
                    None,
                    (georef_guess, sensor_guess, *found.guesses, offset_note, (skips_overviews and slowly) or None),
                )
            ),
            warnings=(misplaced,) if georef.residual > _LARGEST_RESIDUAL else (),
            band_sources=delivery.band_sources,
            scaling=scaling if set(scaling) != {(1, 0)} and found.palette is None else None,
            sharpening_band=delivery.sharpening_band
            if found.radar_scale is None and "pan" not in found.roles
            else None,
            skips_overviews=skips_overviews,
            driver=dataset.driver,
        )
