"""All measures of a comparison, as sums that pool over scenes, and as the figures that follow from them."""

import math
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpu_roads.evaluation import routing
from gpu_roads.evaluation.pixels import accuracy_and_kappa
from gpu_roads.maps.comparison import Comparison
from gpu_roads.maps.matching import capsule_intervals, nearest_places, offsets_at, parallel_intervals
from gpu_roads.maps.stretches import cut
from gpu_roads.network.geometry import norm, point_along
from gpu_roads.network.graph import Graph

SEGMENT_ANGLE = 30.0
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

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def rows(self) -> list[tuple[str, str]]:
        """Names and values for people."""
        return [
            (name, form.format(self[key]))
            for key, name, form in _ROWS
            if self[key] is not None and (key != "scenes" or self.scenes > 1)
        ]


_ROWS = (
    ("completeness", "Completeness", "{:.3f}"),
    ("correctness", "Correctness", "{:.3f}"),
    ("quality", "Quality", "{:.3f}"),
    ("rmse_m", "RMSE", "{:.2f} m"),
    ("redundancy", "Redundancy", "{:.3f}"),
    ("gaps_per_km", "Gaps per km", "{:.2f}"),
    ("apls", "APLS", "{:.3f}"),
    ("apls_time", "APLS by travel time", "{:.3f}"),
    ("topo", "TOPO", "{:.3f}"),
    ("topo_precision", "TOPO precision", "{:.3f}"),
    ("topo_recall", "TOPO recall", "{:.3f}"),
    ("segment_completeness", "Segment completeness", "{:.3f}"),
    ("segment_completeness_by_length", "Segment completeness by length", "{:.3f}"),
    ("segment_correctness", "Segment correctness", "{:.3f}"),
    ("segment_correctness_by_length", "Segment correctness by length", "{:.3f}"),
    ("segment_rmse_m", "Segment RMSE", "{:.2f} m"),
    ("overall_accuracy", "Pixel accuracy", "{:.4f}"),
    ("kappa", "Pixel kappa", "{:.3f}"),
    ("roads_km", "Roads", "{:.2f} km"),
    ("reference_km", "Reference", "{:.2f} km"),
    ("buffer_m", "Buffer", "{:g} m"),
    ("scenes", "Scenes", "{}"),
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


def _graphs(comparison: Comparison) -> tuple[Graph, Graph]:
    return comparison.roads.graph(comparison.area), comparison.reference.graph(comparison.area)


def _matched(own: Graph, other: Graph, buffer: float) -> tuple[Graph, Graph]:
    """The parts of `own` within `buffer` of `other`, and the rest."""
    pieces, is_matched = cut(own, capsule_intervals(own, other, buffer))
    return pieces.keep(is_matched), pieces.keep(~is_matched)


def _main_sums(roads: Graph, reference: Graph, matched: tuple[Graph, Graph], seed: int) -> dict[str, float]:
    sums: dict[str, float] = {"scenes": 1}
    for name, own, part in zip(("roads", "reference"), (roads, reference), matched, strict=True):
        sums |= {name: own.lengths.sum(), f"{name} matched": part.lengths.sum()}
    if len(reference):
        onto_roads, onto_reference = routing.apls(roads, reference, seed)
        sums |= {"routed": 1, "onto roads": onto_roads, "onto reference": onto_reference}
        sums["apls"] = routing.harmonic_mean(onto_roads, onto_reference)
    return sums


def brief_tally(comparison: Comparison, buffer: float, seed: int) -> dict[str, float]:
    """The sums for completeness, correctness, quality and APLS alone."""
    roads, reference = _graphs(comparison)
    matched = _matched(roads, reference, buffer)[0], _matched(reference, roads, buffer)[0]
    return _main_sums(roads, reference, matched, seed)


def tally(comparison: Comparison, buffer: float, seed: int) -> dict[str, float]:
    """The sums for all measures. Those of several scenes can be added up."""
    roads, reference = _graphs(comparison)
    right, (found, missed) = _matched(roads, reference, buffer)[0], _matched(reference, roads, buffer)
    sums = _main_sums(roads, reference, (right, found), seed) | {"gaps": len(np.unique(missed.component))}
    for name, own, other in (("roads", roads, reference), ("reference", reference, roads)):
        intervals = parallel_intervals(own, other, buffer, SEGMENT_ANGLE)
        share = intervals.share(len(own))
        sums |= {
            f"{name} segments": len(own),
            f"{name} shares": share.sum(),
            f"{name} shared": float(share @ own.lengths),
        }
        if own is roads and sums["roads matched"] > 0:
            sums["squares"] = sums["roads matched"] * _mean_square_distance(right, reference, buffer)
            low, high = (offsets_at(own, other, intervals, end) for end in (intervals.low, intervals.high))
            offsets = (low + high) / 2
            sums |= {"segment squares": float(offsets @ offsets), "segment pairs": len(offsets)}
    if len(reference):
        sums |= dict(zip(("markers", "marbles", "holes"), routing.topo(roads, reference, buffer, seed), strict=True))
        sums |= _by_travel_time(comparison, roads, reference, seed)
    return sums


def _by_travel_time(comparison: Comparison, roads: Graph, reference: Graph, seed: int) -> dict[str, float]:
    """APLS with times for lengths, if both sides have speeds."""
    if any(len(side) and side.speed_kph is None for side in (comparison.roads, comparison.reference)):
        return {}
    return {"timed": 1, "apls by time": routing.harmonic_mean(*routing.apls(roads, reference, seed, by_time=True))}


def figures(sums: Counter[str], buffer: float) -> Evaluation:
    """Lengths are pooled; APLS is the mean over the scenes that have roads."""

    def ratio(part: str, whole: str) -> float:
        return float(sums[part] / sums[whole]) if sums[whole] else 0.0

    completeness, correctness = (
        min(ratio("reference matched", "reference"), 1.0),
        min(ratio("roads matched", "roads"), 1.0),
    )
    both, precision, recall = completeness * correctness, ratio("markers", "marbles"), ratio("markers", "holes")
    accuracy, kappa = accuracy_and_kappa(sums)
    return Evaluation(
        completeness=completeness,
        correctness=correctness,
        quality=both / (completeness + correctness - both) if both else 0.0,
        rmse_m=math.sqrt(ratio("squares", "roads matched")) if sums["roads matched"] else None,
        redundancy=1 - ratio("reference matched", "roads matched") if sums["roads matched"] else None,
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
    )
