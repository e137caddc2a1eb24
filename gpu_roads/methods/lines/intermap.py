"""Intermap (Hoheisel 2003, 3.2.3 and 4.2): Steger lines, judged by the SAR road operator and moved by snakes."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, model_validator

from gpu_roads.backend import Array
from gpu_roads.methods.base import Tile
from gpu_roads.methods.channels import Channel
from gpu_roads.methods.lines import snakes
from gpu_roads.methods.lines.fuzzy import Ramp, Trapezoid, falling, trapezoid
from gpu_roads.methods.lines.line_method import LineMethod
from gpu_roads.methods.lines.steger import LineParams, strokes
from gpu_roads.network import cleaning, forming, gaps
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Indices
from gpu_roads.ops.radar import RoadOperator, road_scores

_REACH = 2  # the region of interest: pixels to either side of a Steger line
# Of equal scores, as across a wide road, the one on the Steger line wins: a squared pixel from it costs this much.
_HOLD = 0.04
_BEST_SCORE = 12.0  # the maximum of equation 3


class IntermapParams(LineParams):
    mask_road_m: float = Field(5.0, gt=0, le=200, description="the operator's centre region")
    mask_guard_m: float = Field(4.0, ge=0, le=200, description="the strip beside it")
    mask_side_m: float = Field(6.0, gt=0, le=200, description="each adjoining region")
    mask_length_m: float = Field(24.0, gt=0, le=400, description="its three parts together")
    directions: int = Field(12, ge=2, le=64, description="turns of the mask")
    edge_max: float = Field(1.5, gt=0.17, le=100, description="M of equation 1")
    edge_ratio: Ramp = Field((1.05, 1.6), description="e1 and e2")
    uniformity_min: float = Field(0.1, gt=0, le=1, description="epsilon of equation 2")
    uniformity_ratio: Ramp = Field((1.0, 2.0), description="u1 and u2")
    min_score: float = Field(0.12, ge=-3, le=1, description="a line's mean score: 0 is even ground, 1 a perfect road")
    rigidity: float = Field(0.1, ge=0, le=10, description="of a snake")
    population: int = Field(12, ge=6, le=128, description="of the genetic search")
    generations: int = Field(6, ge=0, le=200, description="likewise")
    collinear_gap_m: Ramp = Field((30.0, 60.0), description="fuzzy length of a gap between ends")
    collinear_deg: Ramp = Field((10.0, 30.0), description="fuzzy departure from a straight line")
    perpendicular_gap_m: Ramp = Field((10.0, 30.0), description="fuzzy length of a gap from an end to a line")
    perpendicular_deg: Trapezoid = Field((40.0, 70.0, 110.0, 140.0), description="fuzzy angle of that junction")
    relative_gap: Ramp = Field((0.5, 1.5), description="fuzzy gap over the shorter line")
    trim_m: float = Field(80.0, ge=0, le=100_000, description="shorter networks go")

    @model_validator(mode="after")
    def _ratios_span(self) -> "IntermapParams":
        if self.edge_ratio[0] == self.edge_ratio[1] or not 1 <= self.uniformity_ratio[0] < self.uniformity_ratio[1]:
            raise ValueError("edge_ratio and uniformity_ratio each need two different numbers, the latter from 1 up")
        return self


class Intermap(LineMethod[IntermapParams]):
    name = "intermap"
    params_class = IntermapParams
    radar_defaults: ClassVar[dict[str, Any]] = LineMethod.radar_defaults | {"min_score": 0.25}

    def prepare(self) -> None:
        super().prepare()
        self.halo = max(self.halo, 16 + max(self._operator(params).reach for params in self.by_region))

    @property
    def reach_m(self) -> float:
        return max(self.network.reach_m, *(1.5 * params.trim_m for params in self.by_region))

    def _operator(self, params: IntermapParams) -> RoadOperator:
        sizes = [
            self.pixels(key, getattr(params, key), 0, 256)
            for key in ("mask_road_m", "mask_guard_m", "mask_side_m", "mask_length_m")
        ]
        return RoadOperator._make(
            [
                *sizes,
                params.directions,
                params.edge_max,
                params.uniformity_min,
                *params.uniformity_ratio,
                *params.edge_ratio,
            ]
        )

    def _scores(self, tile: Tile, places: Indices, channel: Channel, grey: Array, params: IntermapParams) -> Floats:
        """The road score of equation 3 on a logarithmic scale, from even ground at 0 to its maximum at 1."""
        even = 1 / (3 * params.edge_max**2)
        scores = road_scores(tile.backend, grey, places, self._operator(params), bright=channel.bright)
        return np.asarray(np.log(scores / even) / np.log(_BEST_SCORE / even), np.float32)

    def examine(self, tile: Tile, graph: Graph, channel: Channel, grey: Array, params: IntermapParams) -> Graph:
        across = np.arange(-_REACH, _REACH + 1)[:, None] * graph.marks["normal"][:, None]
        places = np.floor(graph.xy[:, None] / self.grid.resolution + across).astype(np.int64) - tile.origin
        scores = self._scores(tile, places.reshape(-1, 2), channel, grey, params).reshape(-1, 2 * _REACH + 1)
        if tile.stages is not None:
            everywhere = np.indices(tile.box.shape).reshape(2, -1)[::-1].T
            tile.show(
                f"{channel.name}_score", self._scores(tile, everywhere, channel, grey, params).reshape(tile.box.shape)
            )
        return replace(graph, marks=graph.marks | {"scores": scores, "across": graph.marks["normal"]})

    def connect(self, graph: Graph) -> Graph:
        graph = self._snaked(self.across_regions(graph))
        graph = self.fused(graph)
        for _ in range(2):
            graph = self._reconnect_collinear(graph)
        graph = forming.connect(self._reconnect_perpendicular(graph), self.network)
        return cleaning.drop_small_networks(graph, self.per_edge("trim_m", graph))

    def _snaked(self, graph: Graph) -> Graph:
        params, scores, normals = self.params, graph.marks["scores"], graph.marks["across"]
        chains = strokes(graph, params.max_turn_deg)
        pull = scores - _HOLD * np.arange(-_REACH, _REACH + 1, dtype=np.float32) ** 2
        start = snakes.genetic_start(
            chains,
            pull,
            normals,
            rigidity=params.rigidity,
            population=params.population,
            generations=params.generations,
            seed=self.options.seed,
        )
        moved, score = snakes.settle(graph, pull, normals, start, step_m=self.grid.resolution, rigidity=params.rigidity)
        confidence = chains.mean(score[graph.edges].mean(axis=1))[chains.of_edge].astype(np.float32)
        wanted = confidence >= self.per_edge("min_score", graph)
        return replace(moved, confidence=confidence.clip(0, 1)).with_marks("source", "region").keep(wanted)

    def _reconnect_collinear(self, graph: Graph) -> Graph:
        ends = gaps.Ends.of(graph)
        found = gaps.find_gaps(ends, max(params.collinear_gap_m[1] for params in self.by_region))
        region = graph.marks["region"][ends.vertex[found.first]]
        rating = np.minimum.reduce(
            [
                falling(found.distance, self.per_region("collinear_gap_m", region)),
                falling(
                    found.distance / np.minimum(ends.length[found.first], ends.length[found.second]),
                    self.per_region("relative_gap", region),
                ),
                falling(found.swerve, self.per_region("collinear_deg", region)),
            ]
        )
        return gaps.close_gaps(
            graph, ends, found.where(rating > 0), (found.distance / np.maximum(rating, 1e-9))[rating > 0]
        )

    def _reconnect_perpendicular(self, graph: Graph) -> Graph:
        ends = gaps.Ends.of(graph)
        hits = gaps.find_hits(graph, ends, max(params.perpendicular_gap_m[1] for params in self.by_region))
        region = graph.marks["region"][ends.vertex[hits.end]]
        rating = np.minimum.reduce([
            falling(hits.distance, self.per_region("perpendicular_gap_m", region)),
            falling(hits.distance / ends.length[hits.end], self.per_region("relative_gap", region)),
            trapezoid(hits.angle, self.per_region("perpendicular_deg", region)),
        ])  # fmt: skip
        return gaps.close_hits(graph, ends, hits.where(rating > 0))
