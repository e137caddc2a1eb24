"""A wide road is one line or two carriageways, and not both by turns."""

import numpy as np

from gpu_roads.network.chains import Chains
from gpu_roads.network.forming.gaps import Ends, Hits, close_hits
from gpu_roads.network.geometry import (
    cross,
    crossing_fractions,
    degrees_between,
    least_in_group,
    overlapping_boxes,
    ranks_within,
    slant_between,
    unit,
)
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices

# Two carriageways part at a fork if they run this far on at under this angle. They are joined again from this far out.
_PRONG_M, _PRONG_DEG, _PARTED_M = 60.0, 25.0, 25.0
# A line runs beside a road within this distance and angle. That is tried at these shares of its length from its end.
_BESIDE_M, _BESIDE_DEG, _SHARES = 13.0, 20.0, (0.0, 0.25, 0.5)
_HEADING_M, _TAPER_M = 20.0, 20.0


def part_carriageways(graph: Graph, length: float) -> Graph:
    """Where two carriageways run together for up to `length` and part again, keep them apart."""
    chains = graph.chains
    end = chains.ends_where(graph.degree == 3)
    end = end[np.argsort(chains.vertex_at(end), kind="stable")].reshape(-1, 3)
    stem, first, second = (np.roll(end, by, axis=1).ravel() for by in range(3))
    is_fork = np.minimum(*chains.lengths[Chains.of_end(np.stack([first, second]))]) >= _PRONG_M
    stem, first, second = (
        one[is_fork & (chains.lengths[Chains.of_end(stem)] <= length)] for one in (stem, first, second)
    )
    one, other = chains.headings(first, _PRONG_M), chains.headings(second, _PRONG_M)
    prongs = np.full((2 * len(chains), 2), -1)
    is_fork = degrees_between(one, other) < _PRONG_DEG
    prongs[stem[is_fork]] = np.where(cross(one, other) > 0, (first, second), (second, first)).T[is_fork]
    pinch = np.flatnonzero((prongs.reshape(-1, 4) >= 0).all(axis=1))
    if not len(pinch):
        return graph
    # Seen from the other fork, left and right change places.
    end = np.concatenate([prongs[2 * pinch], prongs[2 * pinch + 1, ::-1]]).ravel()
    outer = chains.places_around(end, _PARTED_M)[1]
    tip = np.where(end % 2, chains.offsets[Chains.of_end(end) + 1] - 1, chains.offsets[Chains.of_end(end)])
    counts = np.abs(outer - tip)
    goes = np.isin(chains.of_edge, pinch)
    goes[chains.steps[(np.minimum(outer, tip) - Chains.of_end(end)).repeat(counts) + ranks_within(counts)]] = True
    like = Chains.of_end(end).reshape(2, -1)
    width, confidence = (chains.mean(values)[like].mean(axis=0) for values in (graph.width, graph.confidence))
    start, stop = chains.vertices[outer].reshape(2, -1)
    linked = graph.link(start, stop, width, confidence)
    return linked.keep(np.concatenate([~goes, np.ones(len(width), bool)])).tidied()


def _beside(graph: Graph, xy: Floats, heading: Floats, chain: Indices) -> Hits:
    """The nearest edge of another chain that runs alike to the left or right of each point."""
    across = heading[:, ::-1] * (_BESIDE_M, -_BESIDE_M)
    probes = np.stack([xy - across, xy + across], axis=1)
    point, edge = overlapping_boxes(probes, graph.segments)
    along, fraction = crossing_fractions(probes[point], graph.segments[edge])
    distance, angle = np.abs(2 * along - 1) * _BESIDE_M, slant_between(heading[point], graph.vectors[edge])
    hits = Hits(point, edge, fraction, distance, angle).where(
        (distance <= _BESIDE_M) & (np.abs(fraction - 0.5) <= 0.5) & (graph.chains.of_edge[edge] != chain[point])
    )
    hits = hits.where(least_in_group(hits.end, hits.distance))
    return hits.where(hits.angle <= _BESIDE_DEG)


def _blind_halves(graph: Graph, length: float, is_cut: Flags) -> tuple[Ends, Hits]:
    """The ends, and the road ahead of those whose line has run beside it, for the last `length` or all along."""
    ends = Ends.of(graph, _HEADING_M)
    hits = _beside(graph, ends.xy + _TAPER_M * ends.heading, ends.heading, ends.chain)
    hits = hits.where(~is_cut[ends.vertex[hits.end]])
    for share in _SHARES:
        back = share * np.minimum(ends.length[hits.end], length)
        xy, behind = (graph.chains.points_from_ends(ends.number[hits.end], back + by) for by in (0, _HEADING_M))
        hits = hits.where(_beside(graph, xy, unit(xy - behind), ends.chain[hits.end]).end)
    return ends, hits


def end_blind_halves(graph: Graph, length: float, is_cut: Flags) -> Graph:
    """A carriageway that ends blind beside the other goes if it is shorter than `length`, and else merges into it.

    `is_cut` tells the vertices at which the border ends a road.
    """
    ends, hits = _blind_halves(graph, length, is_cut)
    goes = np.isin(graph.chains.of_edge, ends.chain[hits.end[ends.length[hits.end] < length]])
    if goes.any():
        is_cut, graph = is_cut[np.unique(graph.edges[~goes])], graph.keep(~goes)
        ends, hits = _blind_halves(graph, length, is_cut)
    return close_hits(graph, ends, hits) if len(hits.end) else graph
