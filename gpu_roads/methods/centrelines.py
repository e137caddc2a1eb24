"""From road levels to lines: what `vectorize` and `learned` share."""

import math
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import Field, model_validator

from gpu_roads.backend import Array
from gpu_roads.config import Params
from gpu_roads.methods.base import Method, Tile
from gpu_roads.network import cleaning, forming, smoothing
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from gpu_roads.ops import skeleton


class CentrelineParams(Params):
    threshold: float = Field(0.5, gt=0, le=1, description="this probability is road")
    low_threshold: float = Field(0.2, gt=0, le=1, description="this is road where it joins two roads")
    bridge_m: float = Field(30.0, ge=0, le=200, description="how far the low threshold reaches from a road")
    max_width_m: float = Field(60.0, gt=0, le=300, description="wider areas get no centreline")

    @model_validator(mode="after")
    def _low_is_lower(self) -> "CentrelineParams":
        if "low_threshold" in self.model_fields_set and self.low_threshold > self.threshold:
            raise ValueError("low_threshold must not exceed threshold")
        return self


P = TypeVar("P", bound=CentrelineParams)


def window_of(tile: Tile) -> tuple[int, int, int, int]:
    rows, cols = tile.core.inside(tile.box)
    return cols.start, rows.start, cols.stop, rows.stop


class CentrelineMethod(Method[P]):
    network_defaults: ClassVar[dict[str, Any]] = {
        "gap_m": 0.0,
        "undershoot_m": 0.0,
        "min_network_m": 8.0,
        "junction_widths": 0.8,
        "spur_widths": 1.0,
        "border_m": 2.0,
        "spur_m": 6.0,
        "stub_m": 12.0,
    }

    def prepare_tracing(self) -> int:
        """Return the halo that tracing needs."""
        self.reach = round(min(self.params.bridge_m / self.grid.resolution, 256))
        # Where two roads cross, the area to thin is up to twice as wide as they are.
        self.max_width = math.ceil(np.clip(2 * self.params.max_width_m / self.grid.resolution, 8, 640))
        self.spacing = 2 ** int(np.clip(round(math.log2(4 / self.grid.resolution)), 1, 5))
        return self.reach + self.max_width + 2 * self.spacing

    def trace(self, tile: Tile, levels: Array) -> Lines:
        """The centrelines of `levels`, a probability times 255."""
        backend, params, resolution = tile.backend, self.params, self.grid.resolution
        high, low = (max(1, math.ceil(255 * value)) for value in (params.threshold, params.low_threshold))
        cells = skeleton.hysteresis(backend, levels, min(low, high), high, self.reach)
        thinned = skeleton.thin(backend, cells, self.max_width)
        edges = skeleton.trace(backend, thinned, levels, tile.box[:2], window_of(tile), self.spacing)
        sections = skeleton.cross_sections(backend, levels, edges.pixels, self.max_width)
        for name, image in (("probability", levels), ("mask", cells), ("skeleton", thinned)):
            tile.show(name, image)
        # Thinning is right to a pixel; a larger shift belongs to a junction or a corner.
        shift = np.where(np.hypot(*sections[:, :2].T)[:, None] <= 1.2, sections[:, :2], 0).astype(np.float64)
        pixel = tile.places(edges.pixels) + 0.5
        width = sections[edges.ends, 2].mean(axis=1) * resolution
        marks = {"shift": (shift * resolution).astype(np.float32)[edges.ends.ravel()]}
        return Lines.of_segments(pixel[edges.ends] * resolution, width, edges.level / 255, marks)

    def connect(self, graph: Graph) -> Graph:
        chains, width = graph.chains, graph.width
        for _ in range(2):  # a section inside a junction measures the junction
            width = np.minimum(width, 1.1 * chains.mean(width)[chains.of_edge], dtype=np.float32)
        is_area = (chains.mean(width) > self.params.max_width_m) & (graph.degree[chains.ends] < 3).any(axis=1)
        graph = Graph(graph.xy + graph.marks["shift"], graph.edges, width, graph.confidence).keep(
            ~is_area[chains.of_edge]
        )
        graph = cleaning.trim_weak_ends(graph, self.params.threshold - 0.5 / 255)
        # The steps that follow cost by the vertex, and most traced vertices add nothing.
        graph = smoothing.simplify(
            smoothing.smooth(graph, min(self.network.smooth_passes, 1)), self.network.simplify_m / 2
        )
        return forming.connect(graph, self.network)
