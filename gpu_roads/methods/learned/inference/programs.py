"""A small model as steps for our own kernels: in half floats on a GPU, and in bytes on a CPU."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpu_roads.backend import Array, Backend
from gpu_roads.methods.learned.models.layers import PlainLayer, in_whole_chunks, plain_network
from gpu_roads.methods.learned.models.loading import QuantisedModel
from gpu_roads.ops import network, quantised
from gpu_roads.ops.network import INPUT_CHUNK, Convolution, Packing


class Step(NamedTuple):
    """A layer, and the buffers that hold its skip and its result."""

    layer: Any
    skip: int | None
    buffer: int


@dataclass(frozen=True, eq=False)
class Program:
    packing: Packing
    steps: tuple[Step, ...]

    def head_shape(self, packed: tuple[int, ...]) -> tuple[int, ...]:
        for step in self.steps:
            packed = step.layer.shape_for(*packed[:2])
        return packed

    def __call__(self, backend: Backend, packed: Array, heads: Array) -> None:
        """Run the layers in half floats, on a stack of inputs."""
        features, held = packed, dict[int, Array]()
        for step in self.steps:
            shape = packed.shape[0], *step.layer.shape_for(*features.shape[1:3])
            out = heads if step is self.steps[-1] else backend.buffer(step.buffer, shape)
            skip = None if step.skip is None else held[step.skip]
            held[step.buffer] = features = network.convolve(backend, features, step.layer, skip, out)

    def in_bytes(self, backend: Backend, packed: Array) -> Array:
        """Run the layers in bytes, on one input."""
        features, held = packed, dict[int, Array]()
        del packed
        for layer, skip, number in self.steps:
            held[number] = None  # frees a map that is no longer read
            out = np.empty(layer.shape_for(*features.shape[:2]), np.uint8)
            added = None if skip is None else held[skip]
            held[number] = features = quantised.convolve_bytes(backend, features, layer, added, out)
        return features


def _steps(layers: Sequence[PlainLayer], prepared: Sequence[Any]) -> tuple[Step, ...]:
    """Give the `prepared` form of each layer a buffer, of as few as the skips allow."""
    steps = list[Step]()
    for number, layer in enumerate(layers):
        still_read = {
            steps[later.skip].buffer for later in layers[number:] if later.skip is not None and later.skip < number
        }
        taken = still_read | {steps[-1].buffer if steps else 0}
        skip = None if layer.skip is None else steps[layer.skip].buffer
        steps.append(Step(prepared[number], skip, min(set(range(len(taken) + 1)) - taken)))
    return tuple(steps)


@lru_cache(maxsize=2)
def program_of(content: bytes) -> Program | None:
    """A model in half floats; None if our CUDA kernels cannot run it."""
    if (plain := plain_network(content)) is None:
        return None
    layers = in_whole_chunks(plain).layers
    prepared = [Convolution(one.geometry, network.laid_out(one.weights), one.bias, one.relu) for one in layers]
    return Program(plain.packing, _steps(layers, prepared)) if all(one.variants() for one in prepared) else None


@lru_cache(maxsize=2)
def byte_program_of(content: bytes, ranges: QuantisedModel) -> Program | None:
    """A model in bytes, within the ranges of its quantised form; None if those are not known."""
    if (plain := plain_network(content)) is None or len(ranges.scales) != len(plain.layers) - 1:
        return None
    layers, prepared = in_whole_chunks(plain, INPUT_CHUNK).layers, []
    # Those of the input, and of each layer's result. Between the ends, zero is the byte 0, which clips as ReLU does.
    scales = (ranges.input_scale, *ranges.scales, ranges.head_scale)
    zeros = (ranges.input_zero, *[0] * len(ranges.scales), ranges.head_zero)
    for number, layer in enumerate(layers):
        (whole, steps), scale = quantised.in_steps(layer.weights), scales[number + 1]
        gains = steps * scales[number] / scale
        offsets = layer.bias / scale + zeros[number + 1] - zeros[number] * whole.sum(axis=(1, 2, 3)) * gains
        weights = quantised.laid_out(whole, layer.geometry.stride)
        skip_gain = 0.0 if layer.skip is None else scales[layer.skip + 1] / scale
        prepared.append(
            quantised.ByteLayer(layer.geometry, weights, gains.astype("f4"), offsets.astype("f4"), skip_gain)
        )
    return Program(ranges.packing, _steps(layers, prepared))
