"""The three ways to run a model of our own form on a tile: on our CUDA kernels, quantised to 8 bits, or as it is."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, cpu, onnx
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.inference.programs import Program, byte_program_of, program_of
from gpu_roads.methods.learned.models.layers import MAIN_CHANNEL, WIDTH_CHANNEL
from gpu_roads.methods.learned.models.loading import Model, QuantisedModel
from gpu_roads.ops import network
from gpu_roads.ops.channels import grey_levels, mix_bands
from gpu_roads.ops.kernel import values_at
from gpu_roads.ops.network import HEAD_STRIDE
from gpu_roads.ops.quantised import ByteLayer
from gpu_roads.support.timing import timed


class RoadPrediction(NamedTuple):
    """What a model finds in a tile."""

    levels: Array  # (rows, columns): the road's probability times 255
    width_at: Callable[[NDArray[Any]], NDArray[Any]] | None = None  # from flat indices to widths in pixels
    main_at: Callable[[NDArray[Any]], NDArray[Any]] | None = None  # and to the logits of a main road


def _quarter_places(pixels: NDArray[Any], shape: tuple[int, int]) -> NDArray[Any]:
    """Flat indices into a tile as those into a map of a quarter of its resolution."""
    row, col = np.divmod(pixels, shape[1])
    return np.asarray(row // HEAD_STRIDE * (shape[1] // HEAD_STRIDE) + col // HEAD_STRIDE)


def _from_head(tile: Tile, head: Array, model: Model, scale: float = 1.0, zero: float = 0.0) -> RoadPrediction:
    def channel_at(channel: int, pixels: NDArray[Any]) -> NDArray[Any]:
        stored = values_at(tile.backend, head, _quarter_places(pixels, tile.box.shape) * head.shape[2] + channel)
        values = stored.view(np.float16) if stored.dtype == np.uint16 else stored
        return np.asarray((values.astype(np.float32) - zero) * scale)

    return RoadPrediction(
        network.road_levels(tile.backend, head, tile.valid, scale, zero),
        (lambda pixels: np.exp(channel_at(WIDTH_CHANNEL, pixels))) if model.has_width else None,
        partial(channel_at, MAIN_CHANNEL) if model.has_main else None,
    )


def run_program(backend: Backend, program: Program, pixels: Array, valid: Array, mix: NDArray[Any]) -> Array:
    """Pack a tile's samples, run the layers, and return the head."""

    def packed(kind: Any) -> Array:
        out = backend.xp.empty(program.packing.shape_for(*valid.shape), kind)
        return network.pack_squares(backend, pixels, valid, mix, program.packing, out)

    if isinstance(program.steps[0].layer, ByteLayer):
        return program.in_bytes(backend, packed(np.uint8))
    squares = packed(np.uint16)
    head = backend.xp.empty(program.head_shape(squares.shape), np.uint16)
    backend.run_layers(program, squares, head)
    return head


def byte_program(model: Model) -> Program | None:
    """The quantised model for our own CPU kernel, where that can run it. It is laid out once in a process."""
    return (
        None if model.quantised is None or cpu.SIMD == "portable" else byte_program_of(model.content, model.quantised)
    )


def _run_quantised(tile: Tile, model: Model, quantised: QuantisedModel, mix: NDArray[Any]) -> RoadPrediction:
    in_bytes = mix / quantised.input_scale + np.eye(mix.shape[1])[-1] * quantised.input_zero
    if (program := byte_program(model)) is not None:
        head = run_program(tile.backend, program, tile.pixels, tile.valid, in_bytes)
    else:
        packed = np.empty(quantised.packing.shape_for(*tile.box.shape), np.uint8)
        network.pack_squares(tile.backend, tile.pixels, tile.valid, in_bytes, quantised.packing, packed)
        with timed("kernel:onnx"):
            head = onnx.session(quantised.content, None).run(None, {"squares": packed[None]})[0][0]
    return _from_head(tile, head, model, quantised.head_scale, quantised.head_zero)


def run_model(tile: Tile, model: Model, mix: NDArray[Any], *, int8: bool) -> RoadPrediction:
    """Run the model on the channels that the weights `mix` (3, bands + 1) make of the tile's samples."""
    backend, (rows, cols) = tile.backend, tile.box.shape
    if backend.name == "cuda" and (program := program_of(model.content)) is not None:
        return _from_head(tile, run_program(backend, program, tile.pixels, tile.valid, mix), model)
    int8 = int8 and backend.name == "cpu"
    if int8 and model.quantised is not None:
        return _run_quantised(tile, model, model.quantised, mix)
    shapes = [(1, rows, cols), *[(1, rows // HEAD_STRIDE, cols // HEAD_STRIDE)] * (model.has_width + model.has_main)]
    infer = backend.network((int8 and model.int8) or model.content)
    probability, *further = infer(mix_bands(backend, tile.pixels, tile.valid, mix), shapes)

    def plane_at(plane: Array, pixels: NDArray[Any]) -> NDArray[Any]:
        return values_at(backend, plane, _quarter_places(pixels, (rows, cols)))

    levels = grey_levels(backend, probability, tile.valid, np.array([255.0, 0.0]))
    return RoadPrediction(levels, *(partial(plane_at, plane) for plane in further))
