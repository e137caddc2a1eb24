"""What a mask of road surfaces does to their centrelines: seams part them, and car parks pull them aside."""

from dataclasses import replace

import numpy as np

from gpu_roads.backend.graphs import search_from
from gpu_roads.network.forming import gaps
from gpu_roads.network.forming.gaps import Ends
from gpu_roads.network.forming.junctions import sibling_ends
from gpu_roads.network.geometry import as_complex, as_pairs, foot_fraction, groups_of, least_in_group
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Indices

# Thinning leaves an end up to this share of the road's width short of where the surface ends.
_SHORT_WIDTHS = 0.75
_IN_LINE_DEG, _LEAST_MEETING_DEG = 20.0, 30.0
_TURNS_DEG = (0, -15, 15)  # two seams leave only a bend of a crossing, which an end would pass by
# A car park is over this wide, at least so many times as wide as its roads, and its lines are at most so many of its
# widths long. The roads are taken up again this far from it.
_AREA_M, _TIMES_WIDER, _MOST_WIDTHS, _CLEAR_M = 16.0, 3.0, 8.0, 12.0


def close_seams(graph: Graph, width: float) -> Graph:
    """Join ends in line whose surfaces lie at most `width` apart."""
    ends = Ends.of(graph)
    short = _SHORT_WIDTHS * ends.width
    found = gaps.find_gaps(ends, width + 2 * short.max(initial=0))
    found = found.where(
        (found.distance <= width + short[found.first] + short[found.second]) & (found.swerve <= _IN_LINE_DEG)
    )
    return gaps.close_gaps(graph, ends, found, found.distance)


def close_seams_at_junctions(graph: Graph, width: float) -> Graph:
    """Join an end to the side of a road whose surface lies at most `width` from its own."""
    for turn in _TURNS_DEG:
        ends = Ends.of(graph)
        ends = replace(ends, heading=as_pairs(as_complex(ends.heading) * np.exp(1j * np.radians(turn))))
        hits = gaps.find_hits(graph, ends, width + 3 * _SHORT_WIDTHS * ends.width)
        between = hits.distance - _SHORT_WIDTHS * (ends.width[hits.end] + graph.width[hits.edge])
        graph = gaps.close_hits(graph, ends, hits.where((between <= width) & (hits.angle >= _LEAST_MEETING_DEG)))
    return graph


def _areas(graph: Graph) -> tuple[Indices, Floats]:
    """Each vertex's area, and each area's width. That is 0 for a vertex on its own, and for a long wide road."""
    is_wide = graph.width > _AREA_M
    count, area = groups_of(len(graph.xy), *graph.edges[is_wide].T)
    own, widest = area[graph.edges[is_wide, 0]], np.zeros(count)
    np.maximum.at(widest, own, graph.width[is_wide])
    return area, widest * (np.bincount(own, graph.lengths[is_wide], count) <= _MOST_WIDTHS * widest)


def cross_areas(graph: Graph) -> Graph:
    """Run a road straight on where it enters a wide area and leaves it in line. Other roads into the area join it.

    The edges must be short, as they are traced.
    """
    if graph.width.max() <= _AREA_M:
        return graph
    area, widest = _areas(graph)
    # An area takes in the funnels by which its roads enter, and the lines into its corners.
    distance, _, source = search_from(len(graph.xy), graph.edges, graph.lengths, np.flatnonzero(widest[area]), _CLEAR_M)
    area, is_near = np.where(source >= 0, area[source], area), np.isfinite(distance)
    is_inside = is_near[graph.edges].all(axis=1)
    arms = Ends.of(graph.only(np.flatnonzero(~is_inside)))
    arms = Ends(*(values[is_near[arms.vertex]] for values in vars(arms).values()))
    own = area[arms.vertex]
    is_narrow = np.bincount(own, _TIMES_WIDER * arms.width > widest[own], len(widest))[own] == 0
    found = gaps.gaps_between(arms, *sibling_ends(own))
    found = found.where((found.swerve <= _IN_LINE_DEG / 2) & is_narrow[found.first])
    pairs = np.column_stack(found[:2])[least_in_group(own[found.first], found.swerve)]
    link = np.full(len(widest), -1)
    link[own[pairs[:, 0]]] = len(graph) + np.arange(len(pairs))
    kept = ~(is_inside & (link[area[graph.edges[:, 0]]] >= 0))
    first, second = arms.vertex[pairs].T
    graph = graph.link(first, second, arms.width[pairs].mean(axis=1), arms.confidence[pairs].mean(axis=1))
    side = np.setdiff1d(np.flatnonzero(link[own] >= 0), pairs)
    along = foot_fraction(arms.xy[side], graph.segments[link[own[side]]]).clip(0, 1)
    graph, joint = gaps.vertices_at(graph, link[own[side]], along)
    graph = graph.link(arms.vertex[side], joint, arms.width[side], arms.confidence[side])
    return graph.keep(np.concatenate([kept, np.ones(len(graph) - len(kept), bool)])).tidied()
