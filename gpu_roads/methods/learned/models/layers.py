"""The weights of a small model as plain convolutions, which our own kernels can run."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.methods.learned.models.architectures import ARCHITECTURES, DEEPENING, EPSILON, SMALL, VALLEY_SIDE
from gpu_roads.methods.learned.models.spec import TABLE_KEY, ModelSpec, json_in
from gpu_roads.ops.network import OUTPUT_CHUNK, Geometry, Packing

Weights = Mapping[str, NDArray[Any]]  # by their names in PyTorch, with the graph's constants
NORM_PARTS = ("weight", "bias", "running_mean", "running_var")
# How `train` ends a graph after its head. The kernel `road_levels` does the same.
_ROAD_OPERATORS = ("Sigmoid", "DepthToSpace", "AveragePool", "Sub", "Relu", "Mul", "Sub", "Relu", "Resize")
# After the head's four logits of a road come the logarithm of its width in pixels, and the logit of a main road.
WIDTH_CHANNEL, MAIN_CHANNEL = 4, 5


class PlainLayer(NamedTuple):
    """A convolution with its batch norm folded in.

    It reads the result of the layer `source`, where -1 is the input. The result of the layer `skip` is added.
    """

    weights: NDArray[Any]  # (outputs, inputs, k, k)
    bias: NDArray[Any]
    geometry: Geometry
    source: int
    skip: int | None = None
    relu: bool = True


class PlainNetwork(NamedTuple):
    """A chain of layers. The first reads the squares of `packing`, and the last gives the head's channels."""

    packing: Packing
    layers: tuple[PlainLayer, ...]


def table_of(graph: bytes, spec: ModelSpec, weights: Weights) -> str:
    """The layer table, with where each weight lies in `graph`, which is the model's file up to its metadata."""
    places = {name: [graph.index(values.tobytes()), *values.shape] for name, values in weights.items()}
    return json.dumps(spec.table() | {"weights": places, "graph_bytes": len(graph), "graph_crc32": zlib.crc32(graph)})


def _by_table(content: bytes, table: dict[str, Any]) -> Weights | None:
    """None if a tool has written the graph anew, so that the table no longer tells of it."""
    if zlib.crc32(memoryview(content)[: table["graph_bytes"]]) != table["graph_crc32"]:
        return None
    return {
        name: np.frombuffer(content, "<f4", math.prod(shape), offset).reshape(shape)
        for name, (offset, *shape) in table["weights"].items()
    }


def _operators(spec: ModelSpec) -> list[tuple[Any, ...]]:
    """What `train` writes after the clipping of the input, with each convolution's stride and dilation."""
    operators = list[tuple[Any, ...]]()
    for layer in spec.layers:
        names = ("BatchNormalization", *["Resize"] * layer.up, *["Add"] * bool(layer.skip), "Relu")
        operators += [("Conv", layer.stride, layer.dilation), *((name, 1, 1) for name in names)]
    heads = "Conv", *_ROAD_OPERATORS, *["Conv", "Exp"] * spec.has_width, *["Conv", "Resize"] * spec.has_main
    return [*operators, *((name, 1, 1) for name in heads)]


def _by_graph(content: bytes, specs: list[ModelSpec]) -> tuple[ModelSpec, Weights] | None:
    """The one of `specs` that the graph follows, and its weights."""
    import onnx

    graph, found = onnx.load_from_string(content).graph, []
    for node in graph.node[graph.node[0].op_type == "Clip" :]:
        sizes = {attribute.name: attribute.ints for attribute in node.attribute}
        if node.op_type == "AveragePool" and list(sizes["kernel_shape"]) != [VALLEY_SIDE] * 2:
            return None
        found.append((node.op_type, *(max(sizes.get(name, [1])) for name in ("strides", "dilations"))))
    spec = next((spec for spec in specs if spec.is_chain and _operators(spec) == found), None)
    return None if spec is None else (spec, {one.name: onnx.numpy_helper.to_array(one) for one in graph.initializer})


def _folded(spec: ModelSpec, weights: Weights) -> PlainNetwork:
    layers, numbers = list[PlainLayer](), {layer.name: number for number, layer in enumerate(spec.layers)}
    for layer in spec.layers:
        gain, shift, mean, variance = (weights[f"norms.{layer.name}.{part}"] for part in NORM_PARTS)
        gain = gain / np.sqrt(variance + EPSILON)
        # After a convolution of one pixel, the doubling may as well come first.
        geometry = Geometry(layer.kernel, layer.stride, layer.dilation, layer.padding, layer.up)
        filters = weights[f"convs.{layer.name}.weight"] * gain[:, None, None, None]
        skip = numbers[layer.skip] if layer.skip else None
        layers.append(PlainLayer(filters, shift - mean * gain, geometry, len(layers) - 1, skip))
    head, bias = weights["head.weight"], weights["head.bias"]
    if spec.has_width:
        head = np.concatenate([head, np.pad(weights["width.weight"], ((0, 0), (0, 0), (1, 1), (1, 1)))])
        bias = np.concatenate([bias, weights["width.bias"]])
    layers.append(PlainLayer(head, bias, Geometry(3, 1, 1, 1), len(layers) - 1, relu=False))
    if spec.has_main:  # its skip passes the head's other channels on
        main = np.pad(weights["main.weight"], ((MAIN_CHANNEL, 0), (0, 0), (0, 0), (0, 0)))
        bias, source = np.pad(weights["main.bias"], (MAIN_CHANNEL, 0)), numbers[spec.main_source.name]
        layers.append(PlainLayer(main, bias, Geometry(1, up=True), source, len(layers) - 1, relu=False))
    (first, *inner), (kernel, stride, _, pad, _) = layers, layers[0].geometry
    packing = Packing(stride, pad, *(float(weights[end]) for end in ("darkest", "brightest") if end in weights))
    on_squares = PlainLayer(packing.filters_for(first.weights), first.bias, Geometry(kernel // stride), -1)
    return PlainNetwork(packing, (on_squares, *inner))


@lru_cache(maxsize=2)
def plain_network(content: bytes) -> PlainNetwork | None:
    """The layers of a model that `train` made at the small size, in this release or an earlier one; else None."""
    try:
        specs, found = [*ARCHITECTURES.values(), replace(SMALL, has_main=True)], None
        if (text := json_in(content, TABLE_KEY)) is not None:
            specs = [ModelSpec.of_metadata({TABLE_KEY: text})]
            if not specs[0].is_chain:
                return None
            if (weights := _by_table(content, json.loads(text))) is not None:
                found = specs[0], weights
        found = found or _by_graph(content, specs)
        return _folded(*found) if found and found[1]["deepening"] == DEEPENING else None
    except (ValueError, TypeError, LookupError):
        return None


def in_whole_chunks(network: PlainNetwork, chunk: int = OUTPUT_CHUNK) -> PlainNetwork:
    """Pad each layer's outputs with zeros to a multiple of `chunk`."""
    layers = list[PlainLayer]()
    for layer in network.layers:
        more, inputs = -len(layer.bias) % chunk, len(layers[layer.source].bias) if layers else layer.weights.shape[1]
        weights = np.pad(layer.weights, ((0, more), (0, inputs - layer.weights.shape[1]), (0, 0), (0, 0)))
        layers.append(layer._replace(weights=weights, bias=np.pad(layer.bias, (0, more))))
    return network._replace(layers=tuple(layers))
