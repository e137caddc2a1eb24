"""One-way roads. Imagery shows none, but roundabouts and paired carriageways follow from the driving side."""

import numpy as np

from gpu_roads.network.faces import small_faces
from gpu_roads.network.geometry import group_means, least_in_group
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices
from gpu_roads.network.traffic.shape import Shape
from gpu_roads.network.traffic.strokes import STEP_M

_PAIRED_M = 200.0  # for which carriageways must run side by side
_MOSTLY, _ROUNDS = 0.6, 3


def around_roundabouts(graph: Graph) -> Indices:
    """For each edge: 1 if it runs round a roundabout with a positive sense of turning, -1 if against that, else 0."""
    faces, sense = small_faces(graph), np.zeros(len(graph), np.int8)
    half = faces.half[faces.is_roundabout[faces.face]]
    np.add.at(sense, half // 2, 1 - 2 * (half % 2).astype(np.int8))
    return sense


def _pairs(shape: Shape, is_main: Flags) -> tuple[Indices, Indices, Floats]:
    """The places that have another carriageway beside them, that one's places, and its side as 1 or -1."""
    own, other, aside = shape.carriageways
    own, other, aside = (one[is_main[own] & is_main[other]] for one in (own, other, aside))
    # Of three alike roads side by side, any two may be the pair.
    has_left, has_right = (np.bincount(own[one], minlength=len(is_main)) > 0 for one in (aside > 0, aside < 0))
    is_between, nearest = has_left & has_right, least_in_group(own, np.abs(aside))
    nearest = nearest[~(is_between[own] | is_between[other])[nearest]]
    return own[nearest], other[nearest], np.sign(aside[nearest])


def around_medians(shape: Shape, is_main: Flags) -> Indices:
    """As `around_roundabouts`, for the medians of main roads. `is_main` is given for each place."""
    strokes, graph, roads = shape.strokes, shape.strokes.graph, shape.strokes.graph.chains
    (own, other, aside), (first, past) = _pairs(shape, is_main), strokes.window(_PAIRED_M)
    side, has_partner = np.zeros(len(first)), np.ones(len(own), bool)
    for _ in range(_ROUNDS):  # a road is one-way only as far as its partner is
        side[own] = aside * has_partner
        steady = side * (strokes.mean_within(side[None], _PAIRED_M)[0] * (past - first) * STEP_M * side >= _PAIRED_M)
        steady = np.where(steady != 0, steady, strokes.mean_within(steady[None], 2 * STEP_M)[0])  # as at crossings
        of_road = group_means(roads.of_edge, steady[strokes.place_of_edge], len(roads), graph.lengths + 1e-9)
        sense = (np.sign(of_road) * (np.abs(of_road) >= _MOSTLY))[roads.of_edge]
        has_partner &= sense[strokes.edge_of_place[other]] != 0
    return np.asarray(np.where(strokes.runs_with, sense, -sense), np.int8)
