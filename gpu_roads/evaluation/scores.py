"""All measures of a comparison, as sums that pool over scenes, and as the figures that follow from them."""

import math
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpu_roads.evaluation import routing
from gpu_roads.evaluation.pixels import accuracy_and_kappa
from gpu_roads.maps.classes import ROAD_SPEEDS_KPH
from gpu_roads.maps.comparison import Comparison
from gpu_roads.maps.matching import capsule_intervals, nearest_places, offsets_at, parallel_intervals
from gpu_roads.maps.reading import RoadMap
from gpu_roads.maps.stretches import cut
from gpu_roads.network.geometry import norm, point_along
from gpu_roads.network.graph import SOURCE_ID, Graph

SEGMENT_ANGLE = 30.0
_NO_CLASS = "no class"
_RMSE_STEP_M, _RMSE_POINTS = 1.0, 100_000


@dataclass(frozen=True)
class Evaluation:
    """The measures of one comparison, as `evaluate` returns them.

    They are shares from 0 to 1, unless a name ends in a unit. A measure is None where it has nothing to go by.
    docs/evaluation.md defines each.

    Example:
        >>> scores = gpu_roads.evaluate("roads.gpkg", "reference.gpkg")
        >>> scores.quality, scores["apls"]
    """

    completeness: float
    correctness: float
    quality: float
    rmse_m: float | None
    redundancy: float | None
    gaps_per_km: float
    segment_completeness: float
    segment_correctness: float
    segment_completeness_by_length: float
    segment_correctness_by_length: float
    segment_rmse_m: float | None
    apls: float
    apls_reference_onto_roads: float
    apls_roads_onto_reference: float
    topo_precision: float
    topo_recall: float
    topo: float
    overall_accuracy: float | None
    kappa: float | None
    roads_km: float
    reference_km: float
    buffer_m: float
    scenes: int
    apls_time: float | None = None
    # For each class of either side: `reference_km` and its `completeness`, and `roads_km` and its `correctness`.
    by_class: dict[str, dict[str, float | None]] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def rows(self) -> list[tuple[str, str, str]]:
        """Names, values and meanings, for people."""
        return [
            (name, form.format(getattr(self, key)), meaning)
            for key, name, form, meaning in _ROWS
            if getattr(self, key) is not None and (key != "scenes" or self.scenes > 1)
        ]

    def class_rows(self) -> list[tuple[str, ...]]:
        """A table under its header, or nothing."""
        rows = [
            (
                name,
                *(
                    "" if value is None else form.format(value)
                    for value, form in zip(own.values(), _CLASS_FORMS, strict=True)
                ),
            )
            for name, own in self.by_class.items()
        ]
        return [("Class", "Reference", "Completeness", "Roads", "Correctness"), *rows] if rows else []


_SHARE, _METRES, _KM = "{:.3f}", "{:.2f} m", "{:.2f} km"
_CLASS_FORMS = (_KM, _SHARE, _KM, _SHARE)
_ROWS = (
    ("completeness", "Completeness", _SHARE, "The share of the reference's length that was found."),
    ("correctness", "Correctness", _SHARE, "The share of the result's length that is in the reference."),
    ("quality", "Quality", _SHARE, "Both in one: it falls with missed road and with false road."),
    ("rmse_m", "RMSE", _METRES, "How far the matched roads lie from the reference."),
    ("redundancy", "Redundancy", _SHARE, "Over 0 where a road was found twice, or winds more than it should."),
    ("gaps_per_km", "Gaps per km", "{:.2f}", "Missed stretches in a kilometre of the reference."),
    ("apls", "APLS", _SHARE, "How alike the shortest routes are. One small gap can cost much."),
    ("apls_time", "APLS by travel time", _SHARE, "The same for the quickest routes."),
    ("topo", "TOPO", _SHARE, "How alike the roads are that a drive of 300 m can reach."),
    ("topo_precision", "TOPO precision", _SHARE, "Of what the result reaches, the share that the reference does too."),
    ("topo_recall", "TOPO recall", _SHARE, "Of what the reference reaches, the share that the result does too."),
    (
        "segment_completeness",
        "Segment completeness",
        _SHARE,
        "The mean share of a reference segment with a parallel match.",
    ),
    ("segment_completeness_by_length", "Segment completeness by length", _SHARE, "The same, weighted by length."),
    ("segment_correctness", "Segment correctness", _SHARE, "The mean share of a found segment with a parallel match."),
    ("segment_correctness_by_length", "Segment correctness by length", _SHARE, "The same, weighted by length."),
    ("segment_rmse_m", "Segment RMSE", _METRES, "How far apart matched segments lie."),
    ("overall_accuracy", "Pixel accuracy", "{:.4f}", "The share of the pixels on which both masks agree."),
    ("kappa", "Pixel kappa", _SHARE, "That agreement beyond chance."),
    ("roads_km", "Roads", _KM, "The result's length on the ground compared."),
    ("reference_km", "Reference", _KM, "The reference's length there, without optional roads."),
    ("buffer_m", "Buffer", "{:g} m", "Lines this near each other match."),
    ("scenes", "Scenes", "{}", "Lengths are pooled over them, and APLS is their mean."),
)


def _mean_square_distance(matched: Graph, reference: Graph, buffer: float) -> float:
    """From evenly spaced points of `matched`."""
    ends = np.cumsum(matched.lengths)
    count = int(np.clip(ends[-1] / _RMSE_STEP_M, 1, _RMSE_POINTS))
    stations = (np.arange(count) + 0.5) * ends[-1] / count
    edge = np.searchsorted(ends, stations)
    points = point_along(matched.segments[edge], 1 - (ends[edge] - stations) / matched.lengths[edge])
    point, near, fraction = nearest_places(reference, points, buffer + 0.01)
    return float(np.mean(norm(points[point] - point_along(reference.segments[near], fraction)) ** 2))


class _Graphs(NamedTuple):
    """A road need be found only if it is `required`, and is right wherever it is `allowed`."""

    roads: Graph
    required: Graph
    allowed: Graph

    @classmethod
    def of(cls, comparison: Comparison) -> "_Graphs":
        reference, area = comparison.reference, comparison.area
        allowed, is_optional = reference.graph(area), reference.is_optional
        required = reference.where(~is_optional).graph(area) if is_optional.any() else allowed
        return cls(comparison.roads.graph(area), required, allowed)


def _matched(own: Graph, other: Graph, buffer: float) -> tuple[Graph, Graph]:
    """The parts of `own` within `buffer` of `other`, and the rest."""
    pieces, is_matched = cut(own, capsule_intervals(own, other, buffer))
    return pieces.keep(is_matched), pieces.keep(~is_matched)


def _main_sums(graphs: _Graphs, right: Graph, found: Graph, seed: int) -> dict[str, float]:
    sums: dict[str, float] = {"scenes": 1}
    for name, own, part in (("roads", graphs.roads, right), ("reference", graphs.required, found)):
        sums |= {name: own.lengths.sum(), f"{name} matched": part.lengths.sum()}
    if len(graphs.required):
        onto_roads, onto_reference = routing.apls(*graphs, seed)
        sums |= {"routed": 1, "onto roads": onto_roads, "onto reference": onto_reference}
        sums["apls"] = routing.harmonic_mean(onto_roads, onto_reference)
    return sums


def brief_tally(comparison: Comparison, buffer: float, seed: int) -> dict[str, float]:
    """The sums for completeness, correctness, quality and APLS alone."""
    roads, required, allowed = graphs = _Graphs.of(comparison)
    return _main_sums(graphs, _matched(roads, allowed, buffer)[0], _matched(required, roads, buffer)[0], seed)


def _by_class(name: str, side: RoadMap, whole: Graph, matched: Graph) -> dict[str, float]:
    if not any(side.tags.classes):
        return {}
    names, code = np.unique([one.removesuffix("_link") or _NO_CLASS for one in side.tags.classes], return_inverse=True)
    return {
        f"{key}:{one}": metres
        for key, graph in ((name, whole), (f"{name} matched", matched))
        for one, metres in zip(names, np.bincount(code[graph.attributes[SOURCE_ID]], graph.lengths), strict=False)
    }


def tally(comparison: Comparison, buffer: float, seed: int) -> dict[str, float]:
    """The sums for all measures. Those of several scenes can be added up."""
    roads, required, allowed = graphs = _Graphs.of(comparison)
    right, (found, missed) = _matched(roads, allowed, buffer)[0], _matched(required, roads, buffer)
    all_found = found if required is allowed else _matched(allowed, roads, buffer)[0]
    sums = _main_sums(graphs, right, found, seed) | {"gaps": len(np.unique(missed.component))}
    sums |= _by_class("roads", comparison.roads, roads, right) | {"allowed matched": all_found.lengths.sum()}
    sums |= _by_class("reference", comparison.reference, allowed, all_found)
    for name, own, other in (("roads", roads, allowed), ("reference", required, roads)):
        intervals = parallel_intervals(own, other, buffer, SEGMENT_ANGLE)
        share = intervals.share(len(own))
        sums |= {
            f"{name} segments": len(own),
            f"{name} shares": share.sum(),
            f"{name} shared": float(share @ own.lengths),
        }
        if own is roads and sums["roads matched"] > 0:
            sums["squares"] = sums["roads matched"] * _mean_square_distance(right, allowed, buffer)
            low, high = (offsets_at(own, other, intervals, end) for end in (intervals.low, intervals.high))
            offsets = (low + high) / 2
            sums |= {"segment squares": float(offsets @ offsets), "segment pairs": len(offsets)}
    if len(required):
        markers, marbles, holes = routing.topo(roads, required, buffer, seed)
        sums |= {"holes": holes, "holes matched": markers}
        markers, marbles = (markers, marbles) if required is allowed else routing.topo(roads, allowed, buffer, seed)[:2]
        sums |= {"marbles": marbles, "marbles matched": markers}
        if (
            all(side.speed_kph is not None for side in (comparison.roads, comparison.reference) if len(side))
            and "speed_kph" in required.attributes
        ):
            sums |= {"timed": 1, "apls by time": routing.harmonic_mean(*routing.apls(*graphs, seed, by_time=True))}
    return sums


def _class_figures(sums: Counter[str]) -> dict[str, dict[str, float | None]]:
    """The greater roads come first."""
    names = {key.partition(":")[2] for key, metres in sums.items() if ":" in key and metres > 0}
    return {
        name: {
            key: value if sums[f"{side}:{name}"] else None
            for side, share in (("reference", "completeness"), ("roads", "correctness"))
            for key, value in (
                (f"{side}_km", float(sums[f"{side}:{name}"]) / 1000),
                (share, min(float(sums[f"{side} matched:{name}"] / (sums[f"{side}:{name}"] or 1)), 1.0)),
            )
        }
        for name in sorted(names, key=lambda name: (-ROAD_SPEEDS_KPH.get(name, 0), name))
    }


def figures(sums: Counter[str], buffer: float) -> Evaluation:
    """Lengths are pooled; APLS is the mean over the scenes that have roads."""

    def ratio(part: str, whole: str) -> float:
        return float(sums[part] / sums[whole]) if sums[whole] else 0.0

    completeness, correctness = (
        min(ratio("reference matched", "reference"), 1.0),
        min(ratio("roads matched", "roads"), 1.0),
    )
    both = completeness * correctness
    precision, recall = ratio("marbles matched", "marbles"), ratio("holes matched", "holes")
    accuracy, kappa = accuracy_and_kappa(sums)
    return Evaluation(
        completeness=completeness,
        correctness=correctness,
        quality=both / (completeness + correctness - both) if both else 0.0,
        rmse_m=math.sqrt(ratio("squares", "roads matched")) if sums["roads matched"] else None,
        redundancy=1 - ratio("allowed matched", "roads matched") if sums["roads matched"] else None,
        gaps_per_km=1000 * ratio("gaps", "reference"),
        segment_completeness=ratio("reference shares", "reference segments"),
        segment_correctness=ratio("roads shares", "roads segments"),
        segment_completeness_by_length=ratio("reference shared", "reference"),
        segment_correctness_by_length=ratio("roads shared", "roads"),
        segment_rmse_m=math.sqrt(ratio("segment squares", "segment pairs")) if sums["segment pairs"] else None,
        apls=ratio("apls", "routed"),
        apls_reference_onto_roads=ratio("onto roads", "routed"),
        apls_roads_onto_reference=ratio("onto reference", "routed"),
        topo_precision=precision,
        topo_recall=recall,
        topo=routing.harmonic_mean(precision, recall),
        overall_accuracy=accuracy,
        kappa=kappa,
        roads_km=float(sums["roads"]) / 1000,
        reference_km=float(sums["reference"]) / 1000,
        buffer_m=buffer,
        scenes=int(sums["scenes"]),
        apls_time=ratio("apls by time", "timed") if sums["timed"] == sums["routed"] > 0 else None,
        by_class=_class_figures(sums),
    )
