"""A small convolutional network, whose probabilities are vectorised."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from gpu_roads.backend import Backend
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Tile
from gpu_roads.methods.centrelines import CentrelineMethod, CentrelineParams
from gpu_roads.methods.model import load_model, standardising_mix
from gpu_roads.network.lines import Lines
from gpu_roads.ops.channels import grey_levels, mix_bands
from gpu_roads.scene.bands import colour_roles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample


class LearnedParams(CentrelineParams):
    threshold: float = Field(0.75, gt=0, le=1, description="this probability is road")
    low_threshold: float = Field(0.5, gt=0, le=1, description="this is road where it joins two roads")
    bridge_m: float = Field(16.0, ge=0, le=200, description="how far the low threshold reaches from a road")
    max_width_m: float = Field(40.0, gt=0, le=300, description="wider areas get no centreline")
    int8: bool = Field(True, description="on the CPU, run the model's faster 8-bit twin if it has one")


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
        self.model = load_model(self.options.model)
        self.grid = Grid.near(self.scene, self.model.resolution_m, colour_roles(self.scene.roles), upsample=True)
        self.align = self.model.stride
        # Far pixels weigh next to nothing, so tracing's halo may mostly overlap the network's.
        self.halo = max(self.model.receptive_radius + 16, self.prepare_tracing())

    def fit(self, sample: Sample, backend: Backend) -> None:
        self.mix = standardising_mix(sample)

    def detect(self, tile: Tile) -> Lines:
        backend = tile.backend
        twin = self.model.int8 if self.params.int8 and backend.name == "cpu" else None
        probability = backend.network(twin or self.model.content)(mix_bands(backend, tile.pixels, tile.valid, self.mix))
        return self.trace(tile, grey_levels(backend, probability, tile.valid, np.array([255.0, 0.0])))
