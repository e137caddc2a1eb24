"""From the roads of a scene to the streets that an old map lacks, joined to its roads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from gpu_roads.backend.graphs import search_from
from gpu_roads.maps.changes import matched
from gpu_roads.maps.matching import capsule_intervals, nearest_places, parallel_intervals
from gpu_roads.maps.stretches import cut
from gpu_roads.maps.updating.old_map import OldMap
from gpu_roads.network.forming import cleaning, gaps
from gpu_roads.network.geometry import degrees_between, leaders, least_in_group, norm, point_along
from gpu_roads.network.graph import SEEN, SOURCE_ID, SURE, Graph
from gpu_roads.network.lines import Flags, Floats, Indices

# A line that runs this near a mapped road is that road, and nothing new begins within the second distance of one.
DOUBLE_M, _CLEAR_M = 8.0, 4.0
# A street that mostly runs this near a path, or a railway or a canal, is that.
_ON_PATH_M, _ON_RAIL_M, _ALIKE_DEG = 3.0, 5.0, 30.0
_SCRAP_M, _LEAST_DEAD_END_M = 10.0, 25.0
# An end is joined to the road just ahead, else to one beside it, else to one further ahead or to an end that faces it.
_AHEAD_M, _BESIDE_M, _FAR_AHEAD_M, _FACING_DEG = 14.0, 11.0, 35.0, 35.0
# A joint moves to a vertex of the old map, to the end of a way, or to another joint, that is this near.
_TO_VERTEX_M, _TO_END_M, _TO_JOINT_M = 2.0, 6.0, 5.0
# Doubtful streets are kept where they join likely ones to the map, up to these metres of doubt. A piece that stays cut
# off must be at least so long and so likely.
_MOST_DOUBT_M, _LONE_M, _LONE_CHANCE = 60.0, 200.0, 0.7
# The marks of a joint: the old map's vertex before it, or -1 for any other vertex; and how far on towards the next.
JOINT, ALONG = "joint", "along"


def unmapped(roads: Graph, old: OldMap, near: Any) -> Graph:
    """What lies on no old road. `roads` are in the map's position, and `near` is a box around them."""
    if len(mapped := old.graph(old.is_road, near)) and len(roads):
        roads, is_mapped = matched(roads, mapped, DOUBLE_M, 2 * DOUBLE_M, scraps_match=True)
        roads = roads.keep(~is_mapped)
    if len(joinable := old.graph(old.is_joinable, near)) and len(roads):
        roads, touches = cut(roads, capsule_intervals(roads, joinable, _CLEAR_M))
        roads = roads.keep(~touches)
    return replace(roads, attributes={"highway": roads.attributes["highway"], SEEN: np.full(len(roads), SURE, np.int8)})


def share_along(graph: Graph, other: Graph, distance: float) -> Floats:
    """Of each chain, the share that runs beside `other`."""
    if not len(other):
        return np.zeros(len(graph.chains))
    return graph.chains.mean(parallel_intervals(graph, other, distance, _ALIKE_DEG, 1.0).share(len(graph)))


def _targets(ends: gaps.Ends, old: Graph, level: Graph, landings: Indices) -> tuple[Indices, Indices, Floats]:
    """The ends that can be joined, each with an edge of `old` and the place along it. Its first edges are `level`."""
    hits = gaps.find_hits(level, replace(ends, vertex=np.full(len(ends.xy), -1)), _FAR_AHEAD_M)
    hits, beside = hits.where(hits.angle > _ALIKE_DEG), nearest_places(level, ends.xy, _BESIDE_M)
    tips = np.flatnonzero((level.degree[old.edges.ravel()] == 1) | np.isin(old.edges.ravel(), landings))
    tip_xy = old.xy[old.edges.ravel()[tips]]
    end, tip = shapely.STRtree(shapely.points(tip_xy)).query(shapely.points(ends.xy), "dwithin", _FAR_AHEAD_M)
    faces = degrees_between(ends.heading[end], tip_xy[tip] - ends.xy[end]) < _FACING_DEG
    end, tip = end[faces], tip[faces]
    choices = [
        (*hits[:3], np.where(hits.distance <= _AHEAD_M, 0, hits.distance)),
        (*beside, np.ones(len(beside[0]))),
        (end, tips[tip] // 2, 1.0 * (tips[tip] % 2), 2 + norm(tip_xy[tip] - ends.xy[end])),
    ]
    end, edge, along, cost = map(np.concatenate, zip(*choices, strict=True))
    best = least_in_group(end, cost)
    return end[best], edge[best], along[best]


def _joined(graph: Graph, old_map: OldMap) -> Graph:
    """With a link from each end that can be joined to a vertex of its own, which has the marks of a joint."""
    graph = graph.with_marks(**{JOINT: np.full(len(graph.xy), -1), ALONG: np.zeros(len(graph.xy))})
    steps, landings = old_map.steps, old_map.landings
    level = np.flatnonzero(old_map.is_joinable[steps.attributes[SOURCE_ID]])
    if not len(level):
        return graph
    old = steps.only(np.concatenate([level, np.flatnonzero(np.isin(steps.edges, landings).any(axis=1))]))
    ends = gaps.Ends.of(graph)
    end, edge, along = _targets(ends, old, steps.only(level), landings)
    nearer = along.round()
    reach = np.where(old.degree[old.edges[edge, nearer.astype(int)]] == 1, _TO_END_M, _TO_VERTEX_M)
    along = np.where(np.abs(along - nearer) * old.lengths[edge] <= reach, nearer, along)
    order = np.argsort(along % 1 > 0, kind="stable")  # those on a vertex lead
    end, edge, along = end[order], edge[order], along[order]
    leader = leaders(point_along(old.segments[edge], along), _TO_JOINT_M)
    edge, along = edge[leader], along[leader]
    graph, joint = graph.add_vertices(point_along(old.segments[edge], along), ends.vertex[end])
    graph.marks[JOINT][joint], graph.marks[ALONG][joint] = old.edges[edge, 0] + (along == 1), along % 1
    return graph.link(ends.vertex[end], joint, ends.width[end], ends.confidence[end])


@dataclass(frozen=True, eq=False)
class Candidates:
    """Streets that the old map may lack. Each is a chain of `graph`."""

    graph: Graph
    old: OldMap

    @classmethod
    def of(cls, graph: Graph, old: OldMap) -> "Candidates":
        """`graph` is what `unmapped` has left."""
        if len(graph):
            on_path, on_rail = (
                share_along(graph, old.graph(wanted), distance)
                for wanted, distance in ((old.is_path, _ON_PATH_M), (old.is_rail_or_water, _ON_RAIL_M))
            )
            graph = graph.keep((on_path + on_rail < 0.5)[graph.chains.of_edge])
        graph = cleaning.drop_small_networks(graph, _SCRAP_M) if len(graph) else graph
        return cls(_without_scraps(_joined(graph, old)) if len(graph) else graph, old)

    def __len__(self) -> int:
        return len(self.graph.chains) if len(self.graph) else 0

    @cached_property
    def is_joint(self) -> Flags:
        return self.graph.marks[JOINT] >= 0

    def chosen(self, chance: Floats, least: float) -> Graph:
        """The likely streets, and those that join them to the map. Their `confidence` is their chance."""
        if not len(self):
            return self.graph
        graph = replace(self.graph, confidence=chance[self.graph.chains.of_edge].astype(np.float32))
        is_kept, edges = graph.confidence >= least, graph.edges
        doubt = np.where(is_kept, 1e-6, 1 - graph.confidence) * graph.lengths
        distance, before, _ = search_from(len(graph.xy), edges, doubt, np.flatnonzero(self.is_joint), _MOST_DOUBT_M)
        on_way, front = np.zeros(len(graph.xy), bool), edges[is_kept & np.isfinite(distance[edges[:, 0]])].ravel()
        while len(front := front[~on_way[front] & (before[front] >= 0)]):
            on_way[front] = True
            front = before[front]
        is_kept |= (on_way[edges] & (before[edges] == edges[:, ::-1])).any(axis=1)
        graph = graph.keep(is_kept)
        if not len(graph):
            return graph
        piece = graph.component
        joints, length, likely = (
            np.bincount(piece, one)
            for one in (
                (graph.marks[JOINT][graph.edges] >= 0).any(axis=1),
                graph.lengths,
                graph.lengths * graph.confidence,
            )
        )
        is_kept = (joints > 0) | ((length >= _LONE_M) & (likely >= _LONE_CHANCE * length))
        return _without_scraps(graph.keep(is_kept[piece]))


def _without_scraps(graph: Graph) -> Graph:
    """Without short dead ends, and short loops from one joint back to it."""
    if not len(graph):
        return graph
    chains, is_joint = graph.chains, graph.marks[JOINT] >= 0
    is_loose = ((graph.degree == 1) & ~is_joint)[chains.ends].any(axis=1)
    is_loop = norm(np.subtract(*graph.xy[chains.ends.T])) < _TO_JOINT_M
    goes = (is_loose & (chains.lengths < _LEAST_DEAD_END_M)) | (
        is_loop & is_joint[chains.ends].all(axis=1) & (chains.lengths < 2 * _LEAST_DEAD_END_M)
    )
    return graph.keep(~goes[chains.of_edge])
