"""Hasegawa: Steger lines, cut straight, rid of false ones by their grey or spectral class, and grouped."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from gpu_roads.backend import Array, Backend
from gpu_roads.methods.base import Tile
from gpu_roads.methods.channels import Channel
from gpu_roads.methods.lines.line_method import SOURCES_PER_CHANNEL, LineMethod, region_of
from gpu_roads.methods.lines.steger import LineParams, strokes
from gpu_roads.methods.lines.thresholds import yen_thresholds
from gpu_roads.methods.spectral.clusters import Clusters
from gpu_roads.network import forming, gaps
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices, Lines
from gpu_roads.ops.kernel import values_at
from gpu_roads.scene.sample import Sample

_GROUPING_ROUNDS = 3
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
        "short", description="those with few long lines, or the darkest and brightest"
    )
    group_angle_deg: float = Field(30.0, ge=0, le=90, description="between a line and the link")
    group_offset_m: float = Field(8.0, ge=0, le=100, description="the transverse gap")
    group_gap_m: float = Field(30.0, ge=0, le=500, description="the longitudinal gap")
    group_grey: float = Field(50.0, ge=0, le=255, description="the difference in brightness")
    min_chain_m: float = Field(50.0, ge=0, le=5000, description="shorter grouped lines go")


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
        self.clusters, self.thresholds = None, {}
        tiles = [Tile.of(backend, patch) for patch in sample.excerpt()]
        if params.classes == "kmeans" or (params.classes == "auto" and len(self.grid.roles) > 1):
            self.clusters = Clusters.fit(backend, sample, params.clusters, _COLOUR_WEIGHT)
        for channel in self.channels if self.clusters is None else ():
            levels = np.concatenate([backend.download(channel.image(tile))[tile.host.valid > 0] for tile in tiles])
            self.thresholds[channel.name] = yen_thresholds(np.bincount(levels, minlength=256), params.yen_weight)
        self.is_false_class = self._false_classes(Graph.of(Lines.joined([self.detect(tile) for tile in tiles])))

    @property
    def reach_m(self) -> float:
        return max(self.network.reach_m, *(2 * params.min_chain_m for params in self.by_region))

    def examine(self, tile: Tile, graph: Graph, channel: Channel, grey: Array, params: RidgeParams) -> Graph:
        if self.clusters is None:
            classes = np.digitize(graph.marks["grey"], self.thresholds[channel.name])
        else:
            labels = self.clusters.labels(tile)
            tile.show("classes", labels)
            classes = values_at(tile.backend, labels, tile.flat(graph.xy / self.grid.resolution))
        return replace(graph, marks=graph.marks | {"class": classes.astype(np.uint8)})

    def connect(self, graph: Graph) -> Graph:
        params = self.params
        graph = self._without_false_lines(self.across_regions(graph))
        graph = self.fused(graph)
        for _ in range(_GROUPING_ROUNDS):
            graph = self._grouped(graph)
        chains = strokes(graph, params.max_turn_deg + _LINK_TURN_DEG)
        graph = graph.keep((chains.lengths >= self.per_region("min_chain_m", region_of(graph, chains)))[chains.of_edge])
        return forming.connect(
            replace(graph, confidence=np.minimum(graph.confidence * 255 / (2 * params.contrast_high), 1)), self.network
        )

    def _straight_pieces(self, graph: Graph) -> tuple[Indices, Floats]:
        """Section 2.3: cut lines into straight pieces. Returns each edge's piece, and that piece's length."""
        chains = strokes(graph, self.params.max_turn_deg)
        corners = np.delete(chains.corners(self.params.tolerance_m), chains.offsets[1:] - 1)
        piece = np.empty(len(graph), np.int64)
        piece[chains.steps] = np.cumsum(corners) - 1
        return piece, np.bincount(piece, graph.lengths)[piece]

    def _without_false_lines(self, graph: Graph) -> Graph:
        """Drop each straight piece that lies mostly in false classes."""
        piece, length = self._straight_pieces(graph)
        is_false = self.is_false_class[graph.marks["class"][graph.edges]].mean(axis=1)
        return graph.keep(np.bincount(piece, is_false * graph.lengths)[piece] <= 0.5 * length)

    def _false_classes(self, graph: Graph) -> Flags:
        """Judge the classes by the sample's lines. The paper leaves their naming to an operator."""
        false = np.zeros(256, bool)
        count = len(self.clusters) if self.clusters is not None else 1 + max(map(len, self.thresholds.values()))
        if self.params.false_classes == "extremes" and count > 2:
            false[[0, count - 1]] = True
        elif self.params.false_classes == "short" and len(graph):
            classes, piece_length = graph.marks["class"][graph.edges[:, 0]], self._straight_pieces(graph)[1]
            total = np.bincount(classes, graph.lengths, 256)
            in_long = np.bincount(classes, graph.lengths * (piece_length > _LONG_PIECE_M), 256)
            false = in_long < total * min(_OF_USUAL_SHARE * in_long.sum() / max(total.sum(), 1e-9), _ENOUGH_SHARE)
        return false

    def _grouped(self, graph: Graph) -> Graph:
        """Section 2.4. A junction's deviation is the sum of angle, offset and gap, each over its limit."""
        ends = gaps.Ends.of(graph)
        found = gaps.find_gaps(
            ends, max(np.hypot(params.group_gap_m, params.group_offset_m) for params in self.by_region)
        )
        region = graph.marks["region"][ends.vertex[found.first]]
        grey = graph.chains.mean(graph.edge_mark("grey"))[ends.chain]
        net_gap = np.sqrt(np.maximum(found.distance**2 - found.offset**2, 0))
        measures = {"group_angle_deg": found.swerve, "group_offset_m": found.offset, "group_gap_m": net_gap,
                    "group_grey": np.abs(grey[found.first] - grey[found.second])}  # fmt: skip
        shares = np.array([value / np.maximum(self.per_region(key, region), 1e-9) for key, value in measures.items()])
        bright = np.array([channel.bright for channel in self.channels])[
            graph.marks["source"][ends.vertex] // SOURCES_PER_CHANNEL
        ]
        passes = (shares <= 1).all(axis=0) & (bright[found.first] == bright[found.second])
        passes &= found.distance <= ends.length[found.first] + ends.length[found.second]
        return gaps.close_gaps(graph, ends, found.where(passes), shares[:3].sum(axis=0)[passes])
