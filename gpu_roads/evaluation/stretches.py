"""Lines as graphs, cut where their match begins and ends."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.evaluation.matching import Intervals
from gpu_roads.network.chains import Chains, edge_of, pair_at_plain_vertices
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices, Lines, line_numbers, step_starts
from gpu_roads.network.outline import clip


def _within(graph: Graph, area: Any) -> Graph:
    if area is None or not len(graph):
        return graph
    return graph.keep(np.zeros(len(graph), bool)) if area.is_empty else clip(graph, area)


def routing_graph(geometries: NDArray[Any], area: Any, speeds: Floats | float = 1.0) -> Graph:
    """Lines connect where they share a vertex, so a bridge is no junction. Doubled lines count once.

    Each edge has its line's speed as the trait `speed`.
    """
    # A width is what follows a line through welding and clipping.
    graph = _within(Graph.of(Lines.of_geometries(geometries, width=speeds)), area)
    return replace(graph, traits={"speed": graph.width})


def feature_graph(geometries: NDArray[Any], area: Any) -> Graph:
    """Each line on its own, with its number in the mark `feature`."""
    lines = Lines.of_geometries(geometries)
    starts = step_starts(lines.offsets)
    ones = np.ones(len(starts), np.float32)
    graph = Graph(lines.xy, np.column_stack([starts, starts + 1]), ones, ones, {"feature": line_numbers(lines.offsets)})
    moves = graph.lengths > 1e-6
    return _within(graph.merge(*graph.edges[~moves].T), area)


def cut(graph: Graph, intervals: Intervals) -> tuple[Graph, Flags]:
    """Split edges at the intervals' ends, and say which pieces lie inside one."""
    edge, low, high, _ = intervals.merged()
    opens, closes = low > 1e-7, high < 1 - 1e-7
    cuts = np.bincount(edge, opens + 1.0 * closes, len(graph)).astype(np.int64)
    pieces = graph.split(np.concatenate([edge[opens], edge[closes]]), np.concatenate([low[opens], high[closes]]))[0]
    # Before an interval come one piece for each earlier edge and one for each earlier cut.
    inside = np.zeros(len(graph) + cuts.sum(), bool)
    inside[edge + np.cumsum(opens + 1 * closes) - closes] = True
    return pieces, inside


class Stretches(NamedTuple):
    """Runs of edges of one feature and one kind."""

    chains: Chains
    kind: Indices
    feature: Indices

    @classmethod
    def of(cls, graph: Graph, kind: Indices) -> "Stretches":
        partner = pair_at_plain_vertices(graph.edges, graph.degree == 2)
        partner[np.repeat(kind, 2) != kind[edge_of(partner)]] = -1
        chains = graph.chained(partner)
        first = chains.steps[chains.offsets[:-1] - np.arange(len(chains))]
        return cls(chains, kind[first], graph.marks["feature"][graph.edges[first, 0]])
