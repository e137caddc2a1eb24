"""A small model as steps for our own kernels: in half floats on a GPU, and in bytes on a CPU."""

from collections.abc import Iterator, Sequence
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
    """A layer, and the buffers that hold its input, its skip and its result. The first input has none."""

    layer: Any
    source: int | None
    skip: int | None
    buffer: int


@dataclass(frozen=True, eq=False)
class Program:
    packing: Packing
    steps: tuple[Step, ...]

    def shapes(self, packed: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
        """Those of each step's input and result."""
        held: dict[int | None, tuple[int, ...]] = {None: packed}
        for step in self.steps:
            held[step.buffer] = step.layer.shape_for(*held[step.source][:2])
            yield held[step.source], held[step.buffer]

    def head_shape(self, packed: tuple[int, ...]) -> tuple[int, ...]:
        return list(self.shapes(packed))[-1][1]

    def __call__(self, backend: Backend, packed: Array, heads: Array) -> None:
        """Run the layers in half floats, on a stack of inputs."""
        held: dict[int | None, Array] = {None: packed}
        for step, (_, shape) in zip(self.steps, self.shapes(packed.shape[1:]), strict=True):
            out = heads if step is self.steps[-1] else backend.buffer(step.buffer, (packed.shape[0], *shape))
            skip = None if step.skip is None else held[step.skip]
            held[step.buffer] = network.convolve(backend, held[step.source], step.layer, skip, out)

    def in_bytes(self, backend: Backend, packed: Array) -> Array:
        """Run the layers in bytes, on one input."""
        features, held = packed, dict[int, Array]()
        del packed
        for layer, source, skip, number in self.steps:
            held[number] = None  # frees a map that is no longer read
            features = features if source is None else held[source]
            out = np.empty(layer.shape_for(*features.shape[:2]), np.uint8)
            added = None if skip is None else held[skip]
            held[number] = features = quantised.convolve_bytes(backend, features, layer, added, out)
        return features


def _steps(layers: Sequence[PlainLayer], prepared: Sequence[Any]) -> tuple[Step, ...]:
    """Give the `prepared` form of each layer a buffer, of as few as the skips allow."""
    buffers, steps = dict[int | None, int](), []
    reads = [(one.source, one.skip) for one in layers]
    for number, (source, skip) in enumerate(reads):
        taken = {buffers.get(read) for later in reads[number:] for read in later}
        buffers[number] = min(set(range(len(taken) + 1)) - taken)
        steps.append(Step(prepared[number], buffers.get(source), buffers.get(skip), buffers[number]))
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
    # Those of each layer's result, and last of the input. After ReLU, zero is the byte 0, which clips as ReLU does.
    scales = (*ranges.scales, ranges.head_scale, ranges.input_scale)
    zeros = (*(0 if layer.relu else ranges.head_zero for layer in layers), ranges.input_zero)
    for number, layer in enumerate(layers):
        (whole, steps), scale = quantised.in_steps(layer.weights), scales[number]
        gains = steps * scales[layer.source] / scale
        offsets = layer.bias / scale + zeros[number] - zeros[layer.source] * whole.sum(axis=(1, 2, 3)) * gains
        weights, skip_gain = quantised.laid_out(whole, layer.geometry.stride), 0.0
        if layer.skip is not None:
            skip_gain = scales[layer.skip] / scale
            offsets -= zeros[layer.skip] * skip_gain
        prepared.append(
            quantised.ByteLayer(layer.geometry, weights, gains.astype("f4"), offsets.astype("f4"), skip_gain)
        )
    return Program(ranges.packing, _steps(layers, prepared))
