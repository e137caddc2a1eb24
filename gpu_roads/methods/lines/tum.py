"""TU Munich (Hoheisel 2003, 3.2.2 and 4.3): rated lines, and the best paths through them and their gaps."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from gpu_roads.methods.lines.fuzzy import Composition, Ramp, Trapezoid, composed, falling, rising, trapezoid
from gpu_roads.methods.lines.line_method import SOURCES_PER_CHANNEL, LineMethod, region_of
from gpu_roads.methods.steger import LineParams
from gpu_roads.network import paths
from gpu_roads.network.chains import Chains
from gpu_roads.network.forming import cleaning, gaps, junctions, pipeline, smoothing
from gpu_roads.network.geometry import best_pairs, least_in_group, point_along, point_index
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats

_TURN_OVER_M = 10.0
# Lines rated lower would cost more than any path may.
_LEAST_RATING = 0.05
# A new link runs on from its end within this angle, or meets a line at more than it.
_LINK_DEG = 30.0
# A link is probed at these shares of its length, for a line within this share of the buffer.
_PROBES, _PROBE_BUFFERS = np.linspace(0.1, 0.9, 9), 0.75


class TumParams(LineParams):
    contrast_low: float = Field(12.0, ge=1, le=255, description="grey levels of a bar that lets a line go on")
    min_piece_m: float = Field(24.0, ge=0, le=200, description="shorter lines are dropped at once")
    smooth_passes: int = Field(1, ge=0, le=20, description="before lines are split")
    fuzzy_length_m: Ramp = Field((10.0, 100.0), description="a line's length")
    fuzzy_orientation_deg: Ramp = Field((8.0, 40.0), description="its mean turn in 10 m")
    fuzzy_width_m: Trapezoid = Field((3.0, 6.0, 16.0, 30.0), description="its mean width")
    fuzzy_width_deviation_m: Ramp = Field((1.0, 8.0), description="the deviation of its width")
    fuzzy_grey_deviation: Ramp = Field((4.0, 30.0), description="that of its grey level")
    fuzzy_contrast: Ramp = Field(
        (0.0, 45.0), description="the contrast of its weaker edge; 0, 0 leaves this rating out"
    )
    composition: Composition = Field("root_product", description="how those ratings make one rating")
    channel_weights: tuple[float, ...] = Field(
        (), max_length=8, description="from 0 to 1, in the order of the channels; else 1"
    )
    buffer_m: float = Field(6.0, gt=0, le=100, description="channels' lines within this are fused")
    direction_difference_deg: float = Field(30.0, ge=0, le=90, description="if they run alike")
    fuzzy_gap_m: Ramp = Field(
        (8.0, 60.0), description="a gap's length; below the first, only the lines' directions count"
    )
    fuzzy_relative_gap: Ramp = Field((0.5, 3.0), description="a gap over the shorter line")
    fuzzy_collinear_deg: Ramp = Field((5.0, 35.0), description="a gap's departure from a straight line")
    fuzzy_junction_deg: Ramp = Field((30.0, 70.0), description="the angle at which a gap meets a line")
    junction_gap_m: float = Field(25.0, ge=0, le=500, description="the longest gap from an end to a line")
    seed_weight: float = Field(0.36, ge=0, le=1, description="lines rated this well are seeds")
    max_path_m: float = Field(250.0, gt=0, le=10_000, description="the bound on a path's length over its rating")
    min_distance_m: float = Field(60.0, ge=0, le=100_000, description="shorter networks go")
    link_m: float = Field(0.0, ge=0, le=500, description="the longest new link; 0 adds none")
    detour: float = Field(4.0, ge=1, le=20, description="a link must shorten the way by this factor")
    link_support: float = Field(0.7, ge=0, le=1, description="the share of a link that weak lines must cover")


def _mean_turn(chains: Chains) -> Floats:
    """Each chain's mean turn, in degrees over `_TURN_OVER_M`."""
    inner, turns = chains.turns()
    return _TURN_OVER_M * np.bincount(chains.of_place[inner], turns, len(chains)) / np.maximum(chains.lengths, 1e-9)


class Tum(LineMethod[TumParams]):
    name = "tum"
    params_class = TumParams
    # Speckle breaks a road into short, faint pieces.
    radar_defaults: ClassVar[dict[str, Any]] = LineMethod.radar_defaults | {"contrast_low": 8.0, "min_piece_m": 16.0}
    line_fusion = 2  # its search for paths is the thesis's way to connect fused lines

    @property
    def reach_m(self) -> float:
        # A detour that leaves the margin and comes back is twice as long as the margin is wide.
        params, smallest = self.params, max(params.min_distance_m for params in self.by_region)
        return max(self.network.reach_m, params.max_path_m, (params.detour + 1) * params.link_m / 2, 2 * smallest)

    def connect(self, graph: Graph) -> Graph:
        params, seen = self.params, graph
        graph = self.fused(
            graph.keep(graph.confidence > _LEAST_RATING), params.buffer_m, params.direction_difference_deg
        )
        if not len(graph):
            return graph
        graph, is_gap = self._with_gap_hypotheses(graph)
        is_seed = ~is_gap & (graph.confidence >= self.per_edge("seed_weight", graph))
        cost = graph.lengths / np.maximum(graph.confidence, 1e-3)
        graph = graph.keep(paths.paths_between_seeds(graph, cost, is_seed, params.max_path_m))
        graph = self._with_shortcuts(pipeline.connect(graph, self.network), seen)
        return cleaning.drop_small_networks(graph, self.per_edge("min_distance_m", graph))

    def rate(self, graph: Graph) -> Graph:
        """`smspl_lines` and `fuzzy_lines`: the ratings of each line, composed and weighed by its channel."""
        graph = smoothing.smooth(super().rate(graph), self.params.smooth_passes)
        chains = graph.strokes(self.params.max_turn_deg)
        region = region_of(graph, chains)
        ratings = [
            rising(chains.lengths, self.per_region("fuzzy_length_m", region)),
            falling(_mean_turn(chains), self.per_region("fuzzy_orientation_deg", region)),
            trapezoid(chains.mean(graph.width), self.per_region("fuzzy_width_m", region)),
            falling(chains.deviation(graph.width), self.per_region("fuzzy_width_deviation_m", region)),
            falling(chains.deviation(graph.edge_mark("grey")), self.per_region("fuzzy_grey_deviation", region)),
        ]
        if any(self.params.fuzzy_contrast):
            ratings.append(rising(chains.mean(graph.edge_mark("contrast")), self.per_region("fuzzy_contrast", region)))
        weights = np.clip([*self.params.channel_weights, *[1.0] * len(self.channels)], 0, 1)
        rating = composed(np.array(ratings), self.params.composition)
        rating *= weights[graph.marks["source"][chains.ends[:, 0]] // SOURCES_PER_CHANNEL]
        return replace(graph, confidence=rating[chains.of_edge].astype(np.float32)).with_marks("source", "region")

    def _with_gap_hypotheses(self, graph: Graph) -> tuple[Graph, np.ndarray]:
        """`split_lines` and the gaps of `calc_paths`, as rated edges. Returns which edges those are."""
        ends = gaps.Ends.of(graph)
        region = graph.marks["region"][ends.vertex]

        def by_length(distance: Floats, shorter: Floats, where: Any) -> Floats:
            relative = falling(distance / shorter, self.per_region("fuzzy_relative_gap", where))
            return np.minimum(falling(distance, self.per_region("fuzzy_gap_m", where)), relative)

        found = gaps.find_gaps(ends, max(params.fuzzy_gap_m[1] for params in self.by_region))
        where = region[found.first]
        angle = np.where(found.distance > self.per_region("fuzzy_gap_m", where)[0], found.swerve, found.turn / 2)
        in_line = falling(angle, self.per_region("fuzzy_collinear_deg", where))
        in_line = np.minimum(
            in_line, by_length(found.distance, np.minimum(ends.length[found.first], ends.length[found.second]), where)
        )
        found, in_line = found.where(in_line > 0), in_line[in_line > 0]
        # An end keeps its best gap, or a longer one would run beside the pieces that it skips.
        best = np.unique(best_pairs(found.first, found.second, found.distance / in_line))

        hits = gaps.find_hits(graph, ends, self.per_region("junction_gap_m", region))
        where = region[hits.end]
        across = np.minimum(
            rising(hits.angle, self.per_region("fuzzy_junction_deg", where)),
            by_length(hits.distance, ends.length[hits.end], where),
        )
        hits, across = hits.where(across > 0), across[across > 0]
        graph, feet = gaps.vertices_at(graph, hits.edge, hits.fraction)

        starts, goals = (
            np.concatenate([found.first[best], hits.end]),
            np.concatenate([ends.vertex[found.second[best]], feet]),
        )
        rating = gaps.GAP_CONFIDENCE * np.concatenate([in_line[best], across])
        # The sign marks a gap through the tidying.
        graph = graph.link(ends.vertex[starts], goals, ends.width[starts], -rating).tidied()
        return replace(graph, confidence=np.abs(graph.confidence)), graph.confidence < 0

    def _with_shortcuts(self, graph: Graph, seen: Graph) -> Graph:
        """New links from dead ends, where the network forces a detour and even weak lines show a road."""
        params = self.params
        if not params.link_m or not len(graph):
            return graph
        ends = gaps.Ends.of(graph)
        hits, found = gaps.find_hits(graph, ends, params.link_m), gaps.find_gaps(ends, params.link_m)
        found, hits = found.where(found.swerve < _LINK_DEG), hits.where(hits.angle > _LINK_DEG)
        starts = np.concatenate([found.first, hits.end])
        goals = np.concatenate([ends.vertex[found.second], graph.edges[hits.edge, (hits.fraction > 0.5).astype(int)]])
        links = graph.xy[np.column_stack([ends.vertex[starts], goals])]
        probes = np.concatenate([point_along(links, np.full(len(links), share)) for share in _PROBES])
        near = point_index(seen.densified(params.buffer_m).xy).query(
            probes, distance_upper_bound=params.buffer_m * _PROBE_BUFFERS
        )[0]
        support = np.isfinite(near).reshape(len(_PROBES), -1).mean(axis=0)
        length = np.hypot(*(links[:, 1] - links[:, 0]).T)
        able = np.flatnonzero(support >= params.link_support)
        able = able[least_in_group(starts[able], length[able])]
        way = paths.path_lengths(graph, ends.vertex[starts[able]], goals[able], params.detour * params.link_m)
        able = able[way > params.detour * length[able]]
        own, confidence = starts[able], gaps.GAP_CONFIDENCE * support[able]
        return junctions.node_crossings(graph.link(ends.vertex[own], goals[able], ends.width[own], confidence).tidied())
