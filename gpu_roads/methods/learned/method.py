"""The learned detector: a convolutional network, whose probabilities are vectorised."""

import math
import os
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from gpu_roads.backend import Array, Backend
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned import calibration
from gpu_roads.methods.learned.inference import predict, preprocessing
from gpu_roads.methods.learned.inference.programs import program_of
from gpu_roads.methods.learned.models.loading import Model, load_model, standardising_mix
from gpu_roads.methods.learned.parameters import (
    LearnedParams,
    has_default_thresholds,
    is_trained_here,
    resolve_parameters,
    with_scaled_thresholds,
)
from gpu_roads.methods.tracing.centrelines import CentrelineMethod
from gpu_roads.network.forming import evidence, pipeline
from gpu_roads.network.graph import FAINT, SEEN, SURE, Graph
from gpu_roads.network.lines import Lines
from gpu_roads.ops import gaps
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample

# In a scene whose pixels are at most the first share of the model's, it runs on the second share of its own. It has
# learned at such scales too, and finds narrow streets better so.
_FINE, _CLOSER = 0.5, 0.8
_LEAVING_M = 12.0  # from the border


def _has_our_preprocessing(model: Model, params: LearnedParams) -> bool:
    is_standard = params.normalisation == "standard" and params.mean is None and params.std is None
    return is_standard and model.is_plain and params.output != "logits" and params.window is None


def _runs_on_our_kernels(model: Model, params: LearnedParams) -> bool:
    return _has_our_preprocessing(model, params) and program_of(model.content) is not None


def needs_onnx_runtime(path: str | None, stated: dict[str, Any]) -> bool:
    """Whether a GPU needs ONNX Runtime for the model at `path` with the `stated` parameters."""
    model = load_model(path)
    return not _runs_on_our_kernels(model, resolve_parameters(model, LearnedParams(**stated)))


def _ensemble() -> Any:
    """PyTorch takes seconds to import, and only some users have it."""
    try:
        import transformers  # noqa: F401

        from gpu_roads.methods.learned.backbone import ensemble
    except ModuleNotFoundError as error:
        raise InputError(f"--config accurate: needs the package {error.name}; install gpu-roads[train]") from None
    return ensemble


class Learned(CentrelineMethod[LearnedParams]):
    name = "learned"
    params_class = LearnedParams
    network_defaults: ClassVar[dict[str, Any]] = {
        "gap_m": 30.0,
        "undershoot_m": 18.0,
        "min_network_m": 80.0,
        "spur_m": 15.0,
        "border_m": 8.0,
        "junction_widths": 0.8,
        "stub_m": 15.0,
        "rung_m": 12.0,
        "bubble_m": 7.0,
        "pinch_m": 100.0,
        "wave_m": 60.0,
        "simplify_m": 0.5,
    }
    reads = ("model",)
    margin = 16
    sees_ground = True

    def prepare(self) -> None:
        if self.scene.sensor == "sar" and self.options.model is None:
            raise InputError(
                f"{self.scene.name}: is a radar scene, which the shipped model has never seen; use --method auto"
            )
        self.model = model = load_model(self.options.model)
        is_free = self.params.resolution_m is None and self.params.backbone is None and is_trained_here(model)
        params = resolve_parameters(model, self.params)
        if is_free and params.resolution_m and self.scene.gsd <= _FINE * params.resolution_m:
            params = params.model_copy(update={"resolution_m": _CLOSER * params.resolution_m})
        self.params = params
        resolution = model.spec.resolution_for(self.scene.gsd, params.resolution_m)
        self.grid = Grid.near(
            self.scene, resolution, preprocessing.input_roles(self.scene, model, params), upsample=True
        )
        self.backbone = None if params.backbone is None else self._prepare_backbone(params.backbone)
        if is_trained_here(model):
            self.calibration = calibration.DEFAULT if self.backbone is None else calibration.ACCURATE
        self.path_reach = math.ceil(min(params.path_m / self.grid.resolution, gaps.LONGEST_PATH))
        self.tracing_halo = max(self.prepare_tracing(), 2 * self.path_reach)
        self.window = model.window or ((params.window,) * 2 if params.window else None)
        if self.backbone is not None:
            self.align, self.halo = 2 * model.spec.stride, self.tracing_halo + _ensemble().WINDOW
            self.phase = self.grid.phase(self.align, 2)
        elif self.window is None:
            # Far pixels weigh next to nothing, so tracing's halo may overlap the network's.
            self.align, self.halo = model.spec.stride, max(model.spec.receptive_radius, self.tracing_halo)
            self.phase = self.grid.phase(self.align)
        else:
            self.halo = self.tracing_halo + max(self.window)

    def _prepare_backbone(self, source: str) -> Any:
        """It sees pixels of half the model's size."""
        if not _has_our_preprocessing(self.model, self.params):
            raise InputError(f"{self.model.name}: cannot be joined with the backbone; leave out --config accurate")
        self.grid, self.margin = replace(self.grid, resolution=self.grid.resolution / 2), 2 * self.margin
        return _ensemble().Backbone(
            source if source == _ensemble().REPOSITORY else os.path.abspath(source), self.params.head
        )

    def fingerprint(self) -> str:
        return self.model.sha256 + ("" if self.backbone is None else self.backbone.digest)

    def needs_onnx_runtime_on_gpu(self) -> bool:
        return not _runs_on_our_kernels(self.model, self.params)

    def fit(self, sample: Sample, backend: Backend) -> None:
        self.mix = standardising_mix(sample)
        is_ours = _has_our_preprocessing(self.model, self.params)
        self.normalise = None if is_ours else preprocessing.Normalisation(sample, self.grid, self.model, self.params)
        if is_ours and self.params.int8 and backend.name == "cpu":
            predict.byte_program(self.model)  # or each thread's first tile would lay it out
        if self.backbone is not None:
            self.backbone.loaded(_ensemble().device_for(backend))  # or each tile would fail on its own
        if is_ours and is_trained_here(self.model) and has_default_thresholds(self.params):
            usual = self.params.threshold
            self.params = with_scaled_thresholds(self.params, calibration.share_for_pixels(self.scene.gsd, self.model))
            if self.params.threshold < usual:
                self.guess = (
                    f"in such coarse pixels, roads are taken from a probability of {self.params.threshold:g} and not "
                    f"{usual:g} (`threshold` changes that)"
                )
        if self.params.threshold_share != 1:  # the record then holds what was used, and repeats the run
            self.params = with_scaled_thresholds(self.params, self.params.threshold_share)
            self.params = self.params.model_copy(update={"threshold_share": 1.0})

    def detect(self, tile: Tile) -> Lines:
        wanted = tile.core.grown(self.tracing_halo)
        if self.backbone is not None:
            arguments = self.grid, self.backbone, self.model, self.mix
            return self.trace(tile, *_ensemble().run_ensemble(tile, wanted, *arguments, int8=self.params.int8))
        if self.normalise is None:
            return self.trace(tile, *predict.run_model(tile, self.model, self.mix, int8=self.params.int8))
        return self.trace(
            tile, preprocessing.road_levels(tile, wanted, self.model, self.params, self.normalise, self.window)
        )

    def close_gaps(self, tile: Tile, levels: Array, cells: Array, thinned: Array) -> Array | None:
        if not self.path_reach:
            return None
        # An end at the border leaves the scene. A path from it would run along the border to the other carriageway.
        inner = self.grid.box.grown(-math.ceil(_LEAVING_M / self.grid.resolution))
        window = tile.window(tile.core.grown(self.path_reach).clipped(inner))
        ends = gaps.loose_ends(tile.backend, thinned, tile.box[:2], window, self.spacing)
        limits = gaps.Limits(self.threshold_level, self.path_reach, self.params.path_doubt_m / self.grid.resolution)
        return gaps.with_paths(tile.backend, levels, cells, ends, limits)

    def graded(self, graph: Graph) -> Graph:
        if not self.params.least_chance:
            return graph
        seen = np.where(graph.confidence >= self.params.threshold, SURE, FAINT).astype(np.int8)
        return replace(graph, attributes={SEEN: seen})

    def weigh(self, graph: Graph, ground: Any) -> Graph:
        """A lower threshold says that less is to be expected of a road, so confidences count relative to it."""
        if not self.params.least_chance or not len(graph):
            return graph
        gain = LearnedParams.model_fields["threshold"].default / self.params.threshold
        graph = evidence.weigh(pipeline.prune(graph, self.network, ground), ground, gain, self.params.least_chance)
        return replace(graph, attributes={})
