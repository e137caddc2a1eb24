"""The learned detector: a convolutional network, whose probabilities are vectorised."""

import math
from typing import Any, ClassVar

import numpy as np

from gpu_roads.backend import Array, Backend
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned import feeding, gap_paths
from gpu_roads.methods.learned.centrelines import CentrelineMethod
from gpu_roads.methods.learned.contract import LearnedParams, settle_contract
from gpu_roads.methods.learned.model import WIDTH_STRIDE, load_model, standardising_mix
from gpu_roads.network.gaps import Ends
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from gpu_roads.ops import skeleton
from gpu_roads.ops.channels import grey_levels, mix_bands
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample

# A path starts only from a road that is at least this many pixels long; shorter ones have no sure heading.
_LEAST_START = 8


class Learned(CentrelineMethod[LearnedParams]):
    name = "learned"
    params_class = LearnedParams
    network_defaults: ClassVar[dict[str, Any]] = {
        "gap_m": 30.0,
        "undershoot_m": 18.0,
        "min_network_m": 60.0,
        "spur_m": 15.0,
        "border_m": 8.0,
        "junction_widths": 0.6,
        "stub_m": 15.0,
    }
    reads = ("model",)
    margin = 16

    def prepare(self) -> None:
        if self.scene.sensor == "sar" and self.options.model is None:
            raise InputError(
                f"{self.scene.name}: is a radar scene, which the shipped model has never seen; use --method auto"
            )
        self.model = model = load_model(self.options.model)
        self.params = params = settle_contract(model, self.params)
        resolution = max(params.resolution_m or 0, self.scene.gsd / model.max_upsampling)
        self.grid = Grid.near(self.scene, resolution, feeding.input_roles(self.scene, model, params), upsample=True)
        self.path_reach = math.ceil(min(params.path_m / self.grid.resolution, 128))
        self.tracing_halo = max(self.prepare_tracing(), 2 * self.path_reach)
        self.window = model.window or ((params.window,) * 2 if params.window else None)
        if self.window is None:
            # Far pixels weigh next to nothing, so tracing's halo may overlap the network's.
            self.align, self.halo = model.stride, max(model.receptive_radius, self.tracing_halo)
        else:
            self.halo = self.tracing_halo + max(self.window)

    def fit(self, sample: Sample, backend: Backend) -> None:
        params = self.params
        as_ours = (params.normalisation, params.mean, params.std, params.output, self.window) == (
            "standard",
            *[None] * 4,
        )
        self.mix = standardising_mix(sample)
        self.scaling = (
            None if as_ours and self.model.is_plain else feeding.Scaling(sample, self.grid, self.model, params)
        )

    def detect(self, tile: Tile) -> Lines:
        backend, model, (rows, cols) = tile.backend, self.model, tile.box.shape
        if self.scaling is not None:
            wanted = tile.core.grown(self.tracing_halo)
            levels = feeding.road_levels(tile, wanted, model, self.params, self.scaling, self.window)
            return self.trace(tile, backend.upload(levels))
        twin = model.int8 if self.params.int8 and backend.name == "cpu" else None
        shapes = [(1, rows, cols), (1, rows // WIDTH_STRIDE, cols // WIDTH_STRIDE)][: 1 + model.has_width]
        image = mix_bands(backend, tile.pixels, tile.valid, self.mix)
        probability, *widths = backend.network(twin or model.content)(image, shapes)
        levels = grey_levels(backend, probability, tile.valid, np.array([255.0, 0.0]))
        return self.trace(tile, levels, widths[0][0] if widths else None)

    def close_gaps(self, tile: Tile, levels: Array, cells: Array, thinned: Array) -> bool:
        if not self.path_reach:
            return False
        rows, cols = tile.box.shape
        edges = skeleton.trace(tile.backend, thinned, levels, tile.box[:2], (0, 0, cols, rows), self.spacing)
        blank = np.zeros(len(edges.level), np.float32)
        ends = Ends.of(Graph(tile.places(edges.pixels) + 0.5, edges.ends, blank, blank))
        wanted = (ends.length >= _LEAST_START) & tile.core.grown(self.path_reach).holds(ends.xy)
        limits = gap_paths.Limits(self.sure_level, self.path_reach, self.params.path_doubt_m / self.grid.resolution)
        return gap_paths.paint_paths(tile, levels, cells, ends.xy[wanted], ends.heading[wanted], limits)
