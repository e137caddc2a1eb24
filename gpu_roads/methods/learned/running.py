"""The three ways to run a model of our own form on a tile: on our CUDA kernels, as its 8-bit twin, or as it is."""

from collections.abc import Callable
from functools import lru_cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, onnx
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.layers import WIDTH_CHANNEL, in_whole_chunks, plain_network
from gpu_roads.methods.learned.model import Model, Twin
from gpu_roads.ops import network
from gpu_roads.ops.channels import grey_levels, mix_bands
from gpu_roads.ops.kernel import values_at
from gpu_roads.ops.network import HEAD_STRIDE, Convolution, Packing
from gpu_roads.support.timing import timed


class Seen(NamedTuple):
    """What a model sees in a tile."""

    levels: Array  # (rows, columns): the road's probability times 255
    width_at: Callable[[NDArray[Any]], NDArray[Any]] | None  # from flat indices to widths in pixels


class Step(NamedTuple):
    """A layer, and the buffers that hold its skip and its result."""

    layer: Convolution
    skip: int | None
    buffer: int


class Program(NamedTuple):
    """The input is packed into buffer 0."""

    packing: Packing
    steps: tuple[Step, ...]


@lru_cache(maxsize=2)
def program_of(content: bytes) -> Program | None:
    """A model as steps for our kernels, in as few buffers as its skips allow; None if they cannot run it."""
    if find_spec("onnx") is None or (plain := plain_network(content)) is None:
        return None
    layers, steps = in_whole_chunks(plain).layers, list[Step]()
    for number, layer in enumerate(layers):
        still_read = {
            steps[later.skip].buffer for later in layers[number:] if later.skip is not None and later.skip < number
        }
        taken = still_read | {steps[-1].buffer if steps else 0}
        convolution = Convolution(
            network.laid_out(layer.weights),
            layer.bias,
            *(layer.weights.shape[2], layer.stride, layer.dilation, layer.pad, layer.up, layer.relu),
        )
        skip = None if layer.skip is None else steps[layer.skip].buffer
        steps.append(Step(convolution, skip, min(set(range(len(taken) + 1)) - taken)))
    return Program(plain.packing, tuple(steps)) if all(step.layer.fits_a_block for step in steps) else None


def _quarter_places(pixels: NDArray[Any], shape: tuple[int, int]) -> NDArray[Any]:
    """Flat indices into a tile as those into a map of a quarter of its resolution."""
    row, col = np.divmod(pixels, shape[1])
    return np.asarray(row // HEAD_STRIDE * (shape[1] // HEAD_STRIDE) + col // HEAD_STRIDE)


def _from_head(tile: Tile, head: Array, has_width: bool, scale: float = 1.0, zero: float = 0.0) -> Seen:
    def width_at(pixels: NDArray[Any]) -> NDArray[Any]:
        stored = values_at(tile.backend, head, _quarter_places(pixels, tile.box.shape) * head.shape[2] + WIDTH_CHANNEL)
        values = stored.view(np.float16) if stored.dtype == np.uint16 else stored
        return np.asarray(np.exp((values.astype(np.float32) - zero) * scale))

    return Seen(network.road_levels(tile.backend, head, tile.valid, scale, zero), width_at if has_width else None)


def run_program(backend: Backend, program: Program, pixels: Array, valid: Array, mix: NDArray[Any]) -> Array:
    """Run the layers in half floats, and return the head. It lies in a buffer that the next tile will use again."""
    features = backend.buffer(0, program.packing.shape_for(*valid.shape))
    held = {0: network.pack_squares(backend, pixels, valid, mix, program.packing, features)}
    for layer, skip, buffer in program.steps:
        out = backend.buffer(buffer, layer.shape_for(*features.shape[:2]))
        held[buffer] = features = network.convolve(backend, features, layer, None if skip is None else held[skip], out)
    return features


def _run_twin(tile: Tile, twin: Twin, mix: NDArray[Any], has_width: bool) -> Seen:
    in_bytes = mix / twin.input_scale + np.eye(mix.shape[1])[-1] * twin.input_zero
    packing = Packing(twin.side, twin.pad, 0, 255, twin.input_zero)
    packed = np.empty(packing.shape_for(*tile.box.shape), np.uint8)
    network.pack_squares(tile.backend, tile.pixels, tile.valid, in_bytes, packing, packed)
    with timed("kernel:onnx"):
        head = onnx.session(twin.content, None).run(None, {"squares": packed[None]})[0][0]
    return _from_head(tile, head, has_width, twin.head_scale, twin.head_zero)


def run_model(tile: Tile, model: Model, mix: NDArray[Any], *, int8: bool) -> Seen:
    """Run the model on the channels that the weights `mix` (3, bands + 1) make of the tile's samples."""
    backend, (rows, cols) = tile.backend, tile.box.shape
    if backend.name == "cuda" and (program := program_of(model.content)) is not None:
        return _from_head(tile, run_program(backend, program, tile.pixels, tile.valid, mix), model.has_width)
    int8 = int8 and backend.name == "cpu"
    if int8 and model.twin is not None:
        return _run_twin(tile, model.twin, mix, model.has_width)
    shapes = [(1, rows, cols), (1, rows // HEAD_STRIDE, cols // HEAD_STRIDE)][: 1 + model.has_width]
    infer = backend.network((int8 and model.int8) or model.content)
    probability, *widths = infer(mix_bands(backend, tile.pixels, tile.valid, mix), shapes)
    levels = grey_levels(backend, probability, tile.valid, np.array([255.0, 0.0]))
    if not widths:
        return Seen(levels, None)
    return Seen(levels, lambda pixels: values_at(backend, widths[0], _quarter_places(pixels, (rows, cols))))
