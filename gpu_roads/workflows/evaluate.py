"""One evaluation: of a pair, or of the scenes of two folders or tables."""

import logging
import os
from collections import Counter
from pathlib import Path
from typing import Any

from gpu_roads.config import MapOptions
from gpu_roads.engine.maps import open_comparison, open_image
from gpu_roads.engine.run import File
from gpu_roads.errors import InputError
from gpu_roads.evaluation.pixels import confusion
from gpu_roads.evaluation.scores import Evaluation, figures, tally
from gpu_roads.maps.names import files_by_name, is_folder, partners, rasters_in, scenes_in_table
from gpu_roads.maps.reading import Notes
from gpu_roads.scene.opening import open_scene
from gpu_roads.support.location import Location
from gpu_roads.support.tables import check_output
from gpu_roads.support.vectors.reading import VECTOR_SUFFIXES

MAX_METRES = 1000.0
logger = logging.getLogger(__name__)


def require_metres(**values: tuple[float, float]) -> None:
    """Each name has its value and its least."""
    for name, (value, least) in values.items():
        if not least <= value <= MAX_METRES:
            raise InputError(
                f"--{name.replace('_', '-')} {value:g}: is out of range; give {least:g} to {MAX_METRES:g} metres"
            )


def _name(source: Any) -> str:
    return Location.of(source).base_name if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"


def _by_scene(source: Any) -> dict[str, Any] | None:
    """The maps of a folder or of a table of several scenes."""
    if is_folder(source):
        return files_by_name(Path(source), VECTOR_SUFFIXES) or rasters_in(Path(source), are_masks=True)
    return scenes if (scenes := scenes_in_table(source)) and len(scenes) > 1 else None


def _of_each(companion: Any, scenes: dict[str, Any]) -> dict[str, Any]:
    if not is_folder(companion):
        return dict.fromkeys(scenes, companion)
    files = files_by_name(Path(companion), VECTOR_SUFFIXES) | rasters_in(Path(companion), are_masks=False)
    named = partners(scenes, files)
    if lacking := scenes.keys() - named.keys():
        raise InputError(f"{companion}: has no file for {min(lacking)}; add one of that name")
    return {scene: files[name] for scene, name in named.items()}


def _scenes(roads: Any, reference: Any, companions: list[Any]) -> list[list[Any]] | None:
    """For each of several scenes: the roads, the reference, and its file of each of `companions`."""
    found, wanted = _by_scene(roads), _by_scene(reference)
    if found is None and wanted is None:
        return None
    if found is None and not is_folder(reference):  # one scene of a table
        found = scenes_in_table(roads) or {Path(_name(roads)).stem: roads}
        wanted = {name: (wanted or {})[name] for name in partners(wanted or (), found)}
    if found is None or wanted is None:
        raise InputError(f"{_name(roads)} and {_name(reference)}: only one is a folder; give two files, or two folders")
    if not (named := partners(wanted, found)):
        raise InputError(f"{roads} and {reference}: have no file name in common; name each result after its reference")
    for names, fate in (
        (wanted.keys() - named.keys(), "no result, and count as empty"),
        (found.keys() - set(named.values()), "no reference, and are left out"),
    ):
        if names:
            logger.warning("%s: %d scenes have %s, such as %s", roads, len(names), fate, min(names))
    others = [_of_each(one, wanted) for one in companions]
    return [
        [found.get(named.get(name, "")), wanted[name], *(files[name] for files in others)] for name in sorted(wanted)
    ]


def evaluate(
    roads: Any,
    reference: Any,
    options: MapOptions,
    *,
    buffer: float,
    aoi: Any,
    everywhere: bool,
    seed: int,
    report: File | None,
    image: File | None,
    overwrite: bool,
) -> Evaluation:
    require_metres(buffer=(buffer, 0.001))
    target = report and check_output(
        report, overwrite=overwrite, inputs=(roads, reference, aoi, image), suffixes=(".html", ".htm")
    )
    sums: Counter[str] = Counter()
    several, notes, comparisons, scenes = _scenes(roads, reference, [aoi, image]), (Notes(), Notes()), [], []
    for found, wanted, area, backdrop in several or [[roads, reference, aoi, image]]:
        comparison, masks = open_comparison(
            found, wanted, options, aoi=area, image=backdrop, reach_m=buffer, everywhere=everywhere,
            one_of_many=bool(several),
        )  # fmt: skip
        sums.update(tally(comparison, buffer, abs(seed)))
        if len(masks) == 2:
            sums.update(confusion(masks[0], masks[1], comparison))
        notes[0].add(comparison.roads)
        notes[1].add(comparison.reference)
        if target:
            comparisons.append(comparison)
            scenes.append(backdrop and (open_image(backdrop, options) or open_scene(backdrop, gsd=1.0)))
    notes[0].tell(_name(roads))
    notes[1].tell(_name(reference), of_optional=True)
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
