"""Choosing a detector for some scenes, by how well it finds the roads that were hidden from their old map."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from gpu_roads.backend.cpu import core_count
from gpu_roads.config import UpdateOptions
from gpu_roads.engine.settings import Settings
from gpu_roads.maps.alignment import ShiftField
from gpu_roads.maps.reading import RoadMap
from gpu_roads.maps.updating.additions import DOUBLE_M, Candidates
from gpu_roads.maps.updating.old_map import OldMap
from gpu_roads.maps.updating.ranking import Ranking, share_near
from gpu_roads.network.forming import duplicates, gaps
from gpu_roads.network.graph import Graph
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.sources.delivery import Source
from gpu_roads.workflows.update.extractions import Extraction

SHIPPED_NAME = "as it came"
# Another detector than the first must do so much better. Two models miss different roads and the trial has few, so
# their F1s differ by half the second number by chance.
_MARGIN, _MARGIN_OF_MODELS = 0.01, 0.08
_STEPS_PER_KM, _LEAST_LEARNED_KM = 40, 2.0
# Unmapped streets from this chance on are neither road nor ground to learn from.
_DOUBTFUL = 0.3
_SEAM_M, _DOUBLE_DEG = 15.0, 30.0

logger = logging.getLogger(__name__)


class Detector(NamedTuple):
    name: str
    model: Path | None  # None for that of the settings
    threshold_share: float

    @property
    def stem(self) -> str:
        return f"{self.name}-{self.threshold_share}".replace(" ", "-")

    def settings_for(self, scene: Scene, settings: Settings) -> Settings:
        """Short pieces stay, for they may hang on an old road."""
        options = settings.options.model_copy(
            update={"mosaic": False} | ({"model": str(self.model)} if self.model else {})
        )
        sections = settings.sections | {"network": {"min_network_m": 30.0} | settings.sections.get("network", {})}
        if self.threshold_share != 1:
            sections["learned"] = sections.get("learned", {}) | {"threshold_share": self.threshold_share}
        return Settings(options, sections, settings.file)


class Site(NamedTuple):
    """A scene, or the part of it that is tried on."""

    number: int
    source: Source
    scene: Scene
    settings: Settings


def candidates_of(parts: Sequence[Graph], old: OldMap) -> Candidates:
    """From what each scene shows beyond the map. A street that two of them show counts once."""
    graph = Graph.joined([one.marked(scene=np.full(len(one.xy), number)) for number, one in enumerate(parts)])
    if sum(map(bool, map(len, parts))) > 1:
        graph = duplicates.remove_duplicates(graph, DOUBLE_M, _DOUBLE_DEG, by="scene")
        ends = gaps.Ends.of(graph)
        seams = gaps.find_gaps(ends, _SEAM_M)
        seams = seams.where(np.not_equal(*graph.marks["scene"][ends.vertex[[seams.first, seams.second]]]))
        graph = gaps.close_gaps(graph, ends, seams, seams.distance)
    return Candidates.of(graph, old)


class Trial(NamedTuple):
    detector: Detector
    ranking: Ranking
    recall: float  # of the hidden roads
    added_m: float  # to the whole map
    against_hidden: Candidates


@dataclass(frozen=True, eq=False)
class Trials:
    """`hidden` is `old` with some of its roads hidden. `shifts` are those of the `sites`."""

    sites: Sequence[Site]
    shifts: Sequence[ShiftField]
    old: OldMap
    hidden: OldMap
    options: UpdateOptions
    folder: Path

    def of(self, detector: Detector) -> Trial:
        found = [extraction_of(site, detector, self.folder / "sample", self.old) for site in self.sites]
        real, trial = (
            candidates_of([one.unmapped(old, shift) for one, shift in zip(found, self.shifts, strict=True)], old)
            for old in (self.old, self.hidden)
        )
        ranking, wanted = Ranking.fitted(real, trial), self.old.graph(self.hidden.is_hidden & self.old.is_plain)
        added, again = (one.chosen(ranking(one), self.options.least_confidence) for one in (real, trial))
        recall = share_near(wanted, again) @ wanted.lengths / max(wanted.lengths.sum(), 1e-9)
        return Trial(detector, ranking, float(recall), float(added.lengths.sum()), trial)

    def best(self, trials: Sequence[Trial]) -> Trial:
        """By F1. Each finds as much of what the map lacks as it does of the hidden roads."""
        hidden_m = self.old.graph(self.hidden.is_hidden).lengths.sum()
        lacking_m = float(np.median([one.ranking.lacking for one in trials])) * hidden_m
        lacking_m = min(lacking_m, *(one.added_m / max(one.recall, 1e-9) for one in trials))  # were all of it right
        scores = np.array([2 * one.recall * lacking_m / (lacking_m + one.added_m + 1e-9) for one in trials])
        for one, score in zip(trials, scores, strict=True):
            logger.debug("%s: recall %.3f, %.0f m added, F1 %.3f", one.detector.stem, one.recall, one.added_m, score)
        margins = [_MARGIN if one.detector.name == trials[0].detector.name else _MARGIN_OF_MODELS for one in trials[1:]]
        return trials[int(np.argmax(scores - [0, *margins]))]

    def _labels(self, site: Site, shifts: ShiftField, doubtful: Graph) -> RoadMap:
        """In the scene's position. Paths and rails are left out, and so count as ground."""
        old, frame = self.hidden, self.old.frame
        lines = np.concatenate([old.ways.geometries[old.is_road], shapely.linestrings(doubtful.segments)])
        optional = np.concatenate([~old.is_plain[old.is_road], np.ones(len(doubtful), bool)])
        lines = shapely.transform(shapely.segmentize(lines, 100), lambda xy: xy + shifts.at(xy))
        return RoadMap(lines, {"optional": optional}, frame.crs, old.whole.name)

    def adapted(self, start: Path, first: Trial, progress: Any) -> dict[str, Path]:
        """The models that have learned from the map, by name; none if there is too little of it."""
        from gpu_roads.training.adaptation import adapt
        from gpu_roads.training.data.labels import Labelled
        from gpu_roads.training.data.pairs import Pair

        models = {name: self.folder / f"{name}.onnx" for name in ("tuned", "blended")}
        doubtful = first.against_hidden.chosen(first.ranking(first.against_hidden), _DOUBTFUL)
        scenes = [
            Labelled(Pair(Path(site.scene.name), None), site.scene, self._labels(site, shifts, doubtful))
            for site, shifts in zip(self.sites, self.shifts, strict=True)
            if shifts.fitted_share
        ]
        km = self.old.graph(self.hidden.is_hidden & self.old.is_plain).lengths.sum() / 200  # a fifth is hidden
        if km < _LEAST_LEARNED_KM:
            logger.info("%s: has too few roads on the scene to learn from", self.old.whole.name)
            return {}
        if not all(file.exists() for file in models.values()):
            given = self.sites[0].settings.options
            logger.info("learning from %s for up to %g minutes", self.old.whole.name, self.options.minutes)
            adapt(
                start, scenes, (models["tuned"], models["blended"]), steps=round(_STEPS_PER_KM * km),
                minutes=self.options.minutes, seed=given.seed, device=given.device, cores=given.workers or core_count(),
                on_step=lambda step, steps, _: progress and progress(step, steps),
            )  # fmt: skip
        return models


def extraction_of(site: Site, detector: Detector, prefix: Path, old: OldMap, progress: Any = None) -> Extraction:
    file = prefix.with_name(f"{prefix.name}-{site.number}-{detector.stem}.gpkg")
    return Extraction.made(site.source, detector.settings_for(site.scene, site.settings), file, old.frame, progress)


def within(site: Site, area: Any, crs: str | None) -> Site:
    """Only the part of a site in an area of the frame, whose CRS is `crs`."""
    aoi = json.dumps({"wkt": [area.wkt], "crs": crs, "columns": {}})
    settings = replace(site.settings, options=site.settings.options.model_copy(update={"aoi": aoi}))
    return site._replace(scene=settings.open(site.source), settings=settings)
