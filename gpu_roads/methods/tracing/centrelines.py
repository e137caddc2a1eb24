"""From road levels to lines: what `vectorize` and `learned` share."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import Field, model_validator

from gpu_roads.backend import Array
from gpu_roads.config import Params
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Method, Tile
from gpu_roads.methods.tracing.orientation import orientation_at
from gpu_roads.network.forming import cleaning, pipeline, smoothing
from gpu_roads.network.geometry import norm
from gpu_roads.network.graph import LOOKS_MAIN, ORIENTATION, Graph
from gpu_roads.network.lines import Floats, Indices, Lines, Marks
from gpu_roads.ops import skeleton

# Thinning is right to about this many pixels; a larger shift to the road's middle belongs to a junction or a corner.
_THINNING_ERROR = 1.2
# No stretch is taken as more than this many times as wide as its road, for a section in a junction measures that.
_WIDEST_STRETCH = 1.1
# The scene's border is repeated outward by half a usual road's width. A road that the border cuts lengthwise then has
# its middle about where it truly is, and is left out if that is beyond the border.
_BEYOND_M = 3.5
# A line is traced with a vertex about every so many metres, and at most every so many pixels.
_VERTEX_M, _MOST_SPACING = 4.0, 32
# In pixels: the least and the most that is thinned, and the furthest that the low threshold reaches.
_THINNED_PIXELS, _MOST_REACH = (8, 640), 256
# The limit of road in a square of this side. It is a street every 20 m each way; dense towns have a third of it.
MOST_KM_PER_KM2, _SQUARE_M = 100, 500.0


class CentrelineParams(Params):
    threshold: float = Field(0.5, gt=0, le=1, description="this probability is road")
    low_threshold: float = Field(0.2, gt=0, le=1, description="this is road where it joins two roads")
    end_share: float = Field(1.0, gt=0, le=1, description="a dead end runs on down to this share of the threshold")
    bridge_m: float = Field(30.0, ge=0, le=200, description="how far the low threshold reaches from a road")
    max_width_m: float = Field(60.0, gt=0, le=300, description="wider areas get no centreline")

    @model_validator(mode="after")
    def _low_is_lower(self) -> "CentrelineParams":
        if "low_threshold" in self.model_fields_set and self.low_threshold > self.threshold:
            raise ValueError("low_threshold must not exceed threshold")
        return self


P = TypeVar("P", bound=CentrelineParams)
_Lookup = Callable[[Indices], Floats]


def _level(probability: float) -> int:
    return max(1, math.ceil(255 * probability))


def _repeat_outward(image: Array, rows: slice, cols: slice, pixels: int) -> None:
    """Repeat the outermost pixels of `image[rows, cols]` so many times around it."""
    image[max(rows.start - pixels, 0) : rows.start] = image[rows.start]
    image[rows.stop : rows.stop + pixels] = image[rows.stop - 1]
    image[:, max(cols.start - pixels, 0) : cols.start] = image[:, cols.start, None]
    image[:, cols.stop : cols.stop + pixels] = image[:, cols.stop - 1, None]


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
    sees_ground = False  # whether the tile's pixels are an image, and no mask

    def prepare_tracing(self) -> int:
        """Return the halo that tracing needs."""
        self.reach = round(min(self.params.bridge_m / self.grid.resolution, _MOST_REACH))
        # Where two roads cross, the area to thin is up to twice as wide as they are.
        self.max_width = math.ceil(np.clip(2 * self.params.max_width_m / self.grid.resolution, *_THINNED_PIXELS))
        self.spacing = int(np.clip(2 ** round(math.log2(_VERTEX_M / self.grid.resolution)), 2, _MOST_SPACING))
        self.beyond = min(math.ceil(_BEYOND_M / self.grid.resolution), _MOST_SPACING)
        self.margin = max(self.margin, self.beyond)
        return self.reach + self.max_width + 2 * self.spacing

    @property
    def threshold_level(self) -> int:
        """The level, of 255, from which a pixel is road."""
        return _level(self.params.threshold)

    def close_gaps(self, tile: Tile, levels: Array, cells: Array, thinned: Array) -> Array | None:
        """The `cells`, with further ones on where a road seems to go on; None if it nowhere does."""
        return None

    def trace(
        self, tile: Tile, levels: Array, width_at: _Lookup | None = None, main_at: _Lookup | None = None
    ) -> Lines:
        """Trace the centrelines of `levels` (rows, columns), a probability times 255.

        `width_at` gives the roads' widths in pixels at flat indices. Without it they are measured in `levels`.
        `main_at` gives the mark `LOOKS_MAIN`.
        """
        backend, resolution, high = tile.backend, self.grid.resolution, self.threshold_level
        _repeat_outward(levels, *self.grid.box.clipped(tile.box).inside(tile.box), self.beyond)
        cells = skeleton.hysteresis(backend, levels, min(_level(self.params.low_threshold), high), high, self.reach)
        thinned = skeleton.thin(backend, cells, self.max_width)
        if (closed := self.close_gaps(tile, levels, cells, thinned)) is not None:
            cells, thinned = closed, skeleton.thin(backend, closed, self.max_width)
        edges = skeleton.trace(backend, thinned, levels, tile.box[:2], tile.window(tile.core), self.spacing)
        places = tile.places(edges.pixels) + 0.5
        segments = places[edges.ends] * resolution
        self._require_roads(segments)
        sections = skeleton.cross_sections(backend, levels, edges.pixels, self.max_width)
        for name, image in (("probability", levels), ("mask", cells), ("skeleton", thinned)):
            tile.show(name, image)
        width = sections.width if width_at is None else width_at(edges.pixels)
        shift = np.where(norm(sections.to_middle)[:, None] <= _THINNING_ERROR, sections.to_middle, 0)
        marks: Marks = {"shift": (shift.astype(np.float64) * resolution).astype(np.float32)[edges.ends.ravel()]}
        if main_at is not None:
            marks[LOOKS_MAIN] = main_at(edges.pixels)[edges.ends.ravel()]
        if self.sees_ground and self.network.overpasses:
            # A vertex on the core's border may have further edges in the next tile.
            degree = np.bincount(edges.ends.ravel(), minlength=len(places))
            may_branch = (degree > 2) | ~tile.core.grown(-self.spacing).holds(places)
            orientation = np.zeros(len(places), np.complex64)
            orientation[may_branch] = orientation_at(tile, places[may_branch], resolution)
            marks[ORIENTATION] = orientation[edges.ends.ravel()]
        return Lines.of_segments(segments, width[edges.ends].mean(axis=1) * resolution, edges.level / 255, marks)

    def _require_roads(self, segments: Floats) -> None:
        """Refuse noise, whose lines would take gigabytes to form. `segments` is (n, 2, 2), in metres."""
        limit = MOST_KM_PER_KM2 * _SQUARE_M**2 / 1000
        lengths = norm(segments[:, 1] - segments[:, 0])
        if lengths.sum() <= limit:
            return
        col, row = (segments[:, 0] // _SQUARE_M).astype(np.int64).T
        col, row = col - col.min(), row - row.min()
        if (most := np.bincount(row * (col.max() + 1) + col, lengths).max()) > limit:
            raise InputError(
                f"{self.scene.name}: gives {1000 * most / _SQUARE_M**2:.0f} km of line on a square kilometre, over the "
                f"limit of {MOST_KM_PER_KM2}, so it holds noise and no roads; check its pixel size and which of its "
                "values are road, or raise `threshold`"
            )

    def rate(self, graph: Graph) -> Graph:
        self._require_roads(graph.segments)  # a tile may be smaller than a square
        return graph

    def graded(self, graph: Graph) -> Graph:
        """The traced lines, with the attributes that must outlast their simplification."""
        return graph

    def connect(self, graph: Graph) -> Graph:
        chains, width = graph.chains, graph.width
        for _ in range(2):
            width = np.minimum(width, _WIDEST_STRETCH * chains.mean(width)[chains.of_edge], dtype=np.float32)
        is_area = (chains.mean(width) > self.params.max_width_m) & (graph.degree[chains.ends] < 3).any(axis=1)
        graph = replace(graph, xy=graph.xy + graph.marks["shift"], width=width).with_marks()
        graph = graph.keep(~is_area[chains.of_edge])
        graph = cleaning.trim_weak_ends(graph, self.params.end_share * self.params.threshold - 0.5 / 255)
        graph = self.graded(graph)
        # The steps that follow cost by the vertex, and most traced vertices add nothing.
        graph = smoothing.simplify(
            smoothing.smooth(graph, min(self.network.smooth_passes, 1)), self.network.simplify_m / 2
        )
        return pipeline.connect(graph, self.network)
