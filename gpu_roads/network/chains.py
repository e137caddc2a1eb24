"""Edges put in order as polylines (Zhang 2006, section 5.4).

Half edge `2 * e + side` leaves the vertex `edges[e, side]`. Its partner, if any, is the half
edge at the same vertex by which the polyline goes on.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_roads.backend.graphs import corners, walk_chains
from gpu_roads.backend.graphs import pair_at_plain_vertices as pair_at_plain_vertices
from gpu_roads.network.geometry import as_complex, as_pairs, degrees_between, group_means, unit
from gpu_roads.network.lines import Flags, Floats, Indices, line_numbers, step_starts


def edge_of(half: Indices) -> Indices:
    return half >> 1


def other_half(half: Indices) -> Indices:
    """The same edge, as it leaves its other vertex."""
    return half ^ 1


@dataclass(frozen=True, eq=False)
class Chains:
    """Chain i passes the places `offsets[i]:offsets[i + 1]` of `vertices` and `xy`; a ring ends where it starts."""

    vertices: Indices
    offsets: Indices
    steps: Indices  # all edges, in the order of the chains
    of_edge: Indices
    xy: Floats
    edge_lengths: Floats

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @classmethod
    def of(cls, xy: Floats, edges: Indices, lengths: Floats, partner: Indices) -> "Chains":
        """Walk the `edges` (n, 2) between the vertices `xy`, going on from each half edge by its `partner`."""
        vertices, offsets, steps, of_edge = walk_chains(edges, partner)
        return cls(vertices, offsets, steps, of_edge, xy.take(vertices, axis=0), lengths)

    def turned(self, wanted: Flags) -> "Chains":
        """With the `wanted` chains running the other way."""
        if not wanted.any():
            return self

        def order(offsets: Indices) -> Indices:
            place, chain = np.arange(offsets[-1]), line_numbers(offsets)
            return np.where(wanted[chain], offsets[chain] + offsets[chain + 1] - 1 - place, place)

        places, steps = order(self.offsets), self.steps[order(self.offsets - np.arange(len(self.offsets)))]
        return Chains(self.vertices[places], self.offsets, steps, self.of_edge, self.xy[places], self.edge_lengths)

    @staticmethod
    def of_end(end: Indices) -> Indices:
        """The chain of each end. The ends of chain c are numbered 2 c and 2 c + 1."""
        return end >> 1

    @staticmethod
    def first_end(chain: Indices) -> Indices:
        return 2 * chain

    @staticmethod
    def far_end(end: Indices) -> Indices:
        """The other end of the same chain."""
        return end ^ 1

    def vertex_at(self, end: Indices) -> Indices:
        return self.ends.ravel()[end]

    def edge_at(self, end: Indices) -> Indices:
        """The first or last edge of a chain."""
        chain, side = np.divmod(end, 2)
        return self.steps[self.offsets[chain + side] - chain - 2 * side]

    def ends_where(self, is_wanted: Flags) -> Indices:
        """The ends whose vertex is wanted."""
        return np.flatnonzero(is_wanted[self.ends.ravel()])

    @cached_property
    def of_place(self) -> Indices:
        return line_numbers(self.offsets)

    @cached_property
    def ends(self) -> Indices:
        """The first and last vertex (n, 2)."""
        return np.column_stack([self.vertices[self.offsets[:-1]], self.vertices[self.offsets[1:] - 1]])

    @cached_property
    def lengths(self) -> Floats:
        return np.bincount(self.of_edge, self.edge_lengths, len(self))

    @cached_property
    def stations(self) -> Floats:
        """The distance of each place along all chains, which lie a metre apart."""
        steps = np.ones(len(self.vertices))
        steps[step_starts(self.offsets) + 1] = self.edge_lengths[self.steps]
        return np.cumsum(steps)

    def mean(self, per_edge: Floats) -> Floats:
        return group_means(self.of_edge, per_edge, len(self), self.edge_lengths + 1e-9)

    def deviation(self, per_edge: Floats) -> Floats:
        return np.sqrt(self.mean((per_edge - self.mean(per_edge)[self.of_edge]) ** 2))

    def _place_of(self, end: Indices) -> Indices:
        chain, side = np.divmod(end, 2)
        return self.offsets[chain + side] - side

    def _station_from_ends(self, end: Indices, distance: Floats | float) -> Floats:
        return self.stations[self._place_of(end)] + np.minimum(distance, self.lengths[end // 2]) * (1 - end % 2 * 2)

    def places_around(self, end: Indices, distance: float) -> tuple[Indices, Indices]:
        """The last place that is under `distance` in from each end, and the one after it. The chain must be longer."""
        station, is_last = self._station_from_ends(end, distance), end % 2
        after = np.where(is_last, *(np.searchsorted(self.stations, station, side) for side in ("right", "left")))
        return after - 1 + is_last, after - is_last

    def points_from_ends(self, end: Indices, distance: Floats | float) -> Floats:
        """The points `distance` in from the ends `end`, at most the whole way."""
        if not len(end):
            return self.xy[:0]
        return self._points_at(self._station_from_ends(end, distance))

    def _points_at(self, station: Floats) -> Floats:
        return as_pairs(np.asarray(np.interp(station, self.stations, as_complex(self.xy))))  # one search for both axes

    def headings(self, end: Indices, distance: Floats | float) -> Floats:
        """Unit vectors out of the ends, over their last `distance`."""
        return unit(self.xy[self._place_of(end)] - self.points_from_ends(end, distance))

    def beyond(self, end: Indices, distance: Floats) -> Flags:
        """The places that lie at least `distance` in from each of the ends `end`."""
        clear = np.zeros(2 * len(self))
        clear[end] = distance
        along = self.stations - self.stations[self.offsets[:-1]][self.of_place]
        return (along >= clear[::2][self.of_place]) & (along <= (self.lengths + 1e-6 - clear[1::2])[self.of_place])

    def turns(self) -> tuple[Indices, Floats]:
        """The places inside chains, and the degrees by which the chain turns there."""
        inner = np.flatnonzero(self.of_place[:-2] == self.of_place[2:]) + 1
        steps = np.diff(self.xy, axis=0)
        return inner, degrees_between(steps.take(inner - 1, axis=0), steps.take(inner, axis=0))

    def turns_over(self, places: Indices, distance: float) -> Floats:
        """The degrees by which chains turn at `places`, from `distance` before to as far after."""
        if not len(places):
            return np.zeros(0)
        chain = self.of_place[places]
        first, last = self.stations[self.offsets[chain]], self.stations[self.offsets[chain + 1] - 1]
        before, after = (
            self._points_at((self.stations[places] + way).clip(first, last)) for way in (-distance, distance)
        )
        return degrees_between(self.xy[places] - before, after - self.xy[places])

    def corners(self, tolerance: float) -> Flags:
        """The places that Douglas and Peucker's algorithm keeps."""
        return corners(self.xy, self.offsets, tolerance)
