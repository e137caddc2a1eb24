"""Roads cut into stretches, where their match begins and ends."""

from typing import NamedTuple

import numpy as np

from gpu_roads.maps.matching import Intervals
from gpu_roads.network.chains import Chains, edge_of, pair_at_plain_vertices
from gpu_roads.network.graph import SOURCE_ID, Graph
from gpu_roads.network.lines import Flags, Indices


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
    """Runs of edges of one road and one kind."""

    chains: Chains
    kind: Indices
    source_id: Indices

    @classmethod
    def of(cls, graph: Graph, kind: Indices) -> "Stretches":
        partner = pair_at_plain_vertices(graph.edges, graph.degree == 2)
        partner[np.repeat(kind, 2) != kind[edge_of(partner)]] = -1
        chains = graph.chained(partner)
        first = chains.steps[chains.offsets[:-1] - np.arange(len(chains))]
        return cls(chains, kind[first], graph.attributes[SOURCE_ID][first])
