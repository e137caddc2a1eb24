"""Strokes: roads as a driver follows them, straight on through junctions. They are described at regular places."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_roads.network.chains import Chains, other_half, pair_at_plain_vertices
from gpu_roads.network.forming.junctions import sibling_ends
from gpu_roads.network.geometry import degrees_between, mutual_best, ranks_within, unit
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices

STEP_M = 25.0
# An arm's direction is taken between these distances from its junction, for it is bent nearer in.
_ARM_FROM_M, _ARM_TO_M = 8.0, 35.0
_MAX_TURN_DEG = 35.0


@dataclass(frozen=True, eq=False)
class Arms:
    """The ends of roads at junctions."""

    end: Indices  # as `Chains` numbers them
    vertex: Indices
    half: Indices  # the half edge by which the arm leaves the junction
    heading: Floats  # away from the junction
    onward: Indices  # the arm by which its stroke goes on, or -1
    pairs: tuple[Indices, Indices]  # of arms at one junction

    @classmethod
    def of(cls, graph: Graph) -> "Arms":
        chains = graph.chains
        end = chains.ends_where(graph.degree > 2)
        vertex, length = chains.vertex_at(end), chains.lengths[Chains.of_end(end)]
        near = chains.points_from_ends(end, np.minimum(_ARM_FROM_M, length / 4))
        heading = unit(chains.points_from_ends(end, _ARM_TO_M) - near)
        edge = chains.edge_at(end)
        first, second = pairs = sibling_ends(vertex)
        turn, onward = degrees_between(heading[first], -heading[second]), np.full(len(end), -1)
        for _ in range(3):
            is_free = (turn <= _MAX_TURN_DEG) & (onward[first] < 0) & (onward[second] < 0)
            first, second, turn = first[is_free], second[is_free], turn[is_free]
            best = mutual_best(first, second, turn)
            onward[first[best]], onward[second[best]] = second[best], first[best]
        return cls(end, vertex, 2 * edge + (graph.edges[edge, 1] == vertex), heading, onward, pairs)


@dataclass(frozen=True, eq=False)
class Strokes:
    """The strokes of a graph, and places about `STEP_M` apart along them, in order."""

    graph: Graph
    arms: Arms
    chains: Chains
    first_place: Indices  # of each stroke, and then the number of places

    @classmethod
    def of(cls, graph: Graph) -> "Strokes":
        arms, partner = Arms.of(graph), pair_at_plain_vertices(graph.edges, graph.degree == 2)
        goes_on = arms.onward >= 0
        partner[arms.half[goes_on]] = arms.half[arms.onward[goes_on]]
        chains = graph.chained(partner)
        counts = np.maximum(np.round(chains.lengths / STEP_M), 1).astype(np.int64)
        return cls(graph, arms, chains, np.concatenate([[0], np.cumsum(counts)]))

    @cached_property
    def stroke(self) -> Indices:
        """The stroke of each place."""
        return np.repeat(np.arange(len(self.chains)), np.diff(self.first_place))

    @cached_property
    def _spacing(self) -> Floats:
        return self.chains.lengths / np.diff(self.first_place)

    @cached_property
    def along(self) -> Floats:
        """Each place's distance from the start of its stroke."""
        return (ranks_within(np.diff(self.first_place)) + 0.5) * self._spacing[self.stroke]

    @cached_property
    def stretches(self) -> Floats:
        """The start and the end (2, places, 2) of the stretch that each place stands for."""
        start, half = Chains.first_end(self.stroke), self._spacing[self.stroke] / 2
        return np.stack([self.chains.points_from_ends(start, self.along + side * half) for side in (-1, 1)])

    @cached_property
    def heading(self) -> Floats:
        return unit(self.stretches[1] - self.stretches[0])

    @cached_property
    def _along_at_halves(self) -> Floats:
        """For each half edge, how far along its stroke the vertex lies that it leaves."""
        chains, along = self.chains, np.empty(self.graph.edges.size)
        start = np.arange(len(chains.steps)) + chains.of_edge[chains.steps]
        entered = 2 * chains.steps + (self.graph.edges[chains.steps, 0] != chains.vertices[start])
        along[entered] = chains.stations[start] - chains.stations[chains.offsets[chains.of_edge[chains.steps]]]
        along[other_half(entered)] = along[entered] + self.graph.lengths[chains.steps]
        return along

    @cached_property
    def runs_with(self) -> Flags:
        """Whether each edge is drawn as its stroke runs."""
        return np.asarray(np.less_equal(*self._along_at_halves.reshape(-1, 2).T))

    def at_places(self, *per_edge: Floats) -> Floats:
        return np.stack([values[self.edge_of_place] for values in per_edge])

    def _place(self, stroke: Indices, along: Floats) -> Indices:
        place = self.first_place[stroke] + (along / np.maximum(self._spacing[stroke], 1e-9)).astype(np.int64)
        return np.minimum(place, self.first_place[stroke + 1] - 1)

    @cached_property
    def place_of_arm(self) -> Indices:
        half = self.arms.half
        return self._place(self.chains.of_edge[half // 2], self._along_at_halves[half])

    @cached_property
    def place_of_edge(self) -> Indices:
        return self._place(self.chains.of_edge, self._along_at_halves.reshape(-1, 2).mean(axis=1))

    @cached_property
    def edge_of_place(self) -> Indices:
        chains = self.chains
        station = chains.stations[chains.offsets[self.stroke]] + self.along
        before = np.minimum(np.searchsorted(chains.stations, station, "right"), chains.offsets[self.stroke + 1] - 1) - 1
        return chains.steps[before - self.stroke]

    def window(self, reach: float) -> tuple[Indices, Indices]:
        """For each place, the first place of its stroke within `reach`, and the one after the last."""
        place, steps = np.arange(len(self.stroke)), round(reach / STEP_M)
        first, past = self.first_place[self.stroke], self.first_place[self.stroke + 1]
        return np.maximum(place - steps, first), np.minimum(place + steps + 1, past)

    def mean_within(self, values: Floats, reach: float) -> Floats:
        """The mean of `values` (columns, places) along each place's stroke, within `reach`."""
        first, past = self.window(reach)
        sums = np.zeros((len(values), len(first) + 1))
        np.cumsum(values, axis=1, out=sums[:, 1:])
        return np.asarray((sums.take(past, axis=1) - sums.take(first, axis=1)) / (past - first), np.float32)
