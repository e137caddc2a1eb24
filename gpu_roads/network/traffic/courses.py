"""Courses: the strokes that are one road. It goes on over gaps and roundabouts, and may have two carriageways."""

import numpy as np

from gpu_roads.backend.graphs import groups_of
from gpu_roads.network.chains import Chains
from gpu_roads.network.geometry import cross, dot, least_in_group, mutual_best, near_pairs, unit
from gpu_roads.network.lines import Indices
from gpu_roads.network.traffic.shape import Shape
from gpu_roads.network.traffic.strokes import Strokes

# One stroke takes over from another within these limits. Their ends overlap where carriageways braid.
_GAP_M, _OVERLAP_M, _ASIDE_M, _TURN_DEG = 120.0, 70.0, 18.0, 25.0
_HEADING_M, _SHORTEST_M = 60.0, 100.0
_PAIRED_SHARE = 0.75  # of the shorter carriageway


def _successions(strokes: Strokes) -> tuple[Indices, Indices]:
    """The pairs of strokes whose ends face each other."""
    chains = strokes.chains
    end = np.flatnonzero(chains.lengths.repeat(2) >= _SHORTEST_M)
    xy, outward = strokes.graph.xy[chains.vertex_at(end)], chains.headings(end, _HEADING_M)
    first, second = near_pairs(xy, _GAP_M)
    onward, link = unit(outward[first] - outward[second]), xy[second] - xy[first]
    ahead, aside = dot(onward, link), np.abs(cross(onward, link))
    straightness = -dot(outward[first], outward[second])
    wanted = (straightness > np.cos(np.radians(_TURN_DEG))) & (ahead >= -_OVERLAP_M) & (aside <= _ASIDE_M)
    first, second, cost = first[wanted], second[wanted], (aside / _ASIDE_M + np.abs(ahead) / _GAP_M)[wanted]
    best = mutual_best(first, second, cost)
    return Chains.of_end(end[first[best]]), Chains.of_end(end[second[best]])


def courses_of(shape: Shape) -> Indices:
    """The number of each place's course."""
    strokes, (own, other, _) = shape.strokes, shape.carriageways
    count, course = groups_of(len(strokes.chains), *_successions(strokes))
    course = course[strokes.stroke]
    size = np.bincount(course, minlength=count)
    pairs, shared = np.unique(course[own] * count + course[other], return_counts=True)
    lesser, greater = np.divmod(pairs, count)
    wanted = np.flatnonzero((shared >= _PAIRED_SHARE * size[lesser]) & (size[lesser] <= size[greater]))
    wanted = wanted[least_in_group(lesser[wanted], -shared[wanted])]
    return groups_of(count, lesser[wanted], greater[wanted])[1][course]
