"""Each road's class, in OpenStreetMap's words, and the speed that goes with it.

Two perceptrons classify each place on a stroke. The first sees the shape alone, and the second also what the first
made of the roads around. A third step weighs that with the road's prominence, to tell main roads from streets. All
places of a course then get one class. The weights come from `python -m bench.traffic DATA --fit`.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from gpu_roads.backend.graphs import groups_of
from gpu_roads.network.chains import Chains
from gpu_roads.network.geometry import group_means, least_in_group
from gpu_roads.network.highways import (
    FAR_M,
    FIRST_LINK,
    MOTORWAY,
    PRIMARY,
    RESIDENTIAL,
    SECONDARY,
    SERVICE,
    TERTIARY,
)
from gpu_roads.network.lines import Flags, Floats, Indices
from gpu_roads.network.perceptron import Perceptron, logits_of, read_stages
from gpu_roads.network.traffic.courses import courses_of
from gpu_roads.network.traffic.prominence import NO_LOOKS, Looks, look_at, prominence
from gpu_roads.network.traffic.shape import Shape
from gpu_roads.network.traffic.strokes import STEP_M, Strokes

WEIGHTS = Path(__file__).with_name("classes.json")
# A link is a stroke up to this long that leaves a longer one in a fork. One of a lesser road is a slip lane.
_LINK_M, _SLIP_M = 800.0, 200.0
# A service road is a dead end up to this long, or a short road that is narrower than this.
_DRIVE_M, _LANE_M, _LANE_WIDTH_M = 60.0, 200.0, 4.5
_OWN_CLASS_M = 1500.0  # where a motorway goes on as another road, a shorter part has the class of the longer
_LEAST_MAIN_M = 400.0  # of main roads that hang together; an end at the border stands for half of that
_INNER_M = 35.0  # a shorter stroke between junctions is a part of one
# The perceptrons have seen no widths. So each metre over the first number, up to the second, adds to the logits:
# a lane is 3.5 m wide, and a street seldom has more than two.
_WIDE_M = (11.0, 21.0)
_LOGITS_PER_M = np.array([0.15, 0.3, 0.25, 0.15, 0.0], np.float32)[:, None]
# A motorway is a stretch of likely places, joined along strokes and at forks, with this many metres of confident ones.
# Less is enough where the border hides the rest. These are chosen by cross-validation on the map of Rotterdam.
_LIKELY, _CONFIDENT, _MOTORWAY_M, _CUT_MOTORWAY_M = 0.15, 0.75, 2500.0, 300.0
# Main roads are rare, so a place is taken as a lesser road only from a little over even odds.
_LESSER = 0.6
# A road is a main road by comparison: it is among this share of those in view, unless its logit reaches the first
# number. From the second, it is more than a tertiary road.
_MAIN_SHARE, _SURELY_MAIN, _SURELY_GREATER = 0.25, 2.0, 3.0
_CARRIAGEWAY_LOOK = 1.0  # in logits, above that of a usual road


def belief_of(perceptron: Perceptron, features: Floats, more_logits: Floats | float = 0.0) -> Floats:
    """The probabilities (classes, places) for features (features, places)."""
    logits = logits_of(perceptron, features) + more_logits
    odds = np.exp(logits - logits.max(axis=0))
    return np.asarray(odds / odds.sum(axis=0))


def second_features(shape: Shape, first: Perceptron) -> Floats:
    return np.concatenate([shape.features, shape.company(belief_of(first, shape.features)[: TERTIARY + 1])])


def _through_junctions(strokes: Strokes, of_road: Indices, roundabout: Indices) -> Indices:
    """The short strokes and rings of a junction have the class of the second greatest road that enters it."""
    graph, chains = strokes.graph, strokes.graph.chains
    is_inner = (chains.mean(strokes.chains.lengths[strokes.chains.of_edge]) < _INNER_M) & (
        graph.degree[chains.ends] > 2
    ).all(axis=1)
    is_inner[chains.of_edge[roundabout]] = True
    count, junction = groups_of(len(graph.xy), *chains.ends[is_inner].T)
    at, grade = junction[chains.ends[~is_inner]].ravel(), np.where(of_road < FIRST_LINK, of_road, of_road - FIRST_LINK)
    entering, second = grade[~is_inner].repeat(2).clip(PRIMARY, RESIDENTIAL), np.full(count, RESIDENTIAL)
    entering[least_in_group(at, entering)] = RESIDENTIAL
    np.minimum.at(second, at, entering)
    second = second[junction[chains.ends[:, 0]]]
    is_kept = ~is_inner | (grade == MOTORWAY) | ((grade < second) & (second < RESIDENTIAL))
    return np.where(is_kept, of_road, second)


@dataclass(frozen=True, eq=False)
class Classes:
    shape: Shape
    is_cut_off: Flags  # of each vertex: whether it is an end at the border of what is in view
    looks: Looks = NO_LOOKS

    @cached_property
    def _width(self) -> Floats:
        strokes = self.shape.strokes
        return strokes.mean_within(strokes.graph.width[strokes.edge_of_place][None], FAR_M)[0]

    @cached_property
    def belief(self) -> Floats:
        """The probabilities (classes, places), evened along each stroke so that it keeps its class at junctions."""
        first, second = read_stages(WEIGHTS)[:2]
        by_width = _LOGITS_PER_M * (self._width.clip(*_WIDE_M) - _WIDE_M[0])
        return self.shape.strokes.mean_within(belief_of(second, second_features(self.shape, first), by_width), FAR_M)

    @cached_property
    def motorway(self) -> Floats:
        """The probability of a motorway at each place; but 0 on a stretch that is too short to be one."""
        strokes, belief = self.shape.strokes, self.belief[MOTORWAY]
        place, is_likely = strokes.place_of_arm, belief >= _LIKELY
        along = np.flatnonzero(np.diff(strokes.stroke) == 0)
        tip, stem = self.shape.forks
        first, second = np.concatenate([along, place[tip]]), np.concatenate([along + 1, place[stem]])
        is_link = is_likely[first] & is_likely[second]
        count, stretch = groups_of(len(belief), first[is_link], second[is_link])
        confident_m = np.bincount(stretch, belief >= _CONFIDENT, count) * STEP_M
        ends = np.column_stack([strokes.first_place[:-1], strokes.first_place[1:] - 1])
        goes_on = np.bincount(stretch[ends[self.is_cut_off[strokes.chains.ends]]], minlength=count) > 0
        return belief * (confident_m >= np.where(goes_on, _CUT_MOTORWAY_M, _MOTORWAY_M))[stretch] * is_likely

    @cached_property
    def _look(self) -> Floats:
        return look_at(self.shape.strokes.stretches.mean(axis=0), self.looks)

    @cached_property
    def signs(self) -> Floats:
        """Of a main road, at each place. The shape tells more of two carriageways than of one."""
        strokes, chance = self.shape.strokes, (1 - self.belief[RESIDENTIAL]).clip(0.05, 0.98)
        by_shape, is_dual = np.log(chance / (1 - chance)), self.shape.far("dual")
        return np.vstack([by_shape, by_shape * is_dual, prominence(strokes, self.is_cut_off, self._look)])

    @cached_property
    def _course(self) -> Indices:
        return courses_of(self.shape)

    def over_courses(self, values: Floats) -> Floats:
        """The mean of `values` (columns, places) over each place's course."""
        course = self._course
        return np.array([group_means(course, one, len(course))[course] for one in values])

    @cached_property
    def _is_motorway(self) -> Flags:
        course, is_likely = self._course, self.motorway > 0
        likely, rest = (np.bincount(course, one)[course] * STEP_M for one in (is_likely, ~is_likely))
        return np.where(np.minimum(likely, rest) < _OWN_CLASS_M, likely > rest, is_likely)

    @cached_property
    def of_place(self) -> Indices:
        """Primary and secondary roads look alike, so they are first weighed together against the lesser ones."""
        belief = self.over_courses(self.belief)
        main = np.where(belief[MOTORWAY] + belief[PRIMARY] > belief[SECONDARY], PRIMARY, SECONDARY)
        (logit,) = self.over_courses(logits_of(read_stages(WEIGHTS)[2], self.signs))
        is_street = logit < np.clip(np.quantile(logit, 1 - _MAIN_SHARE), 0, _SURELY_MAIN)
        is_lesser = (belief[TERTIARY] + belief[RESIDENTIAL] > _LESSER) & (logit < _SURELY_GREATER)
        return np.select([self._is_motorway, is_street, is_lesser], [MOTORWAY, RESIDENTIAL, TERTIARY], main)

    @property
    def may_be_carriageway(self) -> Flags:
        """Two service roads side by side have the shape of a main road, but not its look."""
        least = _CARRIAGEWAY_LOOK if len(self.looks.xy) else -np.inf
        return (self.of_place < RESIDENTIAL) & (self.shape.strokes.mean_within(self._look[None], FAR_M)[0] >= least)

    def _is_link(self) -> Flags:
        strokes = self.shape.strokes
        lengths = strokes.chains.lengths
        tip, stem = (strokes.stroke[strokes.place_of_arm[arm]] for arm in self.shape.forks)
        leaves_longer = np.bincount(tip[lengths[stem] > lengths[tip]], minlength=len(lengths)) > 0
        longest = np.where(self.of_place == MOTORWAY, _LINK_M, _SLIP_M)
        return leaves_longer[strokes.stroke] & (lengths[strokes.stroke] <= longest) & (self.of_place < RESIDENTIAL)

    @cached_property
    def ramps(self) -> Indices:
        """The roads that fork from a motorway which goes on, whatever their own strokes look like."""
        strokes, (tip, stem) = self.shape.strokes, self.shape.forks
        is_ramp = (strokes.arms.onward[stem] >= 0) & (self.of_place[strokes.place_of_arm[stem]] == MOTORWAY)
        roads = Chains.of_end(strokes.arms.end[tip[is_ramp]])
        return roads[strokes.graph.chains.lengths[roads] <= _LINK_M]

    def _is_service(self) -> Flags:
        strokes = self.shape.strokes
        ends, length = strokes.chains.ends, strokes.chains.lengths[strokes.stroke]
        is_dead_end = ((strokes.graph.degree[ends] == 1) & ~self.is_cut_off[ends]).any(axis=1)[strokes.stroke]
        is_minor = (is_dead_end & (length <= _DRIVE_M)) | ((self._width < _LANE_WIDTH_M) & (length <= _LANE_M))
        return is_minor & (self.of_place == RESIDENTIAL)

    def of_edges(self, roundabout: Indices) -> Indices:
        """Each edge's place in `HIGHWAYS`; a road has that of its middle. `roundabout` lists the edges of rings."""
        strokes, chains = self.shape.strokes, self.shape.strokes.graph.chains
        code = np.where(self._is_service(), SERVICE, self.of_place + FIRST_LINK * self._is_link())
        middle = (chains.offsets[:-1] + chains.offsets[1:] - 2) // 2 - np.arange(len(chains))
        of_road = code[strokes.place_of_edge[chains.steps[middle]]]
        of_road[self.ramps] = FIRST_LINK + MOTORWAY
        of_road = _through_junctions(strokes, of_road, roundabout)
        is_main = ~np.isin(of_road, (RESIDENTIAL, SERVICE))
        count, group = groups_of(len(self.is_cut_off), *chains.ends[is_main].T)
        seen = chains.lengths + _LEAST_MAIN_M / 2 * self.is_cut_off[chains.ends].sum(axis=1)
        is_scrap = np.bincount(group[chains.ends[:, 0]], seen * is_main, count) < _LEAST_MAIN_M
        return np.where(is_main & is_scrap[group[chains.ends[:, 0]]], RESIDENTIAL, of_road)[chains.of_edge]
