"""Forming a network block by block: the lattice, and the share of a network that one block owns.

A block forms the network of its own ground and of a margin around it, so its neighbours see the same roads near
the seam. Before any step moves a vertex, the vertex is marked with the block that it lies in. A block then keeps the
edges at its own vertices. So each vertex has one owner even where a road runs along a seam, and an edge between two
owners is known to both, which is where they are stitched.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from gpu_roads.network.geometry import mutual_best, norm
from gpu_roads.network.graph import OWNER, Graph
from gpu_roads.network.lines import Floats, Indices
from gpu_roads.network.roads import Placement, Roads
from gpu_roads.support.vectors.features import Bounds

# Large enough that margins add a third to the work of forming, and small enough to be done in a few seconds.
_USUAL_SIDE_M = 4096.0
# Two blocks' views of an edge are the same edge if one end agrees closely, or both roughly.
_CLOSE_M, _ROUGH_M = 2.0, 15.0


@dataclass(frozen=True)
class Lattice:
    """Square blocks from the corner of `bounds`, numbered row by row. The outer ones take all that lies beyond."""

    bounds: Bounds
    side: float
    margin: float

    @classmethod
    def over(cls, bounds: Bounds, margin: float, side: float | None) -> "Lattice":
        return cls(bounds, side or max(_USUAL_SIDE_M, 4 * margin), margin)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns. A strip of under half a block joins its neighbour."""
        left, top, right, bottom = self.bounds
        return max(1, round((bottom - top) / self.side)), max(1, round((right - left) / self.side))

    def block_at(self, xy: Floats) -> Indices:
        """The number of the block that holds each point (n, 2)."""
        rows, cols = self.shape
        col, row = (
            ((xy[:, axis] - self.bounds[axis]) / self.side).clip(0, count - 1).astype(np.int64)
            for axis, count in enumerate((cols, rows))
        )
        return np.asarray(row * cols + col)

    def blocks_near(self, bounds: Bounds, distance: float) -> list[int]:
        """The blocks within `distance` of a box."""
        cols = self.shape[1]
        corners = np.reshape(bounds, (2, 2)) + np.array([[-distance], [distance]])
        (top, left), (bottom, right) = (divmod(block, cols) for block in self.block_at(corners).tolist())
        return [row * cols + col for row in range(top, bottom + 1) for col in range(left, right + 1)]

    def neighbours(self, block: int) -> list[int]:
        rows, cols = self.shape
        row, col = divmod(block, cols)
        around = [(row + down, col + across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]
        return [y * cols + x for y, x in around if 0 <= y < rows and 0 <= x < cols]

    def cell(self, block: int) -> Bounds:
        """A block's own ground. It is unbounded where the block has no neighbour."""
        (rows, cols), (row, col), (left, top, _, _) = self.shape, divmod(block, self.shape[1]), self.bounds
        return (
            left + col * self.side if col else -math.inf,
            top + row * self.side if row else -math.inf,
            left + (col + 1) * self.side if col < cols - 1 else math.inf,
            top + (row + 1) * self.side if row < rows - 1 else math.inf,
        )

    def view(self, block: int) -> Bounds:
        """What a block sees: itself and its margin."""
        left, top, right, bottom = self.cell(block)
        return left - self.margin, top - self.margin, right + self.margin, bottom + self.margin


def in_view(area: Any, view: Bounds) -> Any:
    """The part of an area that lies in a block's view."""
    if area.is_empty:
        return area
    around = np.reshape(area.bounds, (2, 2))
    return shapely.intersection(area, shapely.box(*np.clip(np.reshape(view, (2, 2)), *around).ravel()))


def inside(xy: Floats, bounds: Bounds) -> np.ndarray:
    """Which points (n, 2) lie in a box."""
    (left, top, right, bottom), (x, y) = bounds, xy.T
    return np.asarray((x >= left) & (x < right) & (y >= top) & (y < bottom))


class Ports(NamedTuple):
    """The edges by which a block's roads leave it. Points (n, 2) are in the frame."""

    own: Floats
    far: Floats  # the neighbour's vertex, as this block sees it
    far_block: Indices


class BlockRoads(NamedTuple):
    """A block's share of the network. The last nodes of `roads` are the far ends of its ports, in their order."""

    roads: Roads
    ports: Ports
    ground: Any = None  # what was seen of its cell, in the frame; None if that is not known


def cut_block(graph: Graph, block: int, placement: Placement) -> BlockRoads:
    """Keep the edges at the block's own vertices. One that leaves the block ends in a node of its own."""
    if OWNER in graph.marks:
        graph = graph.keep((graph.marks[OWNER][graph.edges] == block).any(axis=1))
    owner = graph.marks.get(OWNER, np.full(len(graph.xy), block))
    edge, side = np.nonzero(owner[graph.edges] != block)
    own, far = graph.edges[edge, 1 - side], graph.edges[edge, side]
    ports = Ports(graph.xy[own], graph.xy[far], owner[far])
    graph, copies = graph.add_vertices(graph.xy[far], far)
    edges = graph.edges.copy()
    edges[edge, side] = copies
    return BlockRoads(placement.finish(replace(graph, edges=edges)), ports)


class Match(NamedTuple):
    """A block's port, and the port of an earlier block that is the same edge."""

    port: int
    other_block: int
    other_port: int


def match_ports(block: int, ports: Ports, earlier: dict[int, Ports]) -> list[Match]:
    """Pair a block's ports with those of its earlier neighbours."""
    matches = []
    for other_block, theirs in earlier.items():
        ours, others = np.flatnonzero(ports.far_block == other_block), np.flatnonzero(theirs.far_block == block)
        here = norm(ports.own[ours, None] - theirs.far[others])
        there = norm(ports.far[ours, None] - theirs.own[others])
        first, second = np.nonzero((np.minimum(here, there) <= _CLOSE_M) | (np.maximum(here, there) <= _ROUGH_M))
        while len(first):
            best = mutual_best(first, len(ours) + second, (here + there)[first, second])
            pairs = zip(ours[first[best]].tolist(), others[second[best]].tolist(), strict=True)
            matches += [Match(port, other_block, other_port) for port, other_port in pairs]
            is_free = ~np.isin(first, first[best]) & ~np.isin(second, second[best])
            first, second = first[is_free], second[is_free]
    return matches
