"""Removing what is no road (Zhang 2006, section 5.5)."""

import numpy as np

from gpu_roads.backend.graphs import within_confident_ends
from gpu_roads.network.chains import Chains
from gpu_roads.network.forming.junctions import sibling_ends, widest_at
from gpu_roads.network.geometry import degrees_between, dot, least_in_group, slant_between
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats

# An end at the border is a spur after all if it hardly leaves the road that it starts from, in that road's widths.
_WITHIN_ROAD = 0.9
# The roads at a rung's ends are measured over this length to each side, and bend and diverge by less than these angles.
_RAIL_M, _RAIL_BEND_DEG, _RAIL_SPREAD_DEG = 20.0, 37.0, 25.0
_LEAST_RUNG_DEG = 45.0
_TRIMMING_ROUNDS = 3  # each can lay bare further dead ends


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


def drop_rungs(graph: Graph, length: float) -> Graph:
    """Remove links under `length` between roads that run side by side, if they are less confident than those roads.

    They arise where a median is hard to see, and would let a router turn across it.
    """
    chains = graph.chains
    end = chains.ends_where(graph.degree == 3)
    at_fork = end[np.argsort(chains.vertex_at(end), kind="stable")].reshape(-1, 3)
    others = np.zeros((2 * len(chains), 2), np.int64)
    for arm in range(3):
        others[at_fork[:, arm]] = np.delete(at_fork, arm, axis=1)
    is_link = (graph.degree[chains.ends] == 3).all(axis=1) & (chains.ends[:, 0] != chains.ends[:, 1])
    link = np.flatnonzero(is_link & (chains.lengths < length))
    first = Chains.first_end(link)
    arms = np.hstack([others[first], others[Chains.far_end(first)]]).T  # two for each rail
    a, b, c, d = (chains.headings(arm, _RAIL_M) for arm in arms)
    is_straight = np.maximum(degrees_between(a, -b), degrees_between(c, -d)) < _RAIL_BEND_DEG
    is_parallel = slant_between(a - b, c - d) < _RAIL_SPREAD_DEG
    # A link along its rails is a piece of the road itself, between two slip roads or around an island.
    is_across = slant_between(a - b, chains.headings(first, length)) > _LEAST_RUNG_DEG
    confidence = chains.mean(graph.confidence)
    is_faint = confidence[link] < confidence[Chains.of_end(arms)].mean(axis=0)
    return graph.keep(~np.isin(chains.of_edge, link[is_straight & is_parallel & is_across & is_faint]))


def trim_weak_ends(graph: Graph, confidence: float) -> Graph:
    """Shorten dead ends back to their first edge of `confidence`. Weak stretches between confident ones stay."""
    return graph.keep(
        within_confident_ends(len(graph.xy), graph.edges, graph.confidence >= confidence, _TRIMMING_ROUNDS)
    )


def drop_small_networks(graph: Graph, length: Floats | float, protected: Flags | None = None) -> Graph:
    """Remove connected parts of under `length` in all; under a third of it where a vertex is `protected`."""
    total = np.bincount(graph.component, graph.lengths)
    if protected is not None:
        total[np.unique(graph.component[protected[graph.edges].any(axis=1)])] *= 3
    return graph.keep(total[graph.component] >= length)
