"""Hasegawa: Steger lines, cut straight, rid of false ones by their grey or spectral class, and grouped."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from gpu_roads.backend import Array, Backend
from gpu_roads.methods import radiometry
from gpu_roads.methods.base import Tile
from gpu_roads.methods.channels import Channel
from gpu_roads.methods.lines import grouping
from gpu_roads.methods.lines.line_method import SOURCES_PER_CHANNEL, LineMethod, region_of
from gpu_roads.methods.lines.thresholds import yen_thresholds
from gpu_roads.methods.spectral.clusters import Clusters
from gpu_roads.methods.steger import LineParams
from gpu_roads.network.forming import pipeline
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Indices, Lines
from gpu_roads.ops.kernel import values_at
from gpu_roads.scene.sample import Sample

_COLOUR_WEIGHT = 3.0
# A link may bend a grouped line by this much more than the detector's lines turn.
_LINK_TURN_DEG = 10.0
# A class is false if the share of its length in long pieces is under this part of the scene's, and under the last.
_LONG_PIECE_M, _OF_USUAL_SHARE, _ENOUGH_SHARE = 50.0, 0.7, 0.2


class RidgeParams(LineParams):
    tolerance_m: float = Field(2.0, gt=0, le=50, description="of Douglas and Peucker's algorithm")
    classes: Literal["auto", "yen", "kmeans"] = Field(
        "auto", description="auto: Yen's for one band, k-means for several"
    )
    yen_weight: float = Field(0.8, gt=0, le=100, description="rho of equation 1")
    clusters: int = Field(8, ge=2, le=32, description="k of k-means")
    false_classes: Literal["short", "extremes", "none"] = Field(
        "none", description="those with few long lines, or the darkest and brightest"
    )
    group: bool = Field(True, description="false leaves the pieces ungrouped")
    group_angle_deg: float = Field(20.0, ge=0, le=90, description="between a line and the link")
    group_offset_m: float = Field(8.0, ge=0, le=100, description="the transverse gap")
    group_gap_m: float = Field(60.0, ge=0, le=500, description="the longitudinal gap")
    group_gap_ratio: float = Field(1.5, ge=0, le=100, description="the same, over the shorter piece")
    group_grey: float = Field(50.0, ge=0, le=255, description="the difference in mean brightness")
    group_sigmas: float = Field(4.0, ge=0, le=100, description="that of an end point, in deviations of the other piece")
    group_deviation: float = Field(2.0, ge=0, le=3, description="the sum of angle, offset and gap, each over its limit")
    min_group_m: float = Field(0.0, ge=0, le=500, description="shorter groups go")
    min_chain_m: float = Field(
        50.0, ge=0, le=5000, description="so do shorter lines, which may bend from group to group"
    )


class Ridge(LineMethod[RidgeParams]):
    name = "ridge"
    params_class = RidgeParams
    network_defaults: ClassVar[dict[str, Any]] = LineMethod.network_defaults | {
        "undershoot_m": 25.0,
        "min_network_m": 80.0,
    }

    def fit(self, sample: Sample, backend: Backend) -> None:
        super().fit(sample, backend)
        params = self.params
        self.clusters, self.thresholds, self.is_false_class = None, {}, np.zeros(256, bool)
        if params.false_classes == "none":
            return
        tiles = [Tile.of(backend, patch) for patch in sample.excerpt()]
        if params.classes == "kmeans" or (params.classes == "auto" and len(self.grid.roles) > 1):
            self.clusters = Clusters.fit(backend, sample, params.clusters, _COLOUR_WEIGHT)
        for channel in self.channels if self.clusters is None else ():
            counts = radiometry.histogram(tiles, [channel.image(tile) for tile in tiles])
            self.thresholds[channel.name] = yen_thresholds(counts, params.yen_weight)
        self.is_false_class = self._false_classes(Graph.of(Lines.joined([self.detect(tile) for tile in tiles])))

    @property
    def reach_m(self) -> float:
        return max(
            self.network.reach_m,
            *(2 * max(params.min_chain_m, params.min_group_m, params.group_gap_m) for params in self.by_region),
        )

    def examine(self, tile: Tile, graph: Graph, channel: Channel, grey: Array, params: RidgeParams) -> Graph:
        if self.params.false_classes == "none":
            return graph
        if self.clusters is None:
            classes = np.digitize(graph.marks["grey"], self.thresholds[channel.name])
        else:
            labels = self.clusters.labels(tile)
            tile.show("classes", labels)
            classes = values_at(tile.backend, labels, tile.flat(graph.xy / self.grid.resolution))
        return graph.marked(**{"class": classes.astype(np.uint8)})

    def rate(self, graph: Graph) -> Graph:
        graph = self._without_false_lines(super().rate(graph))
        channel = graph.marks["source"] // SOURCES_PER_CHANNEL
        bright = np.array([one.bright for one in self.channels])[channel]
        confidence = np.minimum(graph.confidence * 255 / (2 * self.params.contrast_high), 1)
        return replace(graph, confidence=confidence).with_marks("source", "region", "grey", bright=bright)

    def connect(self, graph: Graph) -> Graph:
        graph = self.fused(graph)
        if self.params.group and len(graph):
            graph = grouping.grouped(
                graph, self._pieces(graph), partial(self._limits, graph), self.per_edge("min_group_m", graph)
            )
        chains = graph.strokes(self.params.max_turn_deg + _LINK_TURN_DEG)
        graph = graph.keep((chains.lengths >= self.per_region("min_chain_m", region_of(graph, chains)))[chains.of_edge])
        return pipeline.connect(graph, self.network)

    def _limits(self, graph: Graph, vertices: Indices) -> grouping.Limits:
        region = graph.marks["region"][vertices]
        return grouping.Limits._make(self.per_region(f"group_{name}", region) for name in grouping.Limits._fields)

    def _pieces(self, graph: Graph) -> grouping.Pieces:
        return grouping.Pieces.of(graph, graph.strokes(self.params.max_turn_deg), self.params.tolerance_m)

    def _without_false_lines(self, graph: Graph) -> Graph:
        """Drop each straight piece that lies mostly in false classes."""
        if not self.is_false_class.any() or not len(graph):
            return graph
        pieces, is_false = self._pieces(graph), self.is_false_class[graph.marks["class"][graph.edges]].mean(axis=1)
        return graph.keep(pieces.mean(graph, is_false)[pieces.of_edge] <= 0.5)

    def _false_classes(self, graph: Graph) -> Flags:
        """Label the classes by the sample's lines. The paper leaves their naming to an operator."""
        false = np.zeros(256, bool)
        count = len(self.clusters) if self.clusters is not None else 1 + max(map(len, self.thresholds.values()))
        if not len(graph):
            return false
        pieces, classes = self._pieces(graph), graph.marks["class"][graph.edges[:, 0]]
        total = np.bincount(classes, graph.lengths, 256)
        in_long = np.bincount(classes, graph.lengths * (pieces.lengths[pieces.of_edge] > _LONG_PIECE_M), 256)
        if self.params.false_classes == "short":
            return np.asarray(in_long < total * min(_OF_USUAL_SHARE * in_long.sum() / total.sum(), _ENOUGH_SHARE))
        false[[0, count - 1]] = count > 2
        # The paper's roads are a middle grey. Where they are the brightest or darkest thing, their class must stay.
        return false & (in_long < _ENOUGH_SHARE * in_long.sum())
