"""One update: align, learn, extract, join and rank."""

import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from gpu_roads.archive.finding import find_scenes
from gpu_roads.archive.manifest import configuration_of
from gpu_roads.config import MapOptions, UpdateOptions
from gpu_roads.engine.execution.work_folder import work_folder_of
from gpu_roads.engine.run import File, Progress, input_files
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import InputError
from gpu_roads.maps.alignment import ShiftField
from gpu_roads.maps.comparison import Frame, frame_around, window_around
from gpu_roads.maps.reading import RoadMap, crs_of, read_map
from gpu_roads.maps.updating import contradictions
from gpu_roads.maps.updating.old_map import OldMap
from gpu_roads.methods.learned.models.loading import SHIPPED, load_model
from gpu_roads.methods.learned.parameters import is_trained_here
from gpu_roads.network.lines import Flags
from gpu_roads.output.updates.osm import is_osm
from gpu_roads.output.updates.report import write_report
from gpu_roads.output.updates.updated_map import OSM_OUTPUTS, UpdatedMap, check_update_output
from gpu_roads.scene.overlay import OutsideAoi
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.delivery import files_of
from gpu_roads.scene.sources.rasters import is_raster
from gpu_roads.support.crs import is_on_earth
from gpu_roads.support.files import check_folder, claimed, staged
from gpu_roads.support.location import Location, stamps
from gpu_roads.support.tables import check_output
from gpu_roads.support.vectors.features import Features
from gpu_roads.support.version import __version__
from gpu_roads.workflows.update.extractions import Extraction
from gpu_roads.workflows.update.trials import (
    SHIPPED_NAME,
    Detector,
    Site,
    Trial,
    Trials,
    candidates_of,
    extraction_of,
    within,
)

# Trials and learning take at most so many squares of this side.
_SAMPLE_SQUARES, _SAMPLE_M = 24, 1000.0
_THRESHOLD_SHARES = (1.0, 0.7)
_LEAST_FITTED = 0.1
# An old road is contradicted if it is this long, this much of it is on the ground, and under this share of it was
# found; but only in a scene in which most old roads are.
_FLAGGED_M, _ON_GROUND, _FOUND, _MOSTLY_FOUND = 50.0, 0.9, 0.15, 0.7

logger = logging.getLogger(__name__)


def _sites(inputs: Sequence[File], settings: Settings, skipped: Sequence[Path]) -> list[Site]:
    sites, found = list[Site](), find_scenes(inputs, skipped, mosaic=settings.options.mosaic)[0]
    for number, one in enumerate(found):
        try:
            sites.append(Site(number, one.source, scene := settings.open(one.source), settings))
        except OutsideAoi:
            if one is found[-1] and not sites:
                raise
            continue
        if not is_on_earth(scene.georef.crs):
            raise InputError(f"{scene.name}: has no place on Earth, so no map can be laid on it; georeference it")
        scene.require_road_scale()
        scene.tell()
    return sites


def _outline(scene: Scene, frame: Frame) -> Any:
    area = shapely.segmentize(scene.footprint() if scene.aoi is None else scene.aoi, max(scene.extent_m) / 16)
    return shapely.make_valid(shapely.transform(area, lambda xy: frame.into(scene.to_world(xy), scene.georef.crs)))


def _frame_of(scene: Scene) -> Frame:
    return frame_around(
        Features(np.array([shapely.transform(scene.footprint(), scene.to_world)]), {}, scene.georef.crs, scene.name)
    )


def _read_old(source: Any, crs: str | None, window: Any, beside: str | None) -> RoadMap:
    found = None if is_raster(source) else read_map(source, within=window)
    if found is None or found.holds_surfaces:
        name = Location.of(source).name if found is None else found.name
        raise InputError(f"{name}: holds no lines to join new roads to; make them with `gpu-roads convert` first")
    found = replace(found, crs=crs_of(found, MapOptions.of(crs=crs), beside))
    if len(found) and not is_on_earth(found.crs):
        raise InputError(f"{found.name}: has no place on Earth; name its CRS with --crs EPSG:CODE")
    return found


def _sample(old: OldMap, area: Any, seed: int) -> Any:
    """Squares drawn by their length of road; None if the whole area is no larger."""
    if area.area <= _SAMPLE_SQUARES * _SAMPLE_M**2:
        return None
    roads = old.graph(old.is_plain).densified(_SAMPLE_M / 10)
    roads = roads.keep(shapely.intersects_xy(area, *roads.middles.T))
    corners, square = np.unique(roads.middles // _SAMPLE_M * _SAMPLE_M, axis=0, return_inverse=True)
    keys = np.random.default_rng(seed).exponential(size=len(corners)) / np.bincount(square.ravel(), roads.lengths)
    corners = corners[np.argsort(keys)[:_SAMPLE_SQUARES]]
    return shapely.union_all(shapely.box(*corners.T, *(corners + _SAMPLE_M).T)) if len(corners) else None


@contextmanager
def _work(folder: Path | None, identity: Any) -> Iterator[Path]:
    """A folder of this run's own, which stays if the run is interrupted."""
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="gpu-roads-") as temporary:
            yield Path(temporary)
        return
    check_folder(folder)
    own = folder / f"update-{hashlib.sha256(json.dumps(identity, default=repr).encode()).hexdigest()[:16]}"
    try:
        with claimed(own, shown=folder):
            own.mkdir(exist_ok=True)
            try:
                yield own
            except InputError:  # the same command would only fail again
                shutil.rmtree(own)
                raise
            shutil.rmtree(own)
    finally:
        with suppress(OSError):
            folder.rmdir()


def _why_not_learn(sites: Sequence[Site], options: UpdateOptions) -> str | None:
    settings = sites[0].settings
    if any(settings.choose_method(site.scene)[0] != "learned" for site in sites):
        return "only the method `learned` can"
    if settings.sections.get("learned", {}).get("backbone") or not is_trained_here(load_model(settings.options.model)):
        return "only a model from `gpu-roads train` or the default one can"
    if not options.minutes:
        return "--minutes is 0"
    if not all(map(find_spec, ("torch", "onnx"))):
        return "that needs gpu-roads[train]"
    return None


def _choose(trials: Trials, progress: Progress | None) -> Trial:
    settings, sites = trials.sites[0].settings, trials.sites
    stated = settings.sections.get("learned", {}).keys() & {"threshold", "low_threshold", "threshold_share", "backbone"}
    is_learned = all(settings.choose_method(site.scene)[0] == "learned" for site in sites)
    shares = _THRESHOLD_SHARES if is_learned and not stated else _THRESHOLD_SHARES[:1]
    tried = [trials.of(Detector(SHIPPED_NAME, None, share)) for share in shares]
    if reason := _why_not_learn(sites, trials.options):
        logger.info("not learning from %s, as %s", trials.old.whole.name, reason)
    else:
        models = trials.adapted(Path(settings.options.model or SHIPPED), trials.best(tried), progress)
        # The tuned model goes first, as it is usually the best.
        tried[:0] = [trials.of(Detector(name, file, share)) for name, file in models.items() for share in shares]
    return trials.best(tried)


def _contradicted(old: OldMap, views: Sequence[tuple[Site, Extraction, ShiftField]]) -> Flags:
    lengths, frame = shapely.length(old.ways.geometries), old.frame
    is_absent, is_found = np.zeros((2, len(lengths)), bool)
    for (_, _, scene, _), extraction, shifts in views:
        seen, found = extraction.support(old, shifts)
        is_found |= found > _FOUND * lengths
        ways = np.flatnonzero(~is_found & (lengths >= _FLAGGED_M) & (seen >= _ON_GROUND * lengths))
        is_sharp = scene.sensor == "optical" and scene.coding is None and scene.gsd <= contradictions.COARSEST_M
        if is_sharp and len(ways) and found.sum() >= _MOSTLY_FOUND * seen.sum():
            lines = shapely.transform(old.ways.geometries[ways], lambda xy, s=shifts: xy + s.at(xy))
            lines = shapely.transform(lines, lambda xy, s=scene: s.from_world(xy, frame.crs))
            is_absent[ways] |= contradictions.show_no_road(scene, lines)
    return np.asarray(is_absent & ~is_found)


def _require_fit(shifts: Sequence[ShiftField], old: OldMap, name: str, limit: float) -> None:
    if max(one.fitted_share for one in shifts) < _LEAST_FITTED:
        raise InputError(
            f"{old.whole.name}: fits {name} nowhere within {limit:g} m; check that both show one place and have their "
            "true CRS, or raise --max-shift"
        )


def update(
    inputs: Sequence[File],
    old_map: Any,
    settings: Settings,
    options: UpdateOptions,
    *,
    output: File | None,
    report: File | None,
    save_model: File | None,
    work_dir: File | None,
    overwrite: bool,
    progress: Progress | None,
) -> UpdatedMap:
    folder = Path(work_dir) if work_dir else work_folder_of(Path(output)) if output else None
    sites = _sites(inputs, settings, [folder] if folder else [])
    name, frame = sites[0].scene.name if len(sites) == 1 else "the scenes", _frame_of(sites[0].scene)
    file = Location.of(old_map).text if isinstance(old_map, str | os.PathLike) else None
    scene_files = [one for site in sites for one in (*files_of(site.source), *site.scene.files)]
    protected = input_files([*inputs, *scene_files, SHIPPED, *filter(None, [file])], settings)
    with ExitStack() as stack:
        if output is not None:
            stack.enter_context(claimed(check_update_output(output, file, overwrite=overwrite, inputs=protected)))
        for path, suffixes in ((report, (".html", ".htm")), (save_model, (".onnx",))):
            if path is not None:
                stack.enter_context(
                    claimed(check_output(path, overwrite=overwrite, inputs=protected, suffixes=suffixes))
                )
        if save_model is not None and (reason := _why_not_learn(sites, options)):
            raise InputError(f"{save_model}: no model is learned, as {reason}; leave out --save-model")
        outlines = np.array([_outline(site.scene, frame) for site in sites])
        # OpenStreetMap's formats are written from the old file itself, so only a part of it need be held.
        is_copied = output is not None and Path(output).suffix.lower() in OSM_OUTPUTS and is_osm(file)
        window = window_around(Features(outlines, {}, frame.crs, name), 200) if is_copied else None
        area = shapely.union_all(outlines)
        old = OldMap.near(_read_old(old_map, options.crs, window, sites[0].scene.georef.crs), area, frame)
        roads = shapely.STRtree(old.ways.geometries[old.is_road])
        if not len(roads.query(area, "intersects")):
            raise InputError(f"{old.whole.name}: has no road on {name}; check the place and CRS of both")
        drawn = hashlib.sha256(b"".join(shapely.to_wkb(old.ways.geometries)) + old.is_plain.tobytes()).hexdigest()
        identity = [__version__, configuration_of(settings), options.model_dump(), stamps(scene_files), drawn]
        work = stack.enter_context(_work(folder, identity))

        sample = _sample(old, area, settings.options.seed)
        tried = sites
        if sample is not None:
            parts = zip(sites, shapely.intersection(outlines, sample), strict=True)
            tried = [within(site, part, frame.crs) for site, part in parts if part.area > 1]
        first = [
            extraction_of(site, Detector(SHIPPED_NAME, None, 1.0), work / "sample", old, progress) for site in tried
        ]
        shifts = [one.shifts(old, options.max_shift) for one in first]
        _require_fit(shifts, old, name, options.max_shift)
        hidden = old.with_some_hidden(shapely.union_all([one.ground for one in first]), settings.options.seed)
        best = _choose(Trials(tried, shifts, old, hidden, options, work), progress)

        views = []
        for site in sites:
            found = extraction_of(site, best.detector, work / ("sample" if sample is None else "whole"), old, progress)
            views.append((site, found, field := found.shifts(old, options.max_shift)))
            if not field.fitted_share and len(sites) > 1:
                logger.warning(
                    "%s: fits no road of %s, so its own are added unaligned", site.scene.name, old.whole.name
                )
        candidates = candidates_of([found.unmapped(old, field) for _, found, field in views], old)
        shift = np.mean(
            [field.at(shapely.get_coordinates(outlines[0].centroid)) for *_, field in views[:1]], axis=(0, 1)
        )
        about = {
            "scenes": [site.scene.name for site in sites],
            "model": best.detector.name,
            "threshold_share": best.detector.threshold_share,
            "hidden_recall": round(best.recall, 3),
            "shift_east_m": round(float(shift[0]), 2),
            "shift_north_m": round(float(shift[1]), 2),
        }
        added = candidates.chosen(best.ranking(candidates), options.least_confidence)
        result = UpdatedMap.of(old, added, _contradicted(old, views), about, file, protected)
        if save_model is not None:
            with staged(save_model) as target:
                shutil.copyfile(best.detector.model or settings.options.model or SHIPPED, target)
        if report is not None:
            write_report(Path(report), result, old, [(site.scene, field) for site, _, field in views])
        if output is not None:
            result.write(output, overwrite=overwrite)
    return result
