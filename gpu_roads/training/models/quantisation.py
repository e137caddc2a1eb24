"""Quantisation of a small model to 8 bits, in which a CPU runs it several times faster.

The quantised model holds the layers alone, from packed bytes to the head's bytes. Our kernels make the one and read the
other. Its graph is for ONNX Runtime, where a processor lacks AVX2. Elsewhere our kernel runs the layers in its scales.
"""

import base64
import json
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from onnx import TensorProto, helper
from torch import Tensor
from torch.nn import functional

from gpu_roads.backend import get_backend
from gpu_roads.methods.learned.models.architectures import INPUT_RANGE
from gpu_roads.methods.learned.models.layers import PlainLayer, PlainNetwork, in_whole_chunks, plain_network
from gpu_roads.methods.learned.models.loading import QUANTISED_KEY, QuantisedModel
from gpu_roads.ops.network import pack_squares
from gpu_roads.training.models.network import RoadNet
from gpu_roads.training.models.onnx_file import Nodes, in_half_floats, serialised, to_onnx

# Weights have 7 bits, or the 16-bit sums of AVX2's multiplication would saturate.
_LARGEST_WEIGHT = 63
# ONNX Runtime's fast convolution needs at least this many outputs.
_FEWEST_OUTPUTS = 16
# Beyond these, a logit is as good as certain, and the logarithm of a width lies between them.
_HEAD_RANGE = (-7.0, 7.0)
# A layer's range leaves out this share of its values at either end, for finer steps within it.
_CLIPPED = 2e-5


class _Range(NamedTuple):
    """A value is its byte, less `zero`, times `scale`."""

    scale: float
    zero: int

    @classmethod
    def of(cls, low: float, high: float) -> "_Range":
        scale = max(max(high, 0.0) - min(low, 0.0), 1e-6) / 255
        return cls(scale, round(-min(low, 0.0) / scale))


def _extremes(values: Tensor) -> tuple[float, float]:
    count = int(values.numel() * _CLIPPED) + 1
    return tuple(float(values.flatten().topk(count, largest=largest).values[-1]) for largest in (False, True))  # type: ignore[return-value]


def _measure(network: PlainNetwork, images: Iterable[NDArray[Any]]) -> NDArray[Any]:
    """The range (layers, 2, 2) of each layer's convolution and of its result, as a mean over batches of images."""
    cpu, found = get_backend("cpu"), []
    for batch in images:
        valid, shape = np.ones(batch.shape[2:], np.uint8), network.packing.shape_for(*batch.shape[2:])
        packed = [pack_squares(cpu, one, valid, np.eye(3, 4), network.packing, np.empty(shape, "u2")) for one in batch]
        results, extremes = [torch.from_numpy(np.stack(packed).view(np.float16)).float().permute(0, 3, 1, 2)], []
        for layer in network.layers:
            weights, bias = torch.tensor(layer.weights), torch.tensor(layer.bias)
            _, stride, dilation, pad, up = layer.geometry
            own = functional.conv2d(results[layer.source + 1], weights, bias, stride, pad, dilation)
            total = functional.interpolate(own, scale_factor=2.0) if up else own
            results.append((total if layer.skip is None else total + results[layer.skip + 1]).relu())
            extremes.append((_extremes(own), _extremes(results[-1])))
        found.append(extremes)
    return np.asarray(np.mean(found, axis=0))


class _Graph:
    def __init__(self) -> None:
        self.nodes, self.constants = Nodes(), dict[str, NDArray[Any]]()

    def constant(self, value: Any, dtype: Any) -> str:
        self.constants[name := f"constant{len(self.constants)}"] = np.array(value, dtype)
        return name

    def range(self, of: _Range) -> tuple[str, str]:
        return self.constant(of.scale, np.float32), self.constant(of.zero, np.uint8)

    def sum(self, first: _Range, second: _Range, given: _Range, x: str, y: str) -> str:
        inputs = (x, *self.range(first), y, *self.range(second), *self.range(given))
        return self.nodes.add("QLinearAdd", *inputs, domain="com.microsoft")

    def sum_doubled(self, add: Callable[[str, str], str], x: str, skip: str, channels: int) -> str:
        """Add each row of a layer from `_side_by_side` to two rows of `skip`. `Resize` would take a tenth of a run."""

        def reshaped(value: str, *shape: int) -> str:
            return self.nodes.add("Reshape", value, self.constant(shape, np.int64))

        x, skip = (self.nodes.add("Transpose", value, perm=[0, 2, 3, 1]) for value in (x, skip))
        total = add(reshaped(reshaped(x, 0, 0, -1, channels), -1, 1, 0, 0), reshaped(skip, -1, 2, 0, 0))
        return self.nodes.add("Transpose", reshaped(total, 1, -1, 0, 0), perm=[0, 3, 1, 2])

    def convolution(self, x: str, taken: _Range, layer: PlainLayer, given: _Range) -> str:
        steps = np.maximum(np.abs(layer.weights).max(axis=(1, 2, 3)) / _LARGEST_WEIGHT, 1e-6)
        return self.nodes.add(
            "QLinearConv",
            *(x, *self.range(taken)),
            self.constant((layer.weights / steps[:, None, None, None]).round(), np.int8),
            *(self.constant(steps, np.float32), self.constant(np.zeros(len(steps)), np.int8)),
            *self.range(given),
            self.constant((layer.bias / (steps * taken.scale)).round().clip(-(2**30), 2**30), np.int32),
            strides=[layer.geometry.stride] * 2,
            dilations=[layer.geometry.dilation] * 2,
            pads=[layer.geometry.pad] * 4,
        )


def _side_by_side(layer: PlainLayer) -> PlainLayer:
    """The layer with each output twice, which a reshape turns into two pixels of a row."""
    return layer._replace(weights=np.concatenate([layer.weights] * 2), bias=np.tile(layer.bias, 2))


def quantisation_metadata(model: bytes, images: Iterable[NDArray[Any]]) -> dict[str, str]:
    """The metadata that holds `model` in 8 bits. `images` are typical batches, which calibrate each layer's range.

    A large model gets none, as our kernels run only a plain chain of layers.
    """
    if (network := plain_network(model)) is None:
        return {}
    network, graph = in_whole_chunks(network, _FEWEST_OUTPUTS), _Graph()
    results = [(graph.nodes.add("Transpose", "squares", perm=[0, 3, 1, 2]), _Range.of(*INPUT_RANGE))]
    for layer, (own, result) in zip(network.layers, _measure(network, images), strict=True):
        # A range from zero clips as ReLU does.
        given = _Range.of(0, result[1]) if layer.relu else _Range.of(*_HEAD_RANGE)
        convolved = given if layer.skip is None else _Range.of(*own)
        source = results[layer.source + 1]
        x = graph.convolution(*source, _side_by_side(layer) if layer.geometry.up else layer, convolved)
        if layer.skip is not None:
            skip, skipped = results[layer.skip + 1]
            add = partial(graph.sum, convolved, skipped, given)
            x = graph.sum_doubled(add, x, skip, len(layer.bias)) if layer.geometry.up else add(x, skip)
        results.append((x, given))
    graph.nodes.add("Transpose", results[-1][0], name="head", perm=[0, 2, 3, 1])
    ends = [
        helper.make_tensor_value_info(name, TensorProto.UINT8, [1, f"{name}_rows", f"{name}_columns", channels])
        for name, channels in (("squares", network.layers[0].weights.shape[1]), ("head", _FEWEST_OUTPUTS))
    ]
    content = serialised(graph.nodes, ends, graph.constants, {})
    scales = tuple(float(given.scale) for _, given in results[1:-1])
    quantised = QuantisedModel(
        content, network.packing.side, network.packing.pad, *results[0][1], *results[-1][1], scales
    )
    return {QUANTISED_KEY: json.dumps(quantised._replace(content=base64.b64encode(content).decode())._asdict())}  # type: ignore[arg-type]


def with_quantised_copy(net: RoadNet, metadata: dict[str, str], batches: list[NDArray[Any]]) -> bytes:
    """The content of a model's file."""
    model = to_onnx(net, metadata | quantisation_metadata(to_onnx(net, {}), batches))
    return model if net.spec.is_chain else in_half_floats(model)
