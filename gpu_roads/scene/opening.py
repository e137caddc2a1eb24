"""Reading a raster's metadata into a `Scene`, with a stated guess for all that it does not say."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader

from gpu_roads.errors import InputError
from gpu_roads.scene.bands import radar, sentinel2
from gpu_roads.scene.bands.probe import Probe
from gpu_roads.scene.bands.roles import alpha_is_imagery, find_roles, parse_roles
from gpu_roads.scene.georef import Georef, apply_affine, invert_affine, read_georef
from gpu_roads.scene.pixels.collars import fill_values
from gpu_roads.scene.pixels.overviews import has_picked_overviews
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.coverage import covered_boxes
from gpu_roads.scene.sources.delivery import Delivery, Source, resolve
from gpu_roads.scene.sources.mosaic import MOST_AT_ONCE
from gpu_roads.scene.sources.rasters import open_dataset, reading
from gpu_roads.support.crs import Points
from gpu_roads.support.location import is_remote
from gpu_roads.support.remote import retried

# Only finer files are ever averaged, and so read from their overviews.
_AVERAGED_BELOW_M = 2.0
_LARGEST_RESIDUAL = 2.0  # pixels
# Pixels that are sheared, or longer than wide, by less than these shares are taken as they are.
_SLIGHT_SHEAR, _NEARLY_SQUARE = 0.05, 0.01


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


def _coverage(boxes: Any, frame: Points) -> Any:
    if boxes is None:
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
    path, name, layout = delivery.path, delivery.name, delivery.layout
    with reading(path, name), open_dataset(path) as dataset:
        covered = covered_boxes(dataset, zero_is_data=not imagery) if layout is None else layout.boxes
        probe = Probe(dataset, covered if layout is None else layout.boxes[layout.spread])
        georef, georef_guess = read_georef(dataset)
        steps, mirrored = _ground_steps(name, georef, dataset.shape, gsd)
        frame, extent = _frame(steps, dataset.shape, mirrored=mirrored)
        across, down = np.hypot(*steps).tolist()
        if stated is not None and max(stated.values()) > dataset.count and dataset.colorinterp[0].name != "palette":
            raise InputError(f"{name}: has {dataset.count} bands, not {max(stated.values())}; correct --bands")
        if dataset.dtypes[0].startswith("complex") and (sensor == "optical" or not imagery):
            raise InputError(f"{name}: holds complex samples, which only radar has; extract it with --sensor sar")

        is_radar, sensor_guess = (sensor == "sar", None) if sensor or not imagery else radar.is_radar(dataset, name)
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
        told = delivery.placing, georef_guess, sensor_guess, *found.guesses, offset_note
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
            coverage=_coverage(covered, frame),
            layout=layout if layout is not None and len(layout.paths) > MOST_AT_ONCE else None,
            guesses=tuple(filter(None, (*told, (skips_overviews and slowly) or None))),
            warnings=(misplaced,) if georef.residual > _LARGEST_RESIDUAL else (),
            band_sources=delivery.band_sources,
            scaling=scaling if set(scaling) != {(1, 0)} and found.palette is None else None,
            sharpening_band=delivery.sharpening_band
            if found.radar_scale is None and "pan" not in found.roles
            else None,
            skips_overviews=skips_overviews,
            driver=dataset.driver,
        )


@retried
def has_georeference(source: Source) -> bool:
    delivery = resolve(source, None)
    with reading(delivery.path, delivery.name), open_dataset(delivery.path) as dataset:
        return read_georef(dataset)[0].kind != "none"
