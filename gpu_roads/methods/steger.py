"""Steger's line detector on one tile."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from gpu_roads.backend import Array
from gpu_roads.config import Params
from gpu_roads.methods.base import Tile
from gpu_roads.methods.channels import (
    MIDDLE,
    Channel,
    ChannelName,
)
from gpu_roads.network.chains import Chains
from gpu_roads.network.geometry import dot, least_in_group
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags
from gpu_roads.ops import skeleton
from gpu_roads.ops.steger import Scale, line_points, line_profiles

Metres = Annotated[float, Field(gt=0, le=500)]
Level = Annotated[float, Field(ge=0, le=255)]
Overrides = dict[str, Any] | str
LINK_REACH = 24  # pixels that a line may run on under the high threshold
SPACING = 4
_MAX_SLANT = 0.5  # the sine of the angle between a link and the line at either end
_SLANT_PIXELS = 0.3  # what a point's sub-pixel position may add to that
# Neighbouring widths overlap by this factor, so that a road between the two is not lost to both.
_WIDTH_OVERLAP = 1.1


class LineParams(Params):
    resolution_m: float = Field(2.0, ge=0.1, le=20, description="the working pixel; never finer than the file's")
    channels: tuple[ChannelName, ...] = Field(("auto",), min_length=1, max_length=8, description="the images to search")
    fit_colour: bool = Field(True, description="fit an automatic channel to the colour of the scene's clearest lines")
    polarity: Literal["bright", "dark"] = Field("bright", description="of roads in grey or a single band")
    stretch: bool = Field(True, description="standardise the grey levels; else 8-bit ones stay as they are")
    levels: tuple[Level, Level] | None = Field(
        None,
        description="stretch typical ground and the clearest lines to these grey levels, as a preset's limits assume",
    )
    root: bool = Field(False, description="take the square root before that stretch")
    road_widths_m: tuple[Metres, ...] = Field(
        (9.0, 20.0), min_length=1, max_length=8, description="scale and thresholds follow from each"
    )
    contrast_high: float = Field(20.0, ge=1, le=255, description="grey levels of a bar that starts a line")
    contrast_low: float = Field(8.0, ge=1, le=255, description="that lets it go on")
    grey_limit: float | None = Field(None, ge=0, le=255, description="bright roads lie above it, dark ones below")
    min_level: float = Field(
        16.0, ge=-128, le=128, description="grey levels by which a line stands out from typical ground"
    )
    roundness: float = Field(1.0, ge=0, le=4, description="how much curvature along a line counts against it")
    max_turn_deg: float = Field(35.0, gt=0, le=180, description="a line is split where it turns by more")
    min_piece_m: float = Field(16.0, ge=0, le=200, description="shorter lines are dropped at once")
    reject_look_alikes: bool = Field(True, description="in radar, drop water and shadows by the next two limits")
    floor_db: float = Field(13.0, gt=0, le=100, description="a line so far under typical ground returns no echo")
    layover_db: float = Field(6.0, gt=0, le=100, description="a line with one side so much brighter is a shadow")
    radar: Overrides = Field({}, description="values for radar scenes, or the preset that has them")
    urban: Overrides = Field({}, description="values for that context, or the preset that has them")
    open: Overrides = Field({}, description="likewise")
    forest: Overrides = Field({}, description="likewise")


def steger_graph(
    tile: Tile, channel: Channel, grey: Array, widths: Sequence[float], params: LineParams, resolution: float
) -> Graph:
    """The lines of the whole tile, in metres. An edge's confidence is its contrast over 255.

    The marks are `grey`, `contrast` (of the weaker edge), `normal` and `scale`. Each width is linked
    on its own, and keeps the lines that measure nearer to it than to the others.
    """
    widths = sorted(set(widths))
    bounds = [0.0, *(math.sqrt(a * b) * resolution for a, b in pairwise(widths)), math.inf]
    graphs = []
    for number, width in enumerate(widths):
        graph = _linked_points(tile, channel, grey, Scale(width, channel.bright), params, resolution)
        if params.grey_limit is not None:
            graph = graph.keep((graph.edge_mark("grey") >= params.grey_limit) == channel.bright)
        pieces = graph.strokes(params.max_turn_deg)
        level = (pieces.mean(graph.edge_mark("grey")) - MIDDLE) * (1 if channel.bright else -1)
        measured = pieces.mean(graph.width)
        wanted = (
            (level >= params.min_level)
            & (measured >= bounds[number])
            & (measured < _WIDTH_OVERLAP * bounds[number + 1])
        )
        wanted &= pieces.lengths >= shortest_piece(params, width / widths[0])
        graph = graph.keep(wanted[pieces.of_edge] & ~_at_sharp_bends(graph, pieces))
        graphs.append(replace(graph, marks=graph.marks | {"scale": np.full(len(graph.xy), number, np.uint8)}))
    return Graph.joined(graphs)


def _at_sharp_bends(graph: Graph, pieces: Chains) -> Flags:
    """The shorter edge at each vertex where a line was split. Without it, both parts can find their own way on."""
    edge = pieces.edge_at(np.arange(2 * len(pieces))).reshape(-1, 2)
    split = (graph.degree[pieces.ends] == 2) & (pieces.ends != pieces.ends[:, ::-1])
    shorter = edge[split][least_in_group(pieces.ends[split], graph.lengths[edge[split]])]
    return np.bincount(shorter, minlength=len(graph)) > 0


def shortest_piece(params: LineParams, widening: float) -> float:
    """The least length of a line in metres. A wide one must be longer, or every roof would be one."""
    return params.min_piece_m * min(widening**2, 4)


def _linked_points(
    tile: Tile, channel: Channel, grey: Array, scale: Scale, params: LineParams, resolution: float
) -> Graph:
    backend, (height, width), scales = tile.backend, tile.box.shape, [scale]
    high = math.ceil(params.contrast_high)
    low = min(math.ceil(params.contrast_low), high)
    levels, points = line_points(backend, grey, tile.valid, scales, roundness=params.roundness, least=low)
    linked = skeleton.thin(backend, skeleton.hysteresis(backend, levels, low, high, LINK_REACH), 4)
    edges = skeleton.trace(backend, linked, levels, tile.box[:2], (0, 0, width, height), SPACING)
    for name, image in (("points", levels), ("linked", linked)):
        tile.show(f"{channel.name}_{scale.width * resolution:.3g}m_{name}", image)
    blank = np.zeros(len(edges.level), np.float32)
    graph = Graph(tile.places(edges.pixels) + 0.5, edges.ends, blank, edges.level / 255, {"pixel": edges.pixels})
    shortest = params.min_piece_m / resolution
    graph = graph.keep(np.bincount(graph.component, graph.lengths)[graph.component] >= shortest)

    profiles = line_profiles(backend, grey, points, graph.marks["pixel"], scales)
    normal, (first, second) = np.ascontiguousarray(profiles.normal), graph.edges.T
    marks = {"grey": profiles.grey.copy(), "contrast": profiles.contrast.copy(), "normal": normal}
    graph = Graph(
        (graph.xy + profiles.offset) * resolution,
        graph.edges,
        (profiles.width[first] + profiles.width[second]) * (resolution / 2),
        graph.confidence,
        marks,
    )
    # Steger links a point only to one that lies ahead on its line; touching pixels are not enough.
    aslant = np.maximum(*(np.abs(dot(normal.take(end, axis=0), graph.vectors)) for end in (first, second)))
    return graph.keep(aslant <= _MAX_SLANT * graph.lengths + _SLANT_PIXELS * resolution)
