"""The network as an ONNX file, and back. Weights keep their PyTorch names, so any such file can be fine-tuned."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper

from gpu_roads.errors import InputError
from gpu_roads.methods.learned.models.architectures import ARCHITECTURES, DEEPENING, EPSILON, INPUT_RANGE, VALLEY_SIDE
from gpu_roads.methods.learned.models.layers import NORM_PARTS, table_of
from gpu_roads.methods.learned.models.loading import MAIN_OUTPUT, WIDTH_OUTPUT, load_model
from gpu_roads.methods.learned.models.spec import TABLE_KEY, Layer, ModelSpec
from gpu_roads.training.models.network import RoadNet

_HALF = ".half"
_CONSTANTS = {
    "double": (1, 1, 2, 2),
    "deepening": DEEPENING,
    "darkest": INPUT_RANGE[0],
    "brightest": INPUT_RANGE[1],
}


def _weights(net: RoadNet) -> dict[str, Any]:
    return {name: value for name, value in net.state_dict().items() if not name.endswith("num_batches_tracked")}


class Nodes(list[Any]):
    """The nodes of a graph, in order."""

    def add(self, operator: str, *inputs: str, name: str | None = None, **attributes: Any) -> str:
        """Append a node, and return the name of its output."""
        output = name or f"{operator.lower()}{len(self)}"
        self.append(helper.make_node(operator, inputs, [output], **attributes))
        return output

    def add_doubling(self, x: str, scales: str, name: str | None = None) -> str:
        how = {"mode": "nearest", "coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        return self.add("Resize", x, "", scales, name=name, **how)

    def add_layer(self, layer: Layer, x: str, skip: str | None) -> str:
        x = self.add(
            "Conv",
            x,
            f"convs.{layer.name}.weight",
            strides=[layer.stride] * 2,
            dilations=[layer.dilation] * 2,
            pads=[layer.padding] * 4,
        )
        x = self.add("BatchNormalization", x, *(f"norms.{layer.name}.{part}" for part in NORM_PARTS), epsilon=EPSILON)
        if layer.up:
            x = self.add_doubling(x, "double")
        if skip is not None:
            x = self.add("Add", x, skip)
        if layer.relu:
            x = self.add("Relu", x)
        return self.add("MaxPool", x, kernel_shape=[3] * 2, strides=[2] * 2, pads=[1] * 4) if layer.pool else x

    def add_road_output(self, features: str) -> None:
        x = self.add("Sigmoid", self.add("Conv", features, "head.weight", "head.bias", pads=[1] * 4))
        x = self.add("DepthToSpace", x, blocksize=2, mode="CRD")
        around = self.add("AveragePool", x, kernel_shape=[VALLEY_SIDE] * 2, pads=[VALLEY_SIDE // 2] * 4)
        valley = self.add("Relu", self.add("Sub", around, x))
        x = self.add("Relu", self.add("Sub", x, self.add("Mul", valley, "deepening")))
        self.add("Resize", x, "", "double", name="road", mode="linear")


def to_onnx(net: RoadNet, metadata: dict[str, str]) -> bytes:
    """Serialise `net` with its description and further `metadata`. Batch norms stay nodes, for fine-tuning."""
    nodes, spec = Nodes(), net.spec
    results: dict[str | None, str] = {}
    x = nodes.add("Clip", "image", "darkest", "brightest")
    for layer in spec.layers:
        x = nodes.add_layer(layer, results.get(layer.source, x), results.get(layer.skip))
        results[layer.name] = x
    nodes.add_road_output(x)
    shapes = {"image": ["n", 3, "rows", "columns"], "road": ["n", 1, "rows", "columns"]}
    if spec.has_width:
        nodes.add("Exp", nodes.add("Conv", x, "width.weight", "width.bias"), name=WIDTH_OUTPUT)
        shapes[WIDTH_OUTPUT] = ["n", 1, "quarter_rows", "quarter_columns"]
    if spec.has_main:
        main = nodes.add("Conv", results[spec.main_source.name], "main.weight", "main.bias")
        shapes[nodes.add_doubling(main, "double", MAIN_OUTPUT)] = shapes[WIDTH_OUTPUT]

    used = {name for node in nodes for name in node.input}
    constants = {name: value.cpu().contiguous().numpy() for name, value in _weights(net).items()}
    constants |= {name: np.array(value, np.float32) for name, value in _CONSTANTS.items() if name in used}
    ends = [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items()]
    table = table_of(serialised(nodes, ends, constants, {}), spec, constants)
    return serialised(nodes, ends, constants, spec.metadata() | metadata | {TABLE_KEY: table})


def serialised(nodes: Nodes, ends: list[Any], constants: dict[str, Any], metadata: dict[str, str]) -> bytes:
    """A model of the nodes. `ends` describe its one input, and then its outputs."""
    tensors = [numpy_helper.from_array(value, name) for name, value in constants.items()]
    versions = [helper.make_opsetid(domain, 1 if domain else 17) for domain in sorted({node.domain for node in nodes})]
    graph = helper.make_graph(nodes, "roads", ends[:1], ends[1:], tensors)
    model = helper.make_model(graph, opset_imports=versions, ir_version=8, producer_name="gpu-roads")
    helper.set_model_props(model, metadata)
    return bytes(model.SerializeToString())


def in_half_floats(model: bytes) -> bytes:
    """A model that `to_onnx` wrote, with its filters stored in half the bytes. It still computes in floats."""
    proto, casts = onnx.load_from_string(model), []
    for tensor in proto.graph.initializer:
        if (name := tensor.name).startswith("convs."):
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float16), name + _HALF))
            casts.append(helper.make_node("Cast", [tensor.name], [name], to=TensorProto.FLOAT))
    for cast in casts:
        proto.graph.node.insert(0, cast)
    return bytes(proto.SerializeToString())


def with_raw_outputs(model: bytes) -> bytes:
    """A model that `to_onnx` wrote, which now gives what its heads give: the logits, and any logarithm of the width."""
    proto = onnx.load_from_string(model)
    heads = [node.output[0] for node in proto.graph.node if {"head.weight", "width.weight"} & set(node.input)]
    del proto.graph.output[:]
    proto.graph.output.extend(helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in heads)
    return bytes(proto.SerializeToString())


def _stored_weights(path: Path) -> dict[str, Any]:
    graph = onnx.load_from_string(load_model(path).content).graph
    return {tensor.name.removesuffix(_HALF): numpy_helper.to_array(tensor) for tensor in graph.initializer}


def spec_of(path: Path) -> ModelSpec | None:
    """The description of the network whose weights the file holds; None for a model that `train` did not make."""
    shapes = {name: value.shape for name, value in _stored_weights(path).items()}
    own = load_model(path).spec
    # The models of earlier releases have no table of their layers.
    for spec in (
        [own] if own.layers else [replace(one, resolution_m=own.resolution_m) for one in ARCHITECTURES.values()]
    ):
        with torch.device("meta"):
            wanted = _weights(RoadNet(spec))
        if all(shapes.get(name) == tuple(value.shape) for name, value in wanted.items()):
            return spec
    return None


def from_onnx(path: Path) -> RoadNet:
    """The network of a file that `to_onnx` wrote, in this release or an earlier one.

    It lacks the head for main roads, which would go astray as training changes the layer that it reads.
    """
    if (spec := spec_of(path)) is None:
        raise InputError(
            f"{path}: has other layers than `gpu-roads train` makes; fine-tune one of its models, or start from scratch"
        )
    net, stored = RoadNet(replace(spec, has_main=False)), _stored_weights(path)
    net.load_state_dict({name: torch.tensor(stored[name]) for name in _weights(net)}, strict=False)
    return net
