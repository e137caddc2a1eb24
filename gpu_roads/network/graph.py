"""A network under construction: vertices and straight edges, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpu_roads.backend.graphs import order_edges, pair_straightest
from gpu_roads.network.chains import Chains, pair_at_plain_vertices
from gpu_roads.network.geometry import (
    as_complex,
    as_pairs,
    group_means,
    groups_of,
    least_in_group,
    norm,
    point_along,
    ranks_within,
)
from gpu_roads.network.lines import Flags, Floats, Indices, Lines, Marks, line_numbers, step_starts

# Vertices within this distance are one.
WELD_M = 0.01
# The mark that names the block to which a vertex belongs. Every step passes it on.
OWNER = "owner"
# The mark for how the image's edges run at a junction, as a complex number of twice their angle. It is passed on too.
ORIENTATION = "orientation"
# The mark for how much a traced line looks like a main road, as a logit.
LOOKS_MAIN = "looks main"
# The mark for the vertices of a roundabout, which stay on its circle.
ON_RING = "on ring"
# An edge's attribute that tells the road of a map which it is a part of, or -1 for none.
SOURCE_ID = "source_id"
# An edge's attribute that is 1 if its road was drawn from the edge's first vertex to its second, -1 if the other way,
# and 0 for none. Each step that turns an edge turns this too.
DIRECTION = "direction"
# An edge's attribute that tells how well the detector saw it. It did not see a link at all.
SEEN = "seen"
UNSEEN, FAINT, SURE = range(3)
_NONE = {SOURCE_ID: -1, DIRECTION: 0, SEEN: UNSEEN}
# Of the vertices in one cell the least along this slant is kept, whatever their order. No lattice lies along it.
_TIE_SLANT = 0.618


def _row_major(cells: Indices) -> Indices:
    """One number for each cell (x, y), which sorts by y and then by x."""
    return (cells[:, 1] << 32) + cells[:, 0]


@dataclass(frozen=True, eq=False)
class Graph:
    """`xy` and `marks` are per vertex; `edges` (n, 2), `width`, `confidence` and `attributes` per edge.

    Attributes last through every step. Edges that differ in one never become one edge, and a new link has those of
    the road that it goes on from, but no source id and no direction.
    """

    xy: Floats
    edges: Indices
    width: Floats
    confidence: Floats
    marks: Marks = field(default_factory=dict)
    attributes: Marks = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.edges)

    @classmethod
    def of(cls, lines: Lines) -> "Graph":
        """Join lines where they share a vertex, and its mark `source` if any. Their order does not matter."""
        cell = np.round(lines.xy / WELD_M).astype(np.int64)
        _, vertex = np.unique(_row_major(cell), return_inverse=True)
        if "source" in lines.marks:
            _, vertex = np.unique(vertex * 256 + lines.marks["source"], return_inverse=True)
        chosen = least_in_group(vertex, lines.xy[:, 0] + _TIE_SLANT * lines.xy[:, 1])
        apart = cls.unconnected(lines)
        marks = {name: values[chosen] for name, values in lines.marks.items()}
        return replace(apart, xy=lines.xy[chosen], edges=vertex.take(apart.edges), marks=marks).tidied()

    @classmethod
    def unconnected(cls, lines: Lines) -> "Graph":
        """Each line on its own vertices."""
        starts = step_starts(lines.offsets)
        line, edges = line_numbers(lines.offsets)[starts], np.column_stack([starts, starts + 1])
        attributes = {name: values[line] for name, values in lines.attributes.items()}
        return cls(lines.xy, edges, lines.width[line], lines.confidence[line], lines.marks, attributes)

    @classmethod
    def joined(cls, graphs: Sequence["Graph"]) -> "Graph":
        """Side by side, unconnected, with the marks that all have and the attributes that any has."""
        graphs = [graph for graph in graphs if len(graph)] or graphs[:1]
        starts = np.cumsum([0] + [len(graph.xy) for graph in graphs[:-1]])
        edges = np.concatenate([graph.edges + start for graph, start in zip(graphs, starts, strict=True)])
        xy, width, confidence = (
            np.concatenate([getattr(g, name) for g in graphs]) for name in ("xy", "width", "confidence")
        )
        shared = [name for name in graphs[0].marks if all(name in graph.marks for graph in graphs)]
        marks = {name: np.concatenate([graph.marks[name] for graph in graphs]) for name in shared}
        kinds = {name: values.dtype for graph in graphs for name, values in graph.attributes.items()}
        attributes = {
            name: np.concatenate([g.attributes.get(name, np.full(len(g), _NONE.get(name, 0), kind)) for g in graphs])
            for name, kind in kinds.items()
        }
        return cls(xy, edges, width, confidence, marks, attributes)

    def lines(self) -> Lines:
        marks = {name: values[self.edges.ravel()] for name, values in self.marks.items()}
        return replace(Lines.of_segments(self.segments, self.width, self.confidence, marks), attributes=self.attributes)

    @cached_property
    def degree(self) -> Indices:
        return np.bincount(self.edges.ravel(), minlength=len(self.xy))

    @cached_property
    def segments(self) -> Floats:
        return self.xy.take(self.edges, axis=0)

    @cached_property
    def vectors(self) -> Floats:
        return as_pairs(np.subtract(*as_complex(self.segments).T[::-1]))

    @cached_property
    def middles(self) -> Floats:
        return as_pairs(np.add(*as_complex(self.segments).T)) / 2

    @cached_property
    def lengths(self) -> Floats:
        return norm(self.vectors)

    @cached_property
    def chains(self) -> Chains:
        """The runs of edges between ends and junctions."""
        return self.chained(pair_at_plain_vertices(self.edges, self.degree == 2))

    def strokes(self, max_turn: float) -> Chains:
        """Lines that go straight on through junctions, and are split at bends of over `max_turn` degrees."""
        return self.chained(pair_straightest(self.xy, self.edges, max_turn))

    def chained(self, partner: Indices) -> Chains:
        return Chains.of(self.xy, self.edges, self.lengths, partner)

    @cached_property
    def component(self) -> Indices:
        """The connected part of each edge."""
        return groups_of(len(self.xy), self.edges[:, 0], self.edges[:, 1])[1][self.edges[:, 0]]

    def edge_mark(self, name: str) -> Floats:
        values = self.marks[name].astype(np.float32)
        return (values[self.edges[:, 0]] + values[self.edges[:, 1]]) / 2

    def keep(self, wanted: Flags | Indices) -> "Graph":
        """Only these edges, and their vertices."""
        index = np.flatnonzero(wanted) if wanted.dtype == bool else wanted
        if wanted.dtype == bool and len(index) == len(self):
            return self
        edges = self.edges.take(index, axis=0)
        used = np.zeros(len(self.xy), bool)
        used[edges.ravel()] = True
        kept, number = np.flatnonzero(used), np.empty(len(used), np.int64)
        number[kept] = np.arange(len(kept))
        marks = {name: values.take(kept, axis=0) for name, values in self.marks.items()}
        return Graph(
            self.xy.take(kept, axis=0),
            number.take(edges),
            self.width.take(index),
            self.confidence.take(index),
            marks,
            self._attributes_of(index),
        )

    def only(self, edges: Indices) -> "Graph":
        """Only these edges, with all the vertices under their old numbers."""
        taken = self.edges[edges], self.width[edges], self.confidence[edges]
        return Graph(self.xy, *taken, self.marks, self._attributes_of(edges))

    def _attributes_of(self, edges: Indices | slice, is_turned: Flags | None = None) -> Marks:
        attributes = {name: values[edges] for name, values in self.attributes.items()}
        if is_turned is not None and DIRECTION in attributes:
            attributes[DIRECTION] = np.where(is_turned, -attributes[DIRECTION], attributes[DIRECTION])
        return attributes

    def tidied(self) -> "Graph":
        """Edges in order, without loops on one vertex; of doubled ones the more confident stays."""
        low, high = np.minimum(*self.edges.T), np.maximum(*self.edges.T)
        key = low * len(self.xy) + high
        order = order_edges(len(self.xy), self.edges)
        is_new = np.diff(key[order], prepend=-1) != 0
        if not is_new.all():
            order = order[least_in_group(np.cumsum(is_new), -(self.confidence + 1e-4 * self.width)[order])]
        attributes = self._attributes_of(slice(None), self.edges[:, 0] != low) if self.attributes else {}
        return replace(self, edges=np.column_stack([low, high]), attributes=attributes).keep(
            order[(low != high)[order]]
        )

    def with_marks(self, *names: str, **new: Any) -> "Graph":
        """Keep only the named marks, the owner and the orientation; then add the `new` ones."""
        return replace(
            self, marks={name: self.marks[name] for name in (*names, OWNER, ORIENTATION) if name in self.marks} | new
        )

    def marked(self, **new: Any) -> "Graph":
        """Add marks to those that are there."""
        return replace(self, marks=self.marks | new)

    def moved(self, xy: Floats) -> "Graph":
        return replace(self, xy=xy)

    def merge(self, first: Indices, second: Indices, weights: Floats | None = None) -> "Graph":
        """Make each linked group of vertices one, at their weighted mean. It keeps the heaviest one's marks."""
        if not len(first):
            return self
        count, group = groups_of(len(self.xy), first, second)
        if ON_RING in self.marks:
            weights = np.where(self.marks[ON_RING], 1e3, 1) * (1 if weights is None else weights)
        xy = np.column_stack([group_means(group, self.xy[:, axis], count, weights) for axis in (0, 1)])
        chosen = least_in_group(group, np.zeros(len(group)) if weights is None else -weights)
        marks = {name: values[chosen] for name, values in self.marks.items()}
        return replace(self, xy=xy, edges=group.take(self.edges), marks=marks).tidied()

    def link(self, first: Indices, second: Indices, width: Floats, confidence: Floats) -> "Graph":
        """Add edges, after those that are there."""
        if not len(first):
            return self
        return replace(
            self,
            edges=np.concatenate([self.edges, np.column_stack([first, second])]),
            width=np.concatenate([self.width, width], dtype=np.float32),
            confidence=np.concatenate([self.confidence, confidence], dtype=np.float32),
            attributes=self._attributes_with_links(first, second) if self.attributes else {},
        )

    def _attributes_with_links(self, first: Indices, second: Indices) -> Marks:
        edge_at = np.full(len(self.xy), -1)
        edge_at[self.edges] = np.arange(len(self))[:, None]
        like = np.where(edge_at[first] >= 0, edge_at[first], edge_at[second])
        attributes = self._attributes_of(np.concatenate([np.arange(len(self)), like]))
        for name in _NONE.keys() & attributes.keys():
            attributes[name][len(self) :] = _NONE[name]
        return attributes

    def add_vertices(self, xy: Floats, like: Indices) -> tuple["Graph", Indices]:
        """Append vertices with the marks of the vertices `like`, and return their numbers."""
        marks = {name: np.concatenate([values, values[like]]) for name, values in self.marks.items()}
        return replace(self, xy=np.concatenate([self.xy, xy]), marks=marks), len(self.xy) + np.arange(len(xy))

    def split(self, edge: Indices, fraction: Floats) -> tuple["Graph", Indices]:
        """Cut edges at new vertices, and return those. Old vertices keep their numbers; pieces follow in order."""
        if not len(edge):
            return self, edge
        nearer = self.edges[edge, (fraction > 0.5).astype(int)]
        grown, new = self.add_vertices(point_along(self.segments[edge], fraction), nearer)
        order = np.argsort(2.0 * edge + fraction, kind="stable")
        parent = np.repeat(np.arange(len(self)), np.bincount(edge, minlength=len(self)) + 1)
        edges = self.edges.take(parent, axis=0)
        before = edge[order] + np.arange(len(edge))
        edges[before, 1] = edges[before + 1, 0] = new[order]
        return Graph(
            grown.xy, edges, self.width[parent], self.confidence[parent], grown.marks, self._attributes_of(parent)
        ), new

    def densified(self, step: float, edges: Indices | slice = slice(None)) -> "Graph":
        """Cut all `edges`, or only some, into equal pieces of at most `step`."""
        cuts = np.zeros(len(self), np.int64)
        cuts[edges] = np.maximum(np.ceil(self.lengths[edges] / step) - 1, 0)
        edge = np.repeat(np.arange(len(self)), cuts)
        return self.split(edge, (ranks_within(cuts) + 1) / (cuts[edge] + 1))[0]

    def through(self, chains: Chains, kept: Flags) -> "Graph":
        """Join the kept places of `chains.vertices` by straight edges.

        Ends, junctions and the places where an attribute changes always stay.
        """
        kept = kept | (self.degree[chains.vertices] != 2)
        kept[chains.offsets[:-1]] = kept[chains.offsets[1:] - 1] = True
        step_start, attributes = step_starts(chains.offsets), {}
        if self.attributes:
            attributes = self._attributes_of(chains.steps, self.edges[chains.steps, 0] != chains.vertices[step_start])
            for values in attributes.values():
                kept[step_start[1:][values[1:] != values[:-1]]] = True
        places = np.flatnonzero(kept)
        starts = np.flatnonzero(chains.of_place[places[:-1]] == chains.of_place[places[1:]])
        opens = kept[step_start]
        run, lengths = np.cumsum(opens) - 1, self.lengths[chains.steps] + 1e-9
        width, confidence = (
            group_means(run, values[chains.steps], len(starts), lengths).astype(np.float32)
            for values in (self.width, self.confidence)
        )
        edges = np.column_stack([chains.vertices[places[starts]], chains.vertices[places[starts + 1]]])
        attributes = {name: values[opens] for name, values in attributes.items()}
        return Graph(self.xy, edges, width, confidence, self.marks, attributes).tidied()
