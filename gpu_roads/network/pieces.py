"""What only the whole network can tell: which pieces are cut off, and which one-ways would strand a driver."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_roads.backend.graphs import groups_of, strong_groups
from gpu_roads.network.lines import Flags, Floats, Indices
from gpu_roads.network.roads import Roads


def components(ends: Indices, length: Floats) -> Indices:
    """The connected piece of each road with the nodes `ends` (n, 2). The pieces count from 0, longest first."""
    count, group = groups_of(int(ends.max(initial=-1)) + 1, *ends.T)
    rank = np.empty(count, np.int64)
    rank[np.argsort(-np.bincount(group[ends[:, 0]], length, count), kind="stable")] = np.arange(count)
    return rank[group[ends[:, 0]]]


class Pieces(NamedTuple):
    """The final values of two columns."""

    component: Indices
    oneway: Flags

    @property
    def cut_off(self) -> int:
        """The number of pieces beside the longest."""
        return int(self.component.max(initial=0))

    def applied(self, part: Roads, first_id: int) -> Roads:
        rows = slice(first_id, first_id + len(part))
        return replace(
            part, attributes=part.attributes | {"oneway": self.oneway[rows], "component": self.component[rows]}
        )


class Topology:
    """Takes the parts of a network in their order, and keeps 25 bytes of each road."""

    def __init__(self) -> None:
        self._parts: list[tuple[Indices, Floats, Flags]] = []

    def add(self, part: Roads) -> None:
        self._parts.append((np.column_stack([part.from_node, part.to_node]), part.length_m, part.attributes["oneway"]))

    def pieces(self) -> Pieces:
        """A one-way from which no way leads back becomes two-way, so each node of a piece can reach every other."""
        ends, length, oneway = map(np.concatenate, zip(*self._parts, strict=True))
        if oneway.any():
            oneway &= np.equal(*strong_groups(int(ends.max()) + 1, ends, oneway)[ends].T)
        return Pieces(components(ends, length), oneway)
