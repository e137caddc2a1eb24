"""One evaluation: of a pair, or of two folders matched by name."""

import logging
import os
from collections import Counter
from pathlib import Path
from typing import Any

from gpu_roads.engine.run import File, trace_mask
from gpu_roads.errors import InputError
from gpu_roads.evaluation.pixels import confusion
from gpu_roads.evaluation.scores import Evaluation, figures, tally
from gpu_roads.maps.comparison import PLAIN_METRES, compare
from gpu_roads.maps.reading import MapSource
from gpu_roads.network.roads import Roads
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.rasters import RASTER_SUFFIXES, is_raster
from gpu_roads.support.location import Location
from gpu_roads.support.tables import check_output
from gpu_roads.support.vectors import VECTOR_SUFFIXES

MAX_METRES = 1000.0
logger = logging.getLogger(__name__)


def require_metres(**values: tuple[float, float]) -> None:
    """Each name has its value and its least."""
    for name, (value, least) in values.items():
        if not least <= value <= MAX_METRES:
            raise InputError(
                f"--{name.replace('_', '-')} {value:g}: is out of range; give {least:g} to {MAX_METRES:g} metres"
            )


def _is_folder(source: object) -> bool:
    return (
        isinstance(source, str | os.PathLike)
        and os.path.isdir(source)
        and not os.fspath(source).rstrip("/").endswith(".gdb")
    )


def _name(source: MapSource) -> str:
    return "the network" if isinstance(source, Roads) else Location.of(source).base_name


def _files_by_name(folder: Path, suffixes: frozenset[str]) -> dict[str, Path]:
    """Of two files with one name, such as a network and its preview, the GeoPackage or else the first."""
    files = [
        path for path in sorted(folder.iterdir()) if path.suffix.lower() in suffixes and not path.name.startswith(".")
    ]
    files.sort(key=lambda path: (path.suffix.lower() != ".gpkg", is_raster(path)))
    return {path.stem: path for path in reversed(files)}


def _pairs(roads: Any, reference: Any, companions: list[Any]) -> list[list[Any]]:
    """For each scene: the roads, the reference, and its file of each of `companions`."""
    if _is_folder(roads) != _is_folder(reference):
        raise InputError(f"{_name(roads)} and {_name(reference)}: only one is a folder; give two files, or two folders")
    if not _is_folder(roads):
        return [[roads, reference, *companions]]
    found, wanted = (
        _files_by_name(Path(folder), VECTOR_SUFFIXES) or _files_by_name(Path(folder), RASTER_SUFFIXES)
        for folder in (roads, reference)
    )
    if not found.keys() & wanted.keys():
        raise InputError(f"{roads} and {reference}: have no file name in common; name each result after its reference")
    for names, fate in (
        (wanted.keys() - found.keys(), "no result, and count as empty"),
        (found.keys() - wanted.keys(), "no reference, and are left out"),
    ):
        if names:
            logger.warning("%s: %d scenes have %s, such as %s", roads, len(names), fate, min(names))
    others = [
        _files_by_name(Path(one), VECTOR_SUFFIXES | RASTER_SUFFIXES) if _is_folder(one) else dict.fromkeys(wanted, one)
        for one in companions
    ]
    for folder, files in zip(companions, others, strict=True):
        if lacking := wanted.keys() - files.keys():
            raise InputError(f"{folder}: has no file for {min(lacking)}; add one of that name")
    return [[found.get(name), wanted[name], *(files[name] for files in others)] for name in sorted(wanted)]


def _traced(source: Any, crs: str | None, road: str | None) -> tuple[Any, Scene | None]:
    """If `source` is a mask, its network and its scene; else itself."""
    if not is_raster(source):
        return source, None
    gsd = 1.0 if (crs or "").lower() == PLAIN_METRES else None
    outcome = trace_mask(source, road=road, gsd=gsd)
    return outcome.network, outcome.scenes[0]


def evaluate(
    roads: MapSource,
    reference: MapSource,
    *,
    buffer: float,
    aoi: File | None,
    everywhere: bool,
    crs: str | None,
    seed: int,
    road: str | None,
    report: File | None,
    image: File | None,
    overwrite: bool,
) -> Evaluation:
    require_metres(buffer=(buffer, 0.001))
    if report is None and image is not None:
        raise InputError(f"{os.fspath(image)}: an image is only shown in a report; add --report out.html")
    target = report and check_output(
        report, overwrite=overwrite, inputs=(roads, reference, aoi, image), suffixes=(".html", ".htm")
    )
    sums: Counter[str] = Counter()
    comparisons, scenes = [], []
    for found, wanted, area, backdrop in _pairs(roads, reference, [aoi, image]):
        (found, found_mask), (wanted, wanted_mask) = _traced(found, crs, None), _traced(wanted, crs, road)
        comparison = compare(
            found,
            wanted,
            aoi=area,
            crs=crs,
            everywhere=everywhere,
            one_of_many=_is_folder(roads),
        )
        sums.update(tally(comparison, buffer, abs(seed)))
        if found_mask is not None and wanted_mask is not None:
            sums.update(confusion(found_mask, wanted_mask, comparison))
        if target:
            comparisons.append(comparison)
            scenes.append(backdrop and open_scene(backdrop, gsd=1.0 if comparison.frame.crs is None else None))
    if not sums["reference"]:
        raise InputError(
            f"{_name(reference)}: holds no lines to compare with on the ground that {_name(roads)} saw; "
            "give a reference that does, or pass --everywhere"
        )
    if not sums["roads matched"]:
        cause = (
            f"no road lies within {buffer:g} m of the reference; check the place and CRS of both"
            if sums["roads"]
            else "holds no roads here"
        )
        logger.warning("%s: %s", _name(roads), cause)
    scores = figures(sums, buffer)
    if target:
        from gpu_roads.output.report import write_report

        write_report(Path(target), f"{_name(roads)} against {_name(reference)}", scores, comparisons, scenes)
    return scores
