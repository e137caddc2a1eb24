"""What the network's shape says of each place on a stroke, within a bounded reach."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_roads.network.geometry import cross, degrees_between, dot, near_pairs
from gpu_roads.network.highways import FAR_M
from gpu_roads.network.lines import Floats, Indices
from gpu_roads.network.traffic.strokes import STEP_M, Strokes

NEAR_M = 125.0
# Another road runs alongside if it lies within this distance and angle. The other carriageway is nearer than the first.
_DUAL_M, _ALONGSIDE_M, _ALONGSIDE_DEG = 26.0, 45.0, 15.0
# Carriageways lie at most this far apart. A frontage road or a cycle path is narrower or fainter than its road.
_MEDIAN_M, _ALIKE_WIDTH, _ALIKE_CONFIDENCE = 30.0, 0.7, 0.12
# A ramp leaves at under this angle. A side road is a major one if its stroke is at least this long.
_FORK_DEG, _MAJOR_M = 30.0, 400.0
# Turns of more degrees between two places count as this many. Under the second number, a road is straight.
_SHARP_DEG, _STRAIGHT_DEG = 30.0, 3.0
MEASURES = (
    "turn", "straight", "dual", "alongside", "between", "side road", "major side road", "crossing", "fork",
    "dead end", "ends on a road", "ends in a fork", "short road",
)  # fmt: skip
# Those that count events along the road, where the others are shares of its length.
_EVENTS = slice(MEASURES.index("side road"), MEASURES.index("short road"))


@dataclass(frozen=True, eq=False)
class Shape:
    strokes: Strokes

    @cached_property
    def alongside(self) -> tuple[Indices, Indices, Floats]:
        """Pairs of places that run side by side, each in both orders, and how far left the second lies."""
        strokes = self.strokes
        xy, heading = strokes.stretches.mean(axis=0), strokes.heading
        first, second = near_pairs(xy, float(np.hypot(_ALONGSIDE_M, STEP_M / 2)))
        link, own = xy.take(second, axis=0) - xy.take(first, axis=0), heading.take(first, axis=0)
        alike = dot(own, heading.take(second, axis=0))
        aside = cross(own, link)
        wanted = (np.abs(alike) > np.cos(np.radians(_ALONGSIDE_DEG))) & (np.abs(dot(own, link)) < 0.6 * STEP_M)
        first, second, aside, alike = (one[wanted & (np.abs(aside) > 3)] for one in (first, second, aside, alike))
        return (
            np.concatenate([first, second]),
            np.concatenate([second, first]),
            np.concatenate([aside, -aside * np.sign(alike)]),
        )

    @cached_property
    def carriageways(self) -> tuple[Indices, Indices, Floats]:
        """Those of `alongside` that are near and alike enough to be the two halves of a road."""
        strokes, graph, (own, other, aside) = self.strokes, self.strokes.graph, self.alongside
        width, confidence = strokes.mean_within(strokes.at_places(graph.width, graph.confidence), NEAR_M)
        wanted = (np.abs(aside) <= _MEDIAN_M) & (np.abs(confidence[own] - confidence[other]) <= _ALIKE_CONFIDENCE)
        wanted &= np.minimum(width[own], width[other]) >= _ALIKE_WIDTH * np.maximum(width[own], width[other])
        return own[wanted], other[wanted], aside[wanted]

    @cached_property
    def meetings(self) -> tuple[Indices, Indices, Floats]:
        """Pairs of arms of different strokes at one junction, each in both orders, and the angle between them."""
        arms = self.strokes.arms
        own, other = np.concatenate(arms.pairs), np.concatenate(arms.pairs[::-1])
        differ = arms.onward[own] != other
        own, other = own[differ], other[differ]
        return own, other, degrees_between(arms.heading[own], arms.heading[other])

    @cached_property
    def forks(self) -> tuple[Indices, Indices]:
        """The arms at which a stroke ends in a fork, and the arms beside them."""
        own, other, angle = self.meetings
        is_fork = (self.strokes.arms.onward[own] < 0) & (angle < _FORK_DEG)
        return own[is_fork], other[is_fork]

    @cached_property
    def measures(self) -> Floats:
        """The values (MEASURES, places)."""
        strokes, count = self.strokes, len(self.strokes.stroke)
        graph, arms, place = strokes.graph, strokes.arms, strokes.place_of_arm

        def at(places: Indices, weight: float = 1.0) -> Floats:
            return np.bincount(places, minlength=count) * weight

        turn = np.zeros(count)
        turn[1:] = degrees_between(strokes.heading[:-1], strokes.heading[1:]) * (np.diff(strokes.stroke) == 0)
        beside, _, aside = self.alongside
        own, other, _ = self.meetings
        is_fork = np.bincount(self.forks[0], minlength=len(arms.end)) > 0
        passes, other_passes = arms.onward[own] >= 0, arms.onward[other] >= 0
        is_side = passes & ~other_passes & ~is_fork[other]
        is_major = strokes.chains.lengths[strokes.stroke[place[other]]] >= _MAJOR_M
        is_loose = graph.degree[strokes.chains.ends] == 1
        ends = np.column_stack([strokes.first_place[:-1], strokes.first_place[1:] - 1])
        # A stroke that passes has two arms at the junction, so each meeting counts a half or a quarter.
        values = {
            "turn": np.minimum(turn / _SHARP_DEG, 1),
            "straight": turn < _STRAIGHT_DEG,
            "dual": at(beside[np.abs(aside) < _DUAL_M]) > 0,
            "alongside": at(beside) > 0,
            "between": (at(beside[aside > 0]) > 0) & (at(beside[aside < 0]) > 0),
            "side road": at(place[own[is_side]], 1 / 2),
            "major side road": at(place[own[is_side & is_major]], 1 / 2),
            "crossing": at(place[own[passes & other_passes]], 1 / 4),
            "fork": at(place[own[passes & is_fork[other]]], 1 / 2),
            "dead end": at(ends[is_loose]),
            "ends on a road": at(place[(arms.onward < 0) & ~is_fork]),
            "ends in a fork": at(place[is_fork]),
            "short road": graph.chains.lengths[graph.chains.of_edge[strokes.edge_of_place]] < NEAR_M,
        }
        return np.array([values[name] for name in MEASURES], np.float32)

    @cached_property
    def features(self) -> Floats:
        """The measures' means near and far, and how much of the stroke lies within reach: (features, places)."""
        parts: list[Floats] = []
        for reach in (NEAR_M, FAR_M):
            means = self.strokes.mean_within(self.measures, reach)
            means[_EVENTS] = np.sqrt(np.maximum(means[_EVENTS], 0))  # the first of them says most
            first, past = self.strokes.window(reach)
            parts += [means, np.sqrt((past - first) * STEP_M / (2 * reach))[None]]
        return np.concatenate(parts, dtype=np.float32)

    def here(self, name: str) -> Floats:
        """A measure at each place."""
        return self.measures[MEASURES.index(name)]

    def near(self, name: str) -> Floats:
        """A measure's feature over the near reach."""
        return self.features[MEASURES.index(name)]

    def far(self, name: str) -> Floats:
        """A measure's feature over the far reach."""
        return self.features[len(MEASURES) + 1 + MEASURES.index(name)]

    def company(self, belief: Floats) -> Floats:
        """The beliefs (classes, places) about each place's own stroke, those alongside, and those that it meets."""
        place, (beside, other, _), (own, met, _) = self.strokes.place_of_arm, self.alongside, self.meetings
        tip, stem = self.forks
        found = [belief]
        for places, others in (
            (beside, other),
            (place[own], place[met]),
            (place[np.concatenate([tip, stem])], place[np.concatenate([stem, tip])]),
        ):
            found.append(np.zeros_like(belief))
            for best, row in zip(found[-1], belief, strict=True):
                np.maximum.at(best, places, row[others])
        found_all = np.concatenate(found)
        return np.sqrt(
            np.maximum(np.concatenate([self.strokes.mean_within(found_all, reach) for reach in (NEAR_M, FAR_M)]), 0)
        )
