"""Joining the blocks' roads across their seams, one block after another.

Only the roads that still wait for a neighbour are held, so memory follows the length of the open seams.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpu_roads.network.blocks import BlockRoads, Match
from gpu_roads.network.lines import Floats
from gpu_roads.network.roads import END_KIND, RING_KIND, ROAD_FIELDS, Roads, chosen, joined


class _Port(NamedTuple):
    """An open end. `own` and `far` are the strand's last two vertices there, as complex numbers in the frame."""

    block: int
    number: int
    own: complex
    far: complex


@dataclass(eq=False)
class _Strand:
    """A road under construction. Each end is a node's id, or a port."""

    xy: Floats
    ends: list[int | _Port]
    length: float
    width: float
    confidence: float
    highway: str
    speed_kph: float
    layer: int

    def turn(self) -> None:
        self.xy, self.ends = self.xy[::-1], self.ends[::-1]


class Stitcher:
    """Turns the blocks, given in their order, into parts of one network. Node ids run on across the parts."""

    def __init__(self, blocks: Iterable[int]) -> None:
        self._to_come = set(blocks)
        self._node_count = 0
        self._open: dict[tuple[int, int], tuple[_Port, _Strand]] = {}  # by block and port number
        self._waiting_for: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        self._finished: list[_Strand] = []
        self._new_nodes: list[tuple[Any, int, str]] = []

    def add(self, block: int, found: BlockRoads, matches: list[Match]) -> Roads:
        """Return the block's nodes, its closed roads, and the roads over seams that it completes."""
        roads, first_node = found.roads, self._node_count
        own_nodes = len(roads.node_xy) - len(found.ports.own)
        self._node_count += own_nodes
        self._to_come.discard(block)
        is_open = np.maximum(roads.from_node, roads.to_node) >= own_nodes
        for road in np.flatnonzero(is_open).tolist():
            self._open_strand(block, found, road, own_nodes, first_node)
        for match in matches:
            self._join((match.other_block, match.other_port), (block, match.port))
        # Where two blocks disagree on an edge, it ends blind.
        for key in self._waiting_for.pop(block, []):
            if key in self._open:
                self._end_blind(key)
        closed = chosen(roads, np.flatnonzero(~is_open), slice(own_nodes))
        closed = replace(closed, from_node=closed.from_node + first_node, to_node=closed.to_node + first_node)
        return joined([closed, self._take_finished(closed)]) if self._finished else closed

    def _open_strand(self, block: int, found: BlockRoads, road: int, own_nodes: int, first_node: int) -> None:
        roads, ports = found
        xy = roads.xy[roads.offsets[road] : roads.offsets[road + 1]].copy()  # a view would keep the whole block
        strand = _Strand(xy, [], *(getattr(roads, name)[road] for name in ROAD_FIELDS[2:]))
        for node in (int(roads.from_node[road]), int(roads.to_node[road])):
            if (number := node - own_nodes) < 0:
                strand.ends.append(first_node + node)
                continue
            port = _Port(block, number, complex(*ports.own[number]), complex(*ports.far[number]))
            strand.ends.append(port)
            self._open[block, number] = port, strand
            far_block = int(ports.far_block[number])
            self._waiting_for[far_block if far_block in self._to_come else block].append((block, number))

    def _join(self, earlier: tuple[int, int], later: tuple[int, int]) -> None:
        """Replace the two views of an edge by one edge between their own vertices."""
        (out, first), (into, second) = self._open.pop(earlier), self._open.pop(later)
        if first.ends[1] != out:
            first.turn()
        if second.ends[0] != into:
            second.turn()
        change = abs(out.own - into.own) - abs(out.own - out.far) - abs(into.own - into.far)
        if first is second:
            first.xy, first.length = np.concatenate([first.xy[1:-1], first.xy[1:2]]), first.length + change
            first.ends = [self._add_node(first.xy[0], 2, RING_KIND)] * 2
        else:
            share = second.length / max(first.length + second.length, 1e-9)
            if share > 0.5:  # the blocks may differ on a road's class, and the longer part decides
                first.highway, first.speed_kph, first.layer = second.highway, second.speed_kph, second.layer
            first.width += share * (second.width - first.width)
            first.confidence += share * (second.confidence - first.confidence)
            first.xy = np.concatenate([first.xy[:-1], second.xy[1:]])
            first.length += second.length + change
            first.ends[1] = far_end = second.ends[1]
            if isinstance(far_end, _Port):
                self._open[far_end.block, far_end.number] = far_end, first
        self._check(first)

    def _end_blind(self, key: tuple[int, int]) -> None:
        port, strand = self._open.pop(key)
        if strand.ends[1] != port:
            strand.turn()
        strand.ends[1] = self._add_node(strand.xy[-1], 1, END_KIND)
        self._check(strand)

    def _add_node(self, xy: Floats, degree: int, kind: str) -> int:
        self._new_nodes.append((xy, degree, kind))
        self._node_count += 1
        return self._node_count - 1

    def _check(self, strand: _Strand) -> None:
        if not any(isinstance(end, _Port) for end in strand.ends):
            self._finished.append(strand)

    def _take_finished(self, like: Roads) -> Roads:
        strands, self._finished = self._finished, []
        nodes, self._new_nodes = self._new_nodes, []
        return replace(
            like,
            xy=np.concatenate([strand.xy for strand in strands]),
            offsets=np.cumsum([0, *(len(strand.xy) for strand in strands)]),
            from_node=np.array([strand.ends[0] for strand in strands]),
            to_node=np.array([strand.ends[1] for strand in strands]),
            length_m=np.round([strand.length for strand in strands], 3),
            width_m=np.round([strand.width for strand in strands], 2),
            confidence=np.round([strand.confidence for strand in strands], 3),
            highway=np.array([strand.highway for strand in strands], object),
            speed_kph=np.array([strand.speed_kph for strand in strands]),
            layer=np.array([strand.layer for strand in strands]),
            node_xy=np.reshape([xy for xy, _, _ in nodes], (-1, 2)),
            node_degree=np.array([degree for _, degree, _ in nodes], np.int64),
            node_kind=np.array([kind for _, _, kind in nodes], object),
        )
