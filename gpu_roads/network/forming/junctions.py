"""One node for each crossing, in the right place."""

from collections.abc import Callable

import numpy as np

from gpu_roads.network.chains import Chains
from gpu_roads.network.forming.gaps import GAP_CONFIDENCE, vertices_at
from gpu_roads.network.geometry import (
    crossing_fractions,
    degrees_between,
    leaders,
    mutual_best,
    near_pairs,
    norm,
    overlapping_boxes,
    unit,
)
from gpu_roads.network.graph import ON_RING, Graph
from gpu_roads.network.lines import Floats, Indices

_MERGING_ROUNDS, _UNTANGLING_ROUNDS = 3, 5
# Roads that cross at 60 degrees or less overlap over up to three times the usual limit. A loop goes at that length too.
_NARROW_FORK_DEG, _OVERLAP_LIMITS, _LOOP_LIMITS = 62.0, 3.0, 3.0
# Half a road's width with a little to spare, and the least and most widths over which an arm counts as bent.
_HALF_WIDTHS, _BENT_WIDTHS = 0.6, (0.8, 1.8)
# How strongly a junction is held where it is, beside the pull of one arm.
_HOLD = 0.1
_SHARP_BEND_DEG = 60.0
_LEAST_ARM_M = 5.0  # over less, a thin road's direction is that of its pixels
# An arm's line runs from where its bend ends to this multiple of that distance.
_ARM_LINE = 2.5


def crossing_edges(graph: Graph) -> tuple[Indices, Indices, Floats]:
    """The pairs of edges that cross with no common vertex, and how far along each (2, pairs) they do."""
    first, second = overlapping_boxes(graph.segments, graph.segments)
    first, second = first[first < second], second[first < second]
    a, b = graph.edges.take(first, axis=0), graph.edges.take(second, axis=0)
    apart = (a[:, 0] != b[:, 0]) & (a[:, 0] != b[:, 1]) & (a[:, 1] != b[:, 0]) & (a[:, 1] != b[:, 1])
    first, second = first[apart], second[apart]
    fractions = np.stack(crossing_fractions(graph.segments[first], graph.segments[second]))
    meet = ((fractions >= -1e-9) & (fractions <= 1 + 1e-9)).all(axis=0)
    return first[meet], second[meet], fractions[:, meet].clip(0, 1)


def node_crossings(graph: Graph) -> Graph:
    """Give edges that cross a common vertex (Zhang 2006, section 5.3)."""
    first, second, fractions = crossing_edges(graph)
    graph, vertex = vertices_at(graph, np.concatenate([first, second]), fractions.ravel())
    return graph.merge(*vertex.reshape(2, -1))


def join_touching(graph: Graph, distance: float) -> Graph:
    """Link loose ends and sharp bends to such a place, or a junction, of another road within `distance`.

    Inside a crossing a line has no direction, so its arms may stop short, or pair up as two bends.
    """
    chains = graph.chains
    inner = chains.turns()[0]
    chain = chains.of_place[inner]
    along = chains.stations[inner] - chains.stations[chains.offsets[chain]]
    before, after = (
        chains.points_from_ends(Chains.first_end(chain), np.maximum(along + step, 0))
        for step in (-2 * distance, 2 * distance)
    )
    bends = inner[degrees_between(chains.xy[inner] - before, after - chains.xy[inner]) > _SHARP_BEND_DEG]
    places = np.concatenate([bends, chains.offsets[:-1], chains.offsets[1:] - 1])
    first, second = (places[side] for side in near_pairs(chains.xy[places], distance))
    a, b = chains.vertices[first], chains.vertices[second]
    own, other = chains.of_place[first], chains.of_place[second]
    # Roads that already meet here are left alone, unless it is one road that comes back to itself.
    met = (chains.ends[own][:, :, None] == chains.ends[other][:, None]) & (
        norm(graph.xy[chains.ends[own]] - graph.xy[a, None]) < 4 * distance
    )[..., None]
    wanted = np.where(
        own == other, np.abs(chains.stations[first] - chains.stations[second]) > 8 * distance, ~met.any(axis=(1, 2))
    )
    wanted &= np.minimum(graph.degree[a], graph.degree[b]) <= 2
    a, b, own = a[wanted], b[wanted], own[wanted]
    # One link to a place: the shortest.
    order = np.lexsort((b, a, norm(graph.xy[a] - graph.xy[b])))
    best = order[np.unique(leaders((graph.xy[a] + graph.xy[b])[order] / 2, 1.5 * distance))]
    width, confidence = (chains.mean(values)[own[best]] for values in (graph.width, graph.confidence))
    return graph.link(a[best], b[best], width, GAP_CONFIDENCE * confidence).tidied()


def sibling_ends(vertex: Indices) -> tuple[Indices, Indices]:
    """Each pair of positions in `vertex` that name the same one."""
    order = np.argsort(vertex, kind="stable")
    shifts = range(1, int(np.bincount(vertex).max(initial=2)))
    first, second = np.concatenate([order[:-k] for k in shifts]), np.concatenate([order[k:] for k in shifts])
    same = vertex[first] == vertex[second]
    return first[same], second[same]


def widest_at(graph: Graph, end: Indices) -> Floats:
    """At each vertex, the greatest mean width of the chains whose ends `end` lie there; else 0."""
    widest = np.zeros(len(graph.xy))
    np.maximum.at(widest, graph.chains.vertex_at(end), graph.chains.mean(graph.width)[Chains.of_end(end)])
    return widest


def _merging_limit(graph: Graph, distance: float, widths: float) -> Floats:
    """For each chain, the length under which it is no road of its own."""
    chains = graph.chains
    width = chains.mean(graph.width)
    # Roads that cross at a sharp angle overlap for longer, with a narrow fork at either end.
    forks = chains.ends_where(graph.degree == 3)
    is_overlap = (_sharpest_fork(graph, width[Chains.of_end(forks)], forks)[chains.ends] < _NARROW_FORK_DEG).all(axis=1)
    return np.maximum(distance, widths * width) * np.where(is_overlap, _OVERLAP_LIMITS, 1.0)


def _shrunk(graph: Graph, limit_of: Callable[[Graph], Floats | float], rounds: int) -> Graph:
    """Shrink the links between junctions that are under their limit, and small loops.

    Each round takes the shortest link at a junction, so that a row of side streets does not collapse.
    """
    for _ in range(rounds):
        chains, limit = graph.chains, limit_of(graph)
        between = (graph.degree[chains.ends] > 2).all(axis=1)
        is_loop = chains.ends[:, 0] == chains.ends[:, 1]
        short = np.flatnonzero(between & ~is_loop & (chains.lengths < limit))
        shrinks = is_loop & (chains.lengths < _LOOP_LIMITS * limit)
        shrinks[short[mutual_best(chains.ends[short, 0], chains.ends[short, 1], chains.lengths[short])]] = True
        if not shrinks.any():
            break
        edges = graph.edges[shrinks[chains.of_edge]]
        graph = graph.merge(edges[:, 0], edges[:, 1], np.where(graph.degree > 2, graph.degree - 2.0, 1e-6))
    return graph


def untangle(graph: Graph, distance: float) -> Graph:
    """Make one junction of those within `distance`, as the knots that pinholes leave in a narrow wedge."""
    return _shrunk(graph, lambda _: distance, _UNTANGLING_ROUNDS)


def merge_junctions(graph: Graph, distance: float, widths: float) -> Graph:
    """Shrink each link between junctions that is shorter than `distance`, or than `widths` road widths."""
    return untangle(_shrunk(graph, lambda now: _merging_limit(now, distance, widths), _MERGING_ROUNDS), distance)


def _sharpest_fork(graph: Graph, width: Floats, end: Indices) -> Floats:
    """At each vertex, the least angle in degrees between two of the chain ends `end`, which have `width`."""
    chains, reach = graph.chains, np.maximum(width, _LEAST_ARM_M)
    vertex = chains.vertex_at(end)
    heading = chains.points_from_ends(end, 3 * reach) - chains.points_from_ends(
        end, np.minimum(reach, chains.lengths[Chains.of_end(end)] / 3)
    )
    first, second = sibling_ends(vertex)
    angles = np.full(len(graph.xy), 180.0)
    np.minimum.at(angles, vertex[first], degrees_between(heading[first], heading[second]))
    return angles


def straighten_junctions(graph: Graph) -> Graph:
    """Move each junction to where its arms point. Thinning bends them within a road's width of it."""
    chains = graph.chains
    end = chains.ends_where((graph.degree > 2) & ~graph.marks.get(ON_RING, np.False_))
    if not len(end):
        return graph
    vertex, count = chains.vertex_at(end), len(graph.xy)
    widest = widest_at(graph, end)
    # The sharper the angle between two arms, the farther out they overlap.
    half_angle = np.radians(np.maximum(_sharpest_fork(graph, widest[vertex], end)[vertex], 1)) / 2
    bent = widest[vertex] * np.clip(_HALF_WIDTHS / np.tan(half_angle), *_BENT_WIDTHS)
    radius = np.minimum(bent, chains.lengths[Chains.of_end(end)] / 3)
    near = chains.points_from_ends(end, radius)
    x, y = unit(chains.points_from_ends(end, _ARM_LINE * radius) - near).T
    # Least squares on the distances to the arms' lines, held a little to where the junction is.
    across, trust = (
        (near - graph.xy[vertex])[:, 0] * -y + (near - graph.xy[vertex])[:, 1] * x,
        radius / (bent + 1e-9),
    )
    terms = [(y * y, _HOLD), (-x * y, 0), (x * x, _HOLD), (-y * across, 0), (x * across, 0)]
    xx, xy, yy, bx, by = (np.bincount(vertex, trust * term, count) + hold for term, hold in terms)
    shift = np.column_stack([yy * bx - xy * by, xx * by - xy * bx]) / (xx * yy - xy * xy)[:, None]
    shift *= np.minimum(1, _HALF_WIDTHS * widest / np.maximum(norm(shift), 1e-9))[:, None]

    kept = chains.beyond(end, radius)
    kept[(chains.offsets[:-1] + chains.offsets[1:]) // 2] = True  # or two short branches could become one
    return graph.moved(graph.xy + shift).through(chains, kept)
