"""Intermap (Hoheisel 2003, 3.2.3 and 4.2): Steger lines, scored by the SAR road operator and moved by snakes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from gpu_roads.backend import Array, Backend
from gpu_roads.methods import radiometry
from gpu_roads.methods.base import Tile
from gpu_roads.methods.channels import Channel
from gpu_roads.methods.filters import eroded
from gpu_roads.methods.lines import snakes
from gpu_roads.methods.lines.fuzzy import Ramp, Trapezoid, falling, rising, trapezoid
from gpu_roads.methods.lines.line_method import LineMethod
from gpu_roads.methods.steger import LineParams
from gpu_roads.network.chains import Chains
from gpu_roads.network.forming import cleaning, gaps, pipeline
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Indices
from gpu_roads.ops.radar import RoadOperator, road_scores
from gpu_roads.scene.sample import Sample
from gpu_roads.scene.scene import Scene

# Of equal scores, as across a wide road, the one on the Steger line wins: the far side of the reach costs this much.
_HOLD = 0.15
_MOST_PIXELS = 16  # that a snake may move
# A line's confidence is a half at `min_score`, and falls to 0 over this much score below it.
_PASS, _DOUBT = 0.5, 0.25
_BEST_SCORE = 12.0  # the maximum of equation 3
_SNAKES: dict[str, Any] = {"snake_m": 6.0}


class IntermapParams(LineParams):
    mask_road_m: float = Field(5.0, gt=0, le=200, description="the operator's centre region")
    mask_guard_m: float = Field(4.0, ge=0, le=200, description="the strip beside it")
    mask_side_m: float = Field(6.0, gt=0, le=200, description="each adjoining region")
    mask_length_m: float = Field(24.0, gt=0, le=400, description="its three parts together")
    directions: int = Field(12, ge=2, le=64, description="turns of the mask")
    turn_deg: float = Field(0.0, ge=0, le=90, description="how far from a line's own direction the mask is turned")
    erode: bool = Field(False, description="erode the operator's image first")
    equalise: bool = Field(False, description="and make its histogram flat")
    edge_max: float = Field(1.5, gt=0.17, le=100, description="M of equation 1")
    edge_ratio: Ramp = Field((1.05, 1.6), description="e1 and e2")
    uniformity_min: float = Field(0.1, gt=0, le=1, description="epsilon of equation 2")
    uniformity_ratio: Ramp = Field((1.0, 1.5), description="u1 and u2")
    min_score: float = Field(0.08, ge=-3, le=1, description="a line's mean score: 0 is even ground, 1 a perfect road")
    snake_m: float = Field(
        0.0, ge=0, le=200, description="how far a snake may move a line; 6 if one of the next three is set"
    )
    rigidity: float = Field(0.1, ge=0, le=10, description="of a snake")
    population: int = Field(12, ge=6, le=128, description="of the genetic search")
    generations: int = Field(0, ge=0, le=200, description="of that search; 0 takes the best of the first")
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

    @classmethod
    def values_for(cls, scene: Scene, stated: dict[str, Any]) -> dict[str, Any]:
        values = super().values_for(scene, stated)
        return (_SNAKES if values.keys() & {"rigidity", "population", "generations"} else {}) | values

    def prepare(self) -> None:
        super().prepare()
        # All regions' lines carry equally many scores, so the snakes' reach is the scene's.
        reach = math.ceil(self.pixels("snake_m", self.params.snake_m, 0, _MOST_PIXELS))
        self.offsets = np.arange(-reach, reach + 1, dtype=np.float32)
        self.halo = max(self.halo, 16 + reach + max(self._operator(params).reach for params in self.by_region))

    def fit(self, sample: Sample, backend: Backend) -> None:
        super().fit(sample, backend)
        self.equalising: dict[str, NDArray[np.uint8]] = {}
        if self.params.equalise:
            tiles = [Tile.of(backend, patch) for patch in sample.excerpt()]
            for channel in self.channels:
                images = [self._operator_image(tile, channel, channel.image(tile)) for tile in tiles]
                self.equalising[channel.name] = radiometry.equalising(radiometry.histogram(tiles, images))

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

    def _operator_image(self, tile: Tile, channel: Channel, grey: Array) -> Array:
        """Section 4.2.1: the image, eroded and then equalised."""
        if self.params.erode:
            grey = eroded(tile.backend.xp, grey, bright=channel.bright)
        tones = self.equalising.get(channel.name)
        return grey if tones is None else tile.backend.table(tones).take(grey)

    def examine(self, tile: Tile, graph: Graph, channel: Channel, grey: Array, params: IntermapParams) -> Graph:
        image, even = self._operator_image(tile, channel, grey), 1 / (3 * params.edge_max**2)

        def scores(places: Indices, headings: Floats | None = None) -> Floats:
            """The road score of equation 3 on a logarithmic scale, from even ground at 0 to its maximum at 1."""
            found = road_scores(tile.backend, image, places.reshape(-1, 2), self._operator(params),
                                bright=channel.bright, headings=headings, turn_deg=params.turn_deg)  # fmt: skip
            return np.asarray(np.log(found / even) / np.log(_BEST_SCORE / even), np.float32).reshape(places.shape[:-1])

        if tile.stages is not None:
            tile.show(f"{channel.name}_score", scores(np.moveaxis(np.indices(tile.box.shape)[::-1], 0, -1)))
        normals = graph.marks["normal"]
        places = np.floor(graph.xy[:, None] / self.grid.resolution + self.offsets[:, None] * normals[:, None])
        headings = np.repeat(np.arctan2(normals[:, 0], -normals[:, 1]), len(self.offsets))
        return graph.marked(scores=scores(places.astype(np.int64) - tile.origin, headings), across=normals)

    def rate(self, graph: Graph) -> Graph:
        graph = super().rate(graph)
        chains = graph.strokes(self.params.max_turn_deg)
        moved, scores = self._snaked(graph, chains) if len(self.offsets) > 1 else (graph, graph.marks["scores"][:, 0])
        score = chains.mean(scores[graph.edges].mean(axis=1))[chains.of_edge]
        least = self.per_edge("min_score", graph)
        confidence = _PASS * rising(score, (least - _DOUBT, least)) + (1 - _PASS) * rising(score, (least, 1))
        return replace(moved, confidence=confidence.astype(np.float32)).with_marks("source", "region")

    def connect(self, graph: Graph) -> Graph:
        graph = self.fused(graph.keep(graph.confidence >= _PASS))
        if not len(graph):
            return graph
        for _ in range(2):
            graph = self._reconnect_collinear(graph)
        graph = pipeline.connect(self._reconnect_perpendicular(graph), self.network)
        return cleaning.drop_small_networks(graph, self.per_edge("trim_m", graph))

    def _snaked(self, graph: Graph, chains: Chains) -> tuple[Graph, Floats]:
        """The lines where their snakes come to rest, and each vertex's score there."""
        params, normals = self.params, graph.marks["across"]
        pull = graph.marks["scores"] - _HOLD * (self.offsets / self.offsets[-1]) ** 2
        start = snakes.genetic_start(
            chains,
            pull,
            normals,
            rigidity=params.rigidity,
            population=params.population,
            generations=params.generations,
            seed=self.options.seed,
        )
        return snakes.settle(graph, pull, normals, start, step_m=self.grid.resolution, rigidity=params.rigidity)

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
