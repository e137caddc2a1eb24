"""Smooth polylines from jagged ones."""

import numpy as np

from gpu_roads.backend.graphs import smoothed
from gpu_roads.network.geometry import as_complex
from gpu_roads.network.graph import ON_RING, OWNER, Graph
from gpu_roads.network.lines import Floats, Indices

# Steps towards the neighbours, and then one away, so that a bend does not shrink (Taubin's method).
_RATES = (0.5, 0.5, -0.6)
_PARABOLA = np.array([-2, 3, 6, 7, 6, 3, -2]) / 21  # Savitzky and Golay 1964
_STROKE_DEG, _MOST_SHIFT_M = 50.0, 1.2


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


def even_out(graph: Graph, reach: float) -> Graph:
    """Take the waves out of roads, straight on through their junctions, by a parabola over `reach` to each side.

    A parabola follows a curve. Where it would cut a corner, a shorter one is taken. Roundabouts stay put.
    """
    strokes = graph.strokes(_STROKE_DEG)
    xy, station = as_complex(strokes.xy), strokes.stations
    first, last = (station[strokes.offsets[side:][: len(strokes)] - side][strokes.of_place] for side in (0, 1))
    room = np.minimum(station - first, last - station)

    def shift_over(places: Indices | slice, reach: float) -> Floats:
        step = np.minimum(room[places], reach) / (len(_PARABOLA) // 2)
        around = (np.interp(station[places] + k * step, station, xy) for k in range(-3, 4))
        return np.asarray(sum(weight * one for weight, one in zip(_PARABOLA, around, strict=True)) - xy[places])

    shift = shift_over(slice(None), reach)
    # The change is gradual, or it would leave a step in the road.
    cuts = np.abs(shift) / _MOST_SHIFT_M - 1
    at_corner = np.flatnonzero(cuts > 0)
    shift[at_corner] += np.minimum(cuts[at_corner], 1) * (shift_over(at_corner, reach / 3) - shift[at_corner])
    # A crossing moves across each of its two roads.
    total = np.column_stack([np.bincount(strokes.vertices, one, len(graph.xy)) for one in (shift.real, shift.imag)])
    if ON_RING in graph.marks:
        total[graph.marks[ON_RING]] = 0
    return graph.moved(graph.xy + total)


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
