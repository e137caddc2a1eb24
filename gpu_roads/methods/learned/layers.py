"""Reading the layers of a small model out of its ONNX graph, so that our own kernels can run them."""

from collections import deque
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.methods.learned.onnx_graph import OnnxGraph, read_graph
from gpu_roads.ops.network import OUTPUT_CHUNK, Geometry, Packing

# How `train` ends a graph after its head. The kernel `road_levels` does the same.
_ROAD_OPERATORS = ["Sigmoid", "DepthToSpace", "AveragePool", "Sub", "Relu", "Mul", "Sub", "Relu", "Resize"]
VALLEY_SIDE, DEEPENING = 5, 3
# The head's channel after its four logits holds the logarithm of the width in pixels.
WIDTH_CHANNEL = 4


class PlainLayer(NamedTuple):
    """A convolution with its batch norm folded in. `skip` is the number of the layer whose result is added."""

    weights: NDArray[np.float32]  # (outputs, inputs, k, k)
    bias: NDArray[np.float32]
    geometry: Geometry
    skip: int | None = None
    relu: bool = True


class PlainNetwork(NamedTuple):
    """A chain of layers. The first reads the squares of `packing`, and the last is the head."""

    packing: Packing
    layers: tuple[PlainLayer, ...]


class _OtherGraph(Exception):
    """The graph is not one that `train` makes at the small size."""


class _Reader:
    """Walks a graph's nodes, each of which must go on from the one before."""

    def __init__(self, graph: OnnxGraph) -> None:
        self.constants, self.nodes, self.value = graph.constants, deque(graph.nodes), graph.input

    def is_next(self, operator: str) -> bool:
        return bool(self.nodes) and self.nodes[0].operator == operator

    def take(self, operator: str) -> tuple[list[Any], dict[str, Any]]:
        """The next node's further inputs, as arrays where they are constants, and its attributes."""
        _require(self.is_next(operator) and self.value in self.nodes[0].inputs)
        node = self.nodes.popleft()
        others = [self.constants.get(name, name) for name in node.inputs if name != self.value]
        self.value = node.output
        return others, node.attributes

    def convolution(self) -> PlainLayer:
        (weights, *bias), how = self.take("Conv")
        sizes = [set(how.get(name, [usual])) for name, usual in (("strides", 1), ("dilations", 1), ("pads", 0))]
        _require(how.get("group", 1) == 1 and "auto_pad" not in how and all(len(size) == 1 for size in sizes))
        _require(isinstance(weights, np.ndarray) and weights.shape[2] == weights.shape[3])
        geometry = Geometry(weights.shape[2], *(size.pop() for size in sizes))
        return PlainLayer(weights, bias[0] if bias else np.zeros(len(weights), np.float32), geometry)


def _require(condition: object) -> None:
    if not condition:
        raise _OtherGraph


def _inner_layer(reader: _Reader, layer: PlainLayer, numbers: dict[str, int]) -> PlainLayer:
    (gain, shift, mean, variance), how = reader.take("BatchNormalization")
    gain = gain / np.sqrt(variance + how.get("epsilon", 1e-5))
    layer = layer._replace(weights=layer.weights * gain[:, None, None, None], bias=(layer.bias - mean) * gain + shift)
    if reader.is_next("Resize"):  # after a convolution of one pixel, this may as well come first
        (_, scales), how = reader.take("Resize")
        _require(how.get("mode") == "nearest" and list(scales) == [1, 1, 2, 2] and layer.weights.shape[2] == 1)
        layer = layer._replace(geometry=layer.geometry._replace(up=True))
    if reader.is_next("Add"):
        (other,), _ = reader.take("Add")
        _require(isinstance(other, str) and other in numbers)
        layer = layer._replace(skip=numbers[other])
    reader.take("Relu")
    return layer


def _head(reader: _Reader, logits: PlainLayer, features: str) -> PlainLayer:
    """The logits and the width as one convolution."""
    steps = [reader.take(operator) for operator in _ROAD_OPERATORS]
    _require(steps[2][1].get("kernel_shape") == [VALLEY_SIDE] * 2 and np.array_equal(steps[5][0], [DEEPENING]))
    _require(steps[1][1].get("mode") == "CRD" and len(logits.bias) == WIDTH_CHANNEL)
    weights, bias = logits.weights, logits.bias
    if reader.nodes:
        reader.value = features
        width = reader.convolution()
        reader.take("Exp")
        _require(width.weights.shape[::3] == (1, 1) and not reader.nodes)
        centred = np.pad(width.weights, ((0, 0), (0, 0), *[(logits.geometry.pad,) * 2] * 2))
        weights, bias = np.concatenate([weights, centred]), np.concatenate([bias, width.bias])
    return logits._replace(weights=weights, bias=bias, relu=False)


@lru_cache(maxsize=2)
def plain_network(content: bytes) -> PlainNetwork | None:
    """The layers of a model that `train` made at the small size, in this release or an earlier one; else None."""
    if (graph := read_graph(content)) is None:
        return None
    reader, layers, numbers = _Reader(graph), list[PlainLayer](), dict[str, int]()
    try:
        bounds = map(float, reader.take("Clip")[0]) if reader.is_next("Clip") else ()
        while True:
            features, layer = reader.value, reader.convolution()
            if not reader.is_next("BatchNormalization"):
                break
            layers.append(_inner_layer(reader, layer, numbers))
            numbers[reader.value] = len(layers) - 1
        layers.append(_head(reader, layer, features))
        first = layers[0]
        kernel, stride, _, pad, _ = first.geometry
        _require(first.weights.shape[1] == 3 and kernel == 2 * stride == 4 * pad)
    except (_OtherGraph, ValueError, TypeError):
        return None
    packing = Packing(stride, pad, *bounds)
    on_squares = PlainLayer(packing.filters_for(first.weights), first.bias, Geometry(kernel // stride))
    return PlainNetwork(packing, (on_squares, *layers[1:]))


def in_whole_chunks(network: PlainNetwork, chunk: int = OUTPUT_CHUNK) -> PlainNetwork:
    """Pad each layer's outputs with zeros to a multiple of `chunk`."""
    layers, inputs = [], network.layers[0].weights.shape[1]
    for layer in network.layers:
        more = -len(layer.bias) % chunk
        weights = np.pad(layer.weights, ((0, more), (0, inputs - layer.weights.shape[1]), (0, 0), (0, 0)))
        layers.append(layer._replace(weights=weights, bias=np.pad(layer.bias, (0, more))))
        inputs = len(weights)
    return network._replace(layers=tuple(layers))
