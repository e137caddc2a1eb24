"""Steger lines on whole scenes: what `ridge`, `intermap` and `tum` share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from gpu_roads.backend import Array, Backend
from gpu_roads.config import Params, load_config, validate
from gpu_roads.errors import InputError
from gpu_roads.methods import context
from gpu_roads.methods.base import Method, Tile
from gpu_roads.methods.channels import (
    MIDDLE,
    Channel,
    ChannelName,
    candidates,
    channel_roles,
    check_channel,
    make_channel,
)
from gpu_roads.network import twins
from gpu_roads.network.chains import Chains, pair_straightest
from gpu_roads.network.gaps import Ends
from gpu_roads.network.geometry import dot, least_in_group, mutual_best, near_pairs, norm
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Indices, Lines
from gpu_roads.ops import skeleton
from gpu_roads.ops.steger import MAX_WIDTH, Scale, line_points, line_profiles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample

Metres = Annotated[float, Field(gt=0, le=500)]
Overrides = dict[str, Any] | str
_LINK_REACH = 24  # pixels that a line may run on under the high threshold
_SPACING = 4
SOURCES_PER_CHANNEL = 8
_MAX_SLANT = 0.5  # the sine of the angle between a link and the line at either end


class LineParams(Params):
    resolution_m: float = Field(2.0, ge=0.1, le=20, description="the working pixel; never finer than the file's")
    channels: tuple[ChannelName, ...] = Field(("auto",), min_length=1, max_length=8, description="the images to search")
    polarity: Literal["bright", "dark"] = Field("bright", description="of roads in grey or a single band")
    stretch: bool = Field(True, description="standardise the grey levels; else 8-bit ones stay as they are")
    road_widths_m: tuple[Metres, ...] = Field(
        (12.0, 26.0), min_length=1, max_length=8, description="scale and thresholds follow from each"
    )
    contrast_high: float = Field(28.0, ge=1, le=255, description="grey levels of a bar that starts a line")
    contrast_low: float = Field(10.0, ge=1, le=255, description="that lets it go on")
    grey_limit: float | None = Field(None, ge=0, le=255, description="bright roads lie above it, dark ones below")
    min_level: float = Field(
        10.0, ge=-128, le=128, description="grey levels by which a line stands out from typical ground"
    )
    roundness: float = Field(1.0, ge=0, le=4, description="how much curvature along a line counts against it")
    max_turn_deg: float = Field(35.0, gt=0, le=180, description="a line is split where it turns by more")
    min_piece_m: float = Field(16.0, ge=0, le=200, description="shorter lines are dropped at once")
    urban: Overrides = Field({}, description="values for that context, or the preset that has them")
    open: Overrides = Field({}, description="likewise")
    forest: Overrides = Field({}, description="likewise")


P = TypeVar("P", bound=LineParams)
_SCENE_WIDE = ("resolution_m", "channels", "polarity", "stretch", *context.REGIONS)


def strokes(graph: Graph, max_turn: float) -> Chains:
    """Lines as Steger links them: straight on through junctions, and split at sharp bends."""
    return graph.chained(pair_straightest(graph.xy, graph.edges, graph.degree, max_turn))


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
        pieces = strokes(graph, params.max_turn_deg)
        level = (pieces.mean(graph.edge_mark("grey")) - MIDDLE) * (1 if channel.bright else -1)
        measured = pieces.mean(graph.width)
        wanted = (level >= params.min_level) & (measured >= bounds[number]) & (measured < 1.1 * bounds[number + 1])
        wanted &= pieces.lengths >= _shortest(params, width / widths[0])
        graph = graph.keep(wanted[pieces.of_edge] & ~_at_sharp_bends(graph, pieces))
        graphs.append(replace(graph, marks=graph.marks | {"scale": np.full(len(graph.xy), number, np.uint8)}))
    return Graph.joined(graphs)


def _at_sharp_bends(graph: Graph, pieces: Chains) -> Flags:
    """The shorter edge at each vertex where a line was split. Without it, both parts can find their own way on."""
    edge = pieces.steps[
        np.column_stack([pieces.offsets[:-1], pieces.offsets[1:] - 2]) - np.arange(len(pieces))[:, None]
    ]
    split = (graph.degree[pieces.ends] == 2) & (pieces.ends != pieces.ends[:, ::-1])
    shorter = edge[split][least_in_group(pieces.ends[split], graph.lengths[edge[split]])]
    return np.bincount(shorter, minlength=len(graph)) > 0


def _shortest(params: LineParams, widening: float) -> float:
    """A wide line must be longer, or every roof would be one."""
    return params.min_piece_m * min(widening**2, 4)


def _linked_points(
    tile: Tile, channel: Channel, grey: Array, scale: Scale, params: LineParams, resolution: float
) -> Graph:
    backend, (height, width), scales = tile.backend, tile.box.shape, [scale]
    high = math.ceil(params.contrast_high)
    low = min(math.ceil(params.contrast_low), high)
    levels, points = line_points(backend, grey, tile.valid, scales, roundness=params.roundness, least=low)
    linked = skeleton.thin(backend, skeleton.hysteresis(backend, levels, low, high, _LINK_REACH), 4)
    edges = skeleton.trace(backend, linked, levels, tile.box[:2], (0, 0, width, height), _SPACING)
    for name, image in (("points", levels), ("linked", linked)):
        tile.show(f"{channel.name}_{scale.width * resolution:.3g}m_{name}", image)
    blank = np.zeros(len(edges.level), np.float32)
    graph = Graph(tile.places(edges.pixels) + 0.5, edges.ends, blank, edges.level / 255, {"pixel": edges.pixels})
    shortest = params.min_piece_m / resolution
    graph = graph.keep(np.bincount(graph.component, graph.lengths)[graph.component] >= shortest)

    profiles = line_profiles(backend, grey, points, graph.marks["pixel"], scales)
    marks = {"grey": profiles.grey, "contrast": profiles.contrast, "normal": profiles.normal}
    graph = Graph(
        (graph.xy + profiles.offset) * resolution,
        graph.edges,
        profiles.width[graph.edges].mean(axis=1) * resolution,
        graph.confidence,
        marks,
    )
    # Steger links a point only to one that lies ahead on its line; touching pixels are not enough.
    aslant = np.abs(dot(profiles.normal[graph.edges], graph.vectors[:, None])).max(axis=1)
    return graph.keep(aslant <= _MAX_SLANT * graph.lengths + 0.3 * resolution)


def rank_channels(sample: Sample, backend: Backend, grid: Grid, widths: Sequence[float]) -> list[tuple[float, Channel]]:
    """The scene's channels with their merit, best first: how much long, clear line the sample shows in each."""
    channels = [make_channel(name, sample, grid) for name in candidates(grid)]
    if len(channels) == 1:
        return [(1.0, channels[0])]
    tiles, params = [Tile.of(backend, patch) for patch in sample.excerpt()], LineParams()
    merits = []
    for channel in channels:
        graph = Graph.joined(
            [steger_graph(tile, channel, channel.image(tile), widths, params, grid.resolution) for tile in tiles]
        )
        pieces = strokes(graph, 25.0)
        merit = (
            pieces.lengths
            * np.clip(pieces.lengths / 50 - 1, 0, 2)
            * np.maximum(pieces.mean(graph.edge_mark("contrast")), 0)
        )
        merits.append(float(merit.sum()) * _PRIOR[channel.name])
    return sorted(zip(merits, channels, strict=True), key=lambda pair: -pair[0])


# Shadows and hedges make long dark lines in any scene, so `dark` has to show more.
_PRIOR = {"paved": 1.0, "asphalt": 0.8, "bright": 0.8, "dark": 0.4}


class LineMethod(Method[P]):
    """Its lines carry the marks `grey`, `contrast`, `source` (the channel and width) and `region`."""

    reads = ("context",)
    region_defaults: ClassVar[dict[str, dict[str, Any]]] = {
        "urban": {"road_widths_m": (12.0, 26.0), "min_piece_m": 24.0},
        "open": {"road_widths_m": (10.0, 22.0)},
        "forest": {"road_widths_m": (8.0, 16.0)},
    }
    # Each method bridges gaps and trims networks by its own rules.
    network_defaults: ClassVar[dict[str, Any]] = {
        "gap_m": 0.0,
        "touch_m": 10.0,
        "junction_m": 11.0,
        "undershoot_m": 15.0,
        "min_network_m": 0.0,
        "spur_m": 15.0,
    }
    radar_defaults: ClassVar[dict[str, Any]] = {"resolution_m": 2.5, "road_widths_m": (10.0, 22.0), "min_level": -128.0}
    # How many channels `auto` may take, if they come near the best.
    auto_channels = 1

    def prepare(self) -> None:
        params, source = self.params, self.options.context
        self.grid = Grid.near(self.scene, params.resolution_m, channel_roles(self.scene))
        for name in params.channels:
            check_channel(self.grid, name, f"{self.name}.channels")
        self.by_region = [params] if source is None else [self._region_params(region) for region in context.REGIONS]
        self.context = None if source is None or source.lower() == "auto" else context.read_context(source, self.scene)
        reach = max(Scale(width).radius for variant in self.by_region for width in self.widths(variant))
        piece = max(_shortest(variant, 2) for variant in self.by_region) / self.grid.resolution
        self.halo = reach + _LINK_REACH + math.ceil(piece) + 16 + (context.CELL if source else 0)

    def _region_params(self, region: str) -> P:
        own = getattr(self.params, region)
        if isinstance(own, str):
            own = {key: value for key, value in load_config(own).get(self.name, {}).items() if key not in _SCENE_WIDE}
        if fixed := [key for key in own if key in _SCENE_WIDE]:
            raise InputError(f"{self.name}.{region}: {fixed[0]} holds for the whole scene; set it in [{self.name}]")
        stated = self.params.model_dump(exclude_unset=True)
        return validate(
            type(self.params),
            self.region_defaults.get(region, {}) | stated | own,
            "configuration",
            f"{self.name}.{region}.",
        )

    def widths(self, params: LineParams) -> list[float]:
        return [self.pixels("road_widths_m", width, 2.0, MAX_WIDTH) for width in params.road_widths_m]

    def per_region(self, key: str, region: Indices) -> NDArray[Any]:
        """A parameter for each of `region`; one with several numbers comes as (numbers, n)."""
        return np.array([getattr(params, key) for params in self.by_region])[region].T

    def fit(self, sample: Sample, backend: Backend) -> None:
        params = self.params
        self.channels = [make_channel(name, sample, self.grid, dark=params.polarity == "dark", stretch=params.stretch)
                         for name in params.channels if name != "auto"]  # fmt: skip
        if "auto" in params.channels:
            ranked = rank_channels(sample, backend, self.grid, [min(self.widths(params))])
            near_best = [channel for merit, channel in ranked if merit >= 0.75 * ranked[0][0]]
            self.channels = near_best[: self.auto_channels] + self.channels
        if self.options.context is not None and self.context is None:
            self.context = context.EstimatedContext(self.grid, sample)

    def detect(self, tile: Tile) -> Lines:
        resolution = self.grid.resolution
        present = [0]
        if self.context is not None:
            coarse = np.mgrid[tile.box.top : tile.box.bottom : 4, tile.box.left : tile.box.right : 4][::-1]
            regions = self.context.regions(tile, (coarse.reshape(2, -1).T + 2) * resolution).reshape(coarse.shape[1:])
            tile.show("context", regions.repeat(4, axis=0).repeat(4, axis=1))
            present = np.unique(regions).tolist()
        found = []
        for number, channel in enumerate(self.channels):
            grey = channel.image(tile)
            tile.show(channel.name, grey)
            for region in present:
                params = self.by_region[region]
                graph = steger_graph(tile, channel, grey, self.widths(params), params, resolution)
                own = tile.core.holds(np.minimum(graph.middles / resolution, np.array(self.grid.box[2:]) - 0.5).clip(0))
                if self.context is not None:
                    own &= self.context.regions(tile, graph.middles) == region
                graph = self.examine(tile, graph.keep(own), channel, grey, params)
                marks = {name: values for name, values in graph.marks.items() if name not in ("normal", "scale")}
                marks |= {
                    "source": graph.marks["scale"] + np.uint8(SOURCES_PER_CHANNEL * number),
                    "region": np.full(len(graph.xy), region, np.uint8),
                }
                found.append(replace(graph, marks=marks).lines())
        return Lines.joined(found)

    def examine(self, tile: Tile, graph: Graph, channel: Channel, grey: Array, params: P) -> Graph:
        """Add marks that need the image."""
        return graph

    def fused(self, graph: Graph, distance: float = 6.0, max_angle: float = 30.0) -> Graph:
        """One line where several channels or widths found it."""
        if not len(graph) or not np.ptp(graph.marks["source"]):
            return graph
        return twins.remove_twins(graph, distance, max_angle, agree=True)

    def across_regions(self, graph: Graph) -> Graph:
        """Two regions' lines stop a step short of each other at their border, or overlap by one."""
        if self.context is None:
            return graph
        ends = Ends.of(graph)
        first, second = near_pairs(ends.xy, 2 * _SPACING * self.grid.resolution)
        region, channel = graph.marks["region"][ends.vertex], graph.marks["source"][ends.vertex] // SOURCES_PER_CHANNEL
        fits = (
            (region[first] != region[second])
            & (channel[first] == channel[second])
            & (dot(ends.heading[first], ends.heading[second]) < -0.7)
        )
        first, second = first[fits], second[fits]
        best = mutual_best(first, second, norm(ends.xy[first] - ends.xy[second]))
        return graph.merge(ends.vertex[first[best]], ends.vertex[second[best]])


def region_of(graph: Graph, chains: Chains) -> Indices:
    """The region in which each chain starts."""
    return graph.marks["region"][chains.ends[:, 0]]
