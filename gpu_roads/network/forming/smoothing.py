"""Smooth polylines from jagged ones."""

import numpy as np

from gpu_roads.backend.graphs import smoothed
from gpu_roads.network.graph import OWNER, Graph
from gpu_roads.network.lines import Floats

# Steps towards the neighbours, and then one away, so that a bend does not shrink (Taubin's method).
_RATES = (0.5, 0.5, -0.6)


def neighbour_means(graph: Graph, values: Floats) -> Floats:
    """The mean of each vertex's neighbours' `values`."""
    own, other = graph.edges.ravel(), graph.edges[:, ::-1].ravel()
    return np.bincount(own, values[other], len(values)) / np.maximum(graph.degree, 1)


def smooth(graph: Graph, passes: int) -> Graph:
    """Taubin's filter, which does not shrink bends. Ends, junctions and the mark `corner` stay put."""
    free = graph.degree == 2
    if "corner" in graph.marks:
        free &= graph.marks["corner"] == 0
    return graph.moved(smoothed(graph.xy, graph.edges, free, _RATES * passes))


def simplify(graph: Graph, tolerance: float) -> Graph:
    chains = graph.chains
    kept = chains.corners(tolerance)
    if "corner" in graph.marks:
        kept |= graph.marks["corner"][chains.vertices] > 0
    if OWNER in graph.marks:  # both blocks must come to the same edge over their seam
        owner = graph.marks[OWNER][chains.vertices]
        before_seam = np.flatnonzero(owner[:-1] != owner[1:])
        kept[before_seam] = kept[before_seam + 1] = True
    # Rings, and two branches between the same nodes, need vertices of their own to stay apart.
    pair = np.minimum(*chains.ends.T) * len(graph.xy) + np.maximum(*chains.ends.T)
    _, index, count = np.unique(pair, return_inverse=True, return_counts=True)
    frail = (count[index] > 1) | (chains.ends[:, 0] == chains.ends[:, 1])
    for third in (1, 2):
        kept[(chains.offsets[:-1] + third * np.diff(chains.offsets) // 3)[frail]] = True
    return graph.through(chains, kept)
