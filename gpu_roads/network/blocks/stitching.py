"""Joining the blocks' roads across their seams, one block after another.

Only the roads that still wait for a neighbour are held, so memory follows the length of the open seams.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpu_roads.network.blocks.lattice import BlockRoads, Match
from gpu_roads.network.geometry import as_complex
from gpu_roads.network.lines import Flags, Floats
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
    direction: int  # 1 if it is one-way as it now runs, -1 if against that
    roundabout: bool

    def turn(self) -> None:
        self.xy, self.ends, self.direction = self.xy[::-1], self.ends[::-1], -self.direction


def _own_nodes(found: BlockRoads) -> int:
    return len(found.roads.node_xy) - len(found.ports.own)


def _is_open(found: BlockRoads) -> Flags:
    return np.maximum(found.roads.from_node, found.roads.to_node) >= _own_nodes(found)


def closed_part(found: BlockRoads) -> Roads:
    """A block's own nodes, and the roads that reach no seam. They come first in the part that `Stitcher` makes."""
    return chosen(found.roads, np.flatnonzero(~_is_open(found)), slice(_own_nodes(found)))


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
        first_node = self._node_count
        self._node_count += _own_nodes(found)
        self._to_come.discard(block)
        self._open_strands(block, found, first_node)
        for match in matches:
            self._join((match.other_block, match.other_port), (block, match.port))
        # Where two blocks disagree on an edge, it ends blind.
        for key in self._waiting_for.pop(block, []):
            if key in self._open:
                self._end_blind(key)
        closed = closed_part(found)
        closed = replace(closed, from_node=closed.from_node + first_node, to_node=closed.to_node + first_node)
        return joined([closed, self._take_finished(closed)]) if self._finished else closed

    def _open_strands(self, block: int, found: BlockRoads, first_node: int) -> None:
        roads = chosen(found.roads, np.flatnonzero(_is_open(found)), slice(0))  # a view would keep the whole block
        own, far = (as_complex(np.ascontiguousarray(xy)).tolist() for xy in found.ports[:2])
        own_nodes, far_blocks = _own_nodes(found), found.ports.far_block.tolist()
        columns = *(getattr(roads, name) for name in ROAD_FIELDS), *map(roads.attributes.get, ("oneway", "roundabout"))
        rows = zip(*(np.asarray(one).tolist() for one in columns), strict=True)
        for (start, past), row in zip(pairwise(roads.offsets.tolist()), rows, strict=True):
            strand = _Strand(roads.xy[start:past], [], *row[2:])
            for node in row[:2]:
                if (number := node - own_nodes) < 0:
                    strand.ends.append(first_node + node)
                    continue
                strand.ends.append(port := _Port(block, number, own[number], far[number]))
                self._open[block, number] = port, strand
                awaited = far_blocks[number] if far_blocks[number] in self._to_come else block
                self._waiting_for[awaited].append((block, number))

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
                first.direction, first.roundabout = second.direction, second.roundabout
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
            if strand.direction < 0:
                strand.turn()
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
            attributes={
                "oneway": np.array([strand.direction != 0 for strand in strands]),
                "roundabout": np.array([strand.roundabout for strand in strands]),
                "component": np.zeros(len(strands), np.int64),
            },
        )
