"""What `ridge`, `intermap` and `tum` share: Steger lines by channel, width and context region."""

import math
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend
from gpu_roads.config import validate
from gpu_roads.errors import InputError
from gpu_roads.methods import radiometry
from gpu_roads.methods.base import Method, Tile
from gpu_roads.methods.channels import (
    Channel,
    channel_roles,
    check_channel,
    make_channel,
    typical_amplitude,
)
from gpu_roads.methods.lines import context, look_alikes
from gpu_roads.methods.steger import LINK_REACH, SPACING, LineParams, shortest_piece, steger_graph
from gpu_roads.methods.survey import Survey, guess_of
from gpu_roads.network.chains import Chains
from gpu_roads.network.forming import duplicates
from gpu_roads.network.forming.gaps import Ends
from gpu_roads.network.geometry import dot, mutual_best, near_pairs, norm
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Indices, Lines
from gpu_roads.ops.steger import MAX_WIDTH, Scale
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample
from gpu_roads.scene.scene import Scene
from gpu_roads.support.config_files import load_config

P = TypeVar("P", bound=LineParams)
_SCENE_WIDE = ("resolution_m", "channels", "fit_colour", "polarity", "stretch", "levels", "root")
_OVERRIDES = ("radar", *context.REGIONS)
SOURCES_PER_CHANNEL = 8
# Two ends face each other if their headings are opposite within 45 degrees.
_FACING = -0.7


class LineMethod(Method[P]):
    """A method that starts from Steger lines.

    They carry the marks `grey`, `contrast`, `source` (the channel and width) and `region`.
    """

    reads = ("context",)
    line_fusion = 1
    region_defaults: ClassVar[dict[str, dict[str, Any]]] = {
        "urban": {"road_widths_m": (10.0, 24.0), "min_piece_m": 24.0},
        "open": {"road_widths_m": (9.0, 20.0)},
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

    @classmethod
    def values_for(cls, scene: Scene, stated: dict[str, Any]) -> dict[str, Any]:
        own = stated.get("radar", {}) if scene.sensor == "sar" else {}
        return super().values_for(scene, stated) | (cls._of_preset(own) if isinstance(own, str) else own)

    @classmethod
    def _of_preset(cls, name: str) -> dict[str, Any]:
        return {key: value for key, value in load_config(name).get(cls.name, {}).items() if key not in _OVERRIDES}

    def prepare(self) -> None:
        params, source = self.params, self.options.context
        self.grid = Grid.near(self.scene, params.resolution_m, channel_roles(self.scene))
        for name in params.channels:
            check_channel(self.grid, name, f"{self.name}.channels")
        self.by_region = [params] if source is None else [self._region_params(region) for region in context.REGIONS]
        self.context = None if source is None or source.lower() == "auto" else context.read_context(source, self.scene)
        reach = max(Scale(width).radius for variant in self.by_region for width in self.widths(variant))
        piece = max(shortest_piece(variant, 2) for variant in self.by_region) / self.grid.resolution
        self.halo = reach + LINK_REACH + math.ceil(piece) + 16 + (context.CELL if source else 0)

    def _region_params(self, region: str) -> P:
        own = getattr(self.params, region)
        if isinstance(own, str):
            own = {key: value for key, value in self._of_preset(own).items() if key not in _SCENE_WIDE}
        if fixed := [key for key in own if key in (*_SCENE_WIDE, *_OVERRIDES)]:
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

    def per_edge(self, key: str, graph: Graph) -> NDArray[Any]:
        """A parameter for each edge, by the region in which it starts."""
        return self.per_region(key, graph.marks["region"][graph.edges[:, 0]])

    def fit(self, sample: Sample, backend: Backend) -> None:
        params = self.params
        self.channels = [make_channel(name, sample, self.grid, dark=params.polarity == "dark", stretch=params.stretch)
                         for name in params.channels if name != "auto"]  # fmt: skip
        survey = Survey(sample, backend, self.grid)
        if "auto" in params.channels:
            self.channels.insert(0, survey.best_channel(fit_colour=params.fit_colour))
            self.guess = guess_of(self.channels[0], "channels")
        if params.levels is not None:
            self.channels = [
                radiometry.with_levels(survey.lines_in(channel), *params.levels, root=params.root)
                for channel in self.channels
            ]
        # The amplitude of typical ground, where look-alikes are compared with it.
        rates_echoes = self.scene.sensor == "sar" and params.reject_look_alikes
        self.typical_echo = typical_amplitude(sample) if rates_echoes else None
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
                if self.typical_echo is not None:
                    graph = graph.marked(**look_alikes.echoes(tile, graph, resolution, self.typical_echo))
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

    def rate(self, graph: Graph) -> Graph:
        graph = self._across_regions(graph)
        if self.typical_echo is None:
            return graph
        params, lines = self.params, graph.strokes(self.params.max_turn_deg)
        return graph.keep(~look_alikes.are_look_alikes(graph, lines, params.floor_db, params.layover_db))

    def fused(self, graph: Graph, distance: float = 6.0, max_angle: float = 30.0) -> Graph:
        """One line where several channels or widths found it."""
        if not len(graph) or not np.ptp(graph.marks["source"]):
            return graph
        return duplicates.remove_duplicates(graph, distance, max_angle, agree=True)

    def _across_regions(self, graph: Graph) -> Graph:
        """Join the lines of two regions, which stop a step short of each other at their border, or overlap by one."""
        if self.context is None:
            return graph
        ends = Ends.of(graph)
        first, second = near_pairs(ends.xy, 2 * SPACING * self.grid.resolution)
        region, channel = graph.marks["region"][ends.vertex], graph.marks["source"][ends.vertex] // SOURCES_PER_CHANNEL
        fits = (
            (region[first] != region[second])
            & (channel[first] == channel[second])
            & (dot(ends.heading[first], ends.heading[second]) < _FACING)
        )
        first, second = first[fits], second[fits]
        best = mutual_best(first, second, norm(ends.xy[first] - ends.xy[second]))
        return graph.merge(ends.vertex[first[best]], ends.vertex[second[best]])


def region_of(graph: Graph, chains: Chains) -> Indices:
    """The region in which each chain starts."""
    return graph.marks["region"][chains.ends[:, 0]]
