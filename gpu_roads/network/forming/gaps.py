"""Loose ends, and what they might join (Zhang 2006, sections 5.1 to 5.3)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_roads.network.chains import Chains
from gpu_roads.network.geometry import (
    best_pairs,
    cross,
    crossing_fractions,
    degrees_between,
    dot,
    least_in_group,
    mutual_best,
    near_pairs,
    norm,
    overlapping_boxes,
    point_along,
    slant_between,
)
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices

# Nothing was seen in a gap, so its link gets this share of its sides' confidence.
GAP_CONFIDENCE = 0.5
_HEADING_M = 15.0
_SNAP_M = 0.5
HEADING_WIDTHS = 1.5  # a road's heading is taken over this many widths
# Cosines between two ends' headings: over the first they lie side by side, and under the second they can meet.
_SIDE_BY_SIDE, _CORNER = 0.7, 0.5
_OFFSET_COST = 3.0  # a metre sideways counts as so many along a gap
# A road runs on by at most this multiple of its length. Ends that meet in a corner are as many reaches apart.
_RUN_ON = 1.5


@dataclass(frozen=True, eq=False)
class Ends:
    """The vertices with one edge, and their chains."""

    number: Indices  # 2 * chain + side
    vertex: Indices
    xy: Floats
    heading: Floats
    chain: Indices
    length: Floats
    width: Floats
    confidence: Floats

    @classmethod
    def of(cls, graph: Graph, heading_m: float = _HEADING_M) -> "Ends":
        chains = graph.chains
        end = chains.ends_where(graph.degree == 1)
        vertex, chain = chains.vertex_at(end), Chains.of_end(end)
        width, confidence = chains.mean(graph.width)[chain], chains.mean(graph.confidence)[chain]
        heading = chains.headings(end, np.maximum(heading_m, HEADING_WIDTHS * width))
        return cls(end, vertex, graph.xy[vertex], heading, chain, chains.lengths[chain], width, confidence)

    def rays(self, length: Floats | float) -> Floats:
        return np.stack([self.xy, self.xy + self.heading * np.reshape(length, (-1, 1))], axis=1)


class Gaps(NamedTuple):
    """Pairs of `Ends` that face each other. Angles are in degrees."""

    first: Indices
    second: Indices
    distance: Floats
    swerve: Floats  # the larger angle between an end and the link
    turn: Floats  # between the two lines
    offset: Floats  # sideways, from their mean direction

    def where(self, wanted: Flags) -> "Gaps":
        return Gaps._make(values[wanted] for values in self)


def find_gaps(ends: Ends, reach: float) -> Gaps:
    return gaps_between(ends, *near_pairs(ends.xy, reach))


def gaps_between(ends: Ends, first: Indices, second: Indices) -> Gaps:
    """Those of the pairs of ends that face each other."""
    link = ends.xy[second] - ends.xy[first]
    out, back = ends.heading[first], ends.heading[second]
    distance = norm(link)
    # The two ends of one chain may only close a ring that is far longer than the gap.
    facing = (dot(out, back) < 0) & (dot(link, out - back) >= 0)
    facing &= (ends.chain[first] != ends.chain[second]) | (ends.length[first] > 4 * distance)
    first, second, link, out, back, distance = (values[facing] for values in (first, second, link, out, back, distance))
    # An end may lie anywhere in the middle half of its road, so a short link has no direction of its own.
    play = (ends.width[first] + ends.width[second]) / 8
    aside = [np.arctan2(np.maximum(np.abs(cross(way, link)) - play, 0), np.abs(dot(way, link))) for way in (out, back)]
    turn = degrees_between(out, -back)
    swerve = np.maximum(np.degrees(np.maximum(*aside)), np.where(distance < 4 * play, turn / 2, 0))
    offset = np.abs(cross(link, out - back)) / norm(out - back)
    return Gaps(first, second, distance, swerve, turn, offset)


def close_gaps(graph: Graph, ends: Ends, gaps: Gaps, cost: Floats) -> Graph:
    """Link the ends that are each other's cheapest choice."""
    best = mutual_best(gaps.first, gaps.second, cost)
    first, second = gaps.first[best], gaps.second[best]
    confidence = GAP_CONFIDENCE * np.minimum(ends.confidence[first], ends.confidence[second])
    return graph.link(ends.vertex[first], ends.vertex[second], (ends.width[first] + ends.width[second]) / 2, confidence)


class Hits(NamedTuple):
    """Where ends, run on straight, first meet an edge."""

    end: Indices
    edge: Indices
    fraction: Floats
    distance: Floats
    angle: Floats  # 0 to 90 degrees

    def where(self, wanted: Flags) -> "Hits":
        return Hits._make(values[wanted] for values in self)


def find_hits(graph: Graph, ends: Ends, reach: Floats | float) -> Hits:
    rays = ends.rays(reach)
    end, edge = overlapping_boxes(rays, graph.segments)
    ahead, fraction = crossing_fractions(rays[end], graph.segments[edge])
    meets = (ahead >= 0) & (ahead <= 1) & (fraction >= 0) & (fraction <= 1)
    meets &= (graph.edges[edge] != ends.vertex[end, None]).all(axis=1)
    nearest = np.flatnonzero(meets)[least_in_group(end[meets], ahead[meets])]
    end, edge = end[nearest], edge[nearest]
    angle = slant_between(ends.heading[end], graph.vectors[edge])
    distance = ahead[nearest] * norm(rays[end, 1] - rays[end, 0])
    return Hits(end, edge, fraction[nearest], distance, angle)


def vertices_at(graph: Graph, edge: Indices, fraction: Floats) -> tuple[Graph, Indices]:
    """A vertex at each place on an edge: one that is there already, if it is very near."""
    side = (fraction > 0.5).astype(int)
    vertex = graph.edges[edge, side]
    far = np.abs(fraction - side) * graph.lengths[edge] > _SNAP_M
    graph, vertex[far] = graph.split(edge[far], fraction[far])
    return graph, vertex


def close_hits(graph: Graph, ends: Ends, hits: Hits) -> Graph:
    graph, vertex = vertices_at(graph, hits.edge, hits.fraction)
    return graph.link(
        ends.vertex[hits.end], vertex, ends.width[hits.end], GAP_CONFIDENCE * ends.confidence[hits.end]
    ).tidied()


def fuse_ends(graph: Graph, distance: float) -> Graph:
    """Join ends within `distance` at their mean (5.1): first those that continue each other, then the rest."""
    ends = Ends.of(graph)
    first, second = near_pairs(ends.xy, distance)
    apart = norm(ends.xy[first] - ends.xy[second])
    facing = dot(ends.heading[first], ends.heading[second])
    # Ends side by side belong to two roads, and a short piece must not fold up.
    allowed = (facing < _SIDE_BY_SIDE) & (
        (ends.chain[first] != ends.chain[second]) | (ends.length[first] > 4 * distance)
    )
    first, second, cost = first[allowed], second[allowed], (apart / distance + facing)[allowed]
    best = best_pairs(first, second, cost)
    return graph.merge(ends.vertex[first[best]], ends.vertex[second[best]])


def bridge_gaps(graph: Graph, length: float, cone: float, max_turn: float) -> Graph:
    """Link ends that lie in each other's triangle of `length` and half angle `cone`, and run alike (5.2)."""
    ends = Ends.of(graph)
    gaps = find_gaps(ends, length)
    in_line = (gaps.swerve <= cone) | (gaps.offset <= (ends.width[gaps.first] + ends.width[gaps.second]) / 4)
    # A gap is no longer than the two pieces that vouch for it.
    gaps = gaps.where(
        in_line & (gaps.turn <= max_turn) & (gaps.distance <= ends.length[gaps.first] + ends.length[gaps.second])
    )
    return close_gaps(graph, ends, gaps, gaps.distance + _OFFSET_COST * gaps.offset)


def extend_undershoots(graph: Graph, reach: float, min_angle: float = 25.0) -> Graph:
    """Run ends on to the road ahead, or to the corner where two of them meet (5.3)."""
    ends = Ends.of(graph)
    hits = find_hits(graph, ends, np.minimum(reach, _RUN_ON * ends.length))
    hits = hits.where(hits.angle >= min_angle)
    loose = np.delete(np.arange(len(ends.vertex)), hits.end)
    first, second = (loose[side] for side in near_pairs(ends.xy[loose], _RUN_ON * reach))
    rays = ends.rays(np.minimum(reach, ends.length / 2))
    along_first, along_second = crossing_fractions(rays[first], rays[second])
    meet = (np.minimum(along_first, along_second) >= 0) & (np.maximum(along_first, along_second) <= 1)
    meet &= (dot(ends.heading[first], ends.heading[second]) < _CORNER) & (ends.chain[first] != ends.chain[second])
    best = np.flatnonzero(meet)[mutual_best(first[meet], second[meet], (along_first + along_second)[meet])]
    graph, corner = graph.add_vertices(point_along(rays[first[best]], along_first[best]), ends.vertex[first[best]])
    both = np.concatenate([first[best], second[best]])
    graph = graph.link(ends.vertex[both], np.tile(corner, 2), ends.width[both], GAP_CONFIDENCE * ends.confidence[both])
    return close_hits(graph, ends, hits)
