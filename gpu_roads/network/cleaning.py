"""Removing what is no road (Zhang 2006, section 5.5)."""

import numpy as np

from gpu_roads.network.chains import Chains
from gpu_roads.network.geometry import dot, least_in_group
from gpu_roads.network.graph import Graph
from gpu_roads.network.junctions import sibling_ends, widest_at
from gpu_roads.network.lines import Flags, Floats

# An end at the border is a spur after all if it hardly leaves the road that it starts from, in that road's widths.
_WITHIN_ROAD = 0.9


def prune_spurs(
    graph: Graph, length: float, widths: float, stub_length: float, stub_angle: float, protected: Flags | None = None
) -> Graph:
    """Cut off overshoots: dead ends under `length`, or `widths` times the road that they leave.

    Those up to `stub_length` go too if they hug a longer road within `stub_angle` degrees.
    """
    chains = graph.chains
    degree = graph.degree[chains.ends]
    end = np.flatnonzero(degree.ravel() > 2)
    vertex, chain = chains.vertex_at(end), Chains.of_end(end)
    loose = (degree.min(axis=1) == 1)[chain]
    widest = widest_at(graph, end)
    own = chains.lengths[chain]
    if protected is not None:
        loose &= ~protected[chains.vertex_at(chains.far_end(end))] | (
            own < np.maximum(length / 2, _WITHIN_ROAD * widest[vertex])
        )
    cut = loose & (own < np.maximum(length, widths * widest[vertex]))

    first, second = sibling_ends(vertex)
    shorter = np.where(own[first] <= own[second], first, second)
    maybe = loose[shorter] & (own[shorter] < stub_length)
    shorter, longer = shorter[maybe], (first + second - shorter)[maybe]
    alike = dot(chains.headings(end[shorter], own[shorter]), chains.headings(end[longer], own[shorter]))
    cut[shorter[alike > np.cos(np.radians(stub_angle))]] = True

    # A road that forks at its very end keeps the longer prong, unless both only mark its corners.
    left = graph.degree - np.bincount(vertex[cut], minlength=len(graph.xy))
    spared = np.flatnonzero(cut & (left[vertex] < 2) & (own > widest[vertex]))
    cut[spared[least_in_group(vertex[spared], -own[spared])]] = False
    return graph.keep(np.bincount(chain[cut], minlength=len(chains))[chains.of_edge] == 0)


def trim_weak_ends(graph: Graph, confidence: float) -> Graph:
    """Shorten dead ends back to their first edge of `confidence`. Weak stretches between sure ones stay."""
    for _ in range(3):
        chains = graph.chains
        chain = chains.of_edge[chains.steps]
        own = graph.confidence[chains.steps] >= confidence
        sure = np.cumsum(own)
        totals = np.concatenate([[0], sure])[chains.offsets - np.arange(len(chains) + 1)]
        loose = (graph.degree[chains.ends] == 1)[chain]
        weak = (loose[:, 0] & (sure == totals[chain])) | (loose[:, 1] & (sure - own == totals[chain + 1]))
        if not weak.any():
            break
        graph = graph.keep(np.sort(chains.steps[~weak]))
    return graph


def drop_small_networks(graph: Graph, length: Floats | float, protected: Flags | None = None) -> Graph:
    """Remove connected parts of under `length` in all; under a third of it where a vertex is `protected`."""
    total = np.bincount(graph.component, graph.lengths)
    if protected is not None:
        total[np.unique(graph.component[protected[graph.edges].any(axis=1)])] *= 3
    return graph.keep(total[graph.component] >= length)
