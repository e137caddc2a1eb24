"""The network as an ONNX file, and back. Weights keep their PyTorch names, so any such file can be fine-tuned."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper

from gpu_roads.errors import InputError
from gpu_roads.methods.model import MODEL_VERSION, RESOLUTION_M, load_model
from gpu_roads.training.network import LAYERS, RECEPTIVE_RADIUS, STRIDE, RoadNet


def _weights(net: RoadNet) -> dict[str, Any]:
    return {name: value for name, value in net.state_dict().items() if not name.endswith("num_batches_tracked")}


def to_onnx(net: RoadNet, notes: dict[str, str]) -> bytes:
    """Batch norms stay nodes of their own; ONNX Runtime folds them in when it loads the model."""
    nodes: list[Any] = []
    results: dict[str, str] = {}

    def add(operator: str, *inputs: str, name: str | None = None, **attributes: Any) -> str:
        output = name or f"{operator.lower()}{len(nodes)}"
        nodes.append(helper.make_node(operator, inputs, [output], **attributes))
        return output

    x = "image"
    for layer in LAYERS:
        x = add(
            "Conv",
            x,
            f"convs.{layer.name}.weight",
            strides=[layer.stride] * 2,
            dilations=[layer.dilation] * 2,
            pads=[layer.padding] * 4,
        )
        x = add(
            "BatchNormalization",
            x,
            *(f"norms.{layer.name}.{part}" for part in ("weight", "bias", "running_mean", "running_var")),
        )
        if layer.up:
            x = add(
                "Resize",
                x,
                "",
                "double",
                mode="nearest",
                coordinate_transformation_mode="asymmetric",
                nearest_mode="floor",
            )
        if layer.skip:
            x = add("Add", x, results[layer.skip])
        results[layer.name] = x = add("Relu", x)
    x = add("Sigmoid", add("Conv", x, "head.weight", "head.bias", pads=[1] * 4))
    x = add("DepthToSpace", x, blocksize=2, mode="CRD")
    # Deepening what lies below its surroundings keeps the two carriageways of a road apart.
    valley = add("Relu", add("Sub", add("AveragePool", x, kernel_shape=[5, 5], pads=[2] * 4), x))
    x = add("Relu", add("Sub", x, add("Mul", valley, "deepening")))
    add("Resize", x, "", "double", name="road", mode="linear")

    constants = {name: value.cpu().contiguous().numpy() for name, value in _weights(net).items()} | {
        "double": np.array([1, 1, 2, 2], np.float32),
        "deepening": np.array(3, np.float32),
    }
    image, road = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["n", count, "rows", "columns"])
        for name, count in (("image", 3), ("road", 1))
    )
    graph = helper.make_graph(
        nodes, "roads", [image], [road], [numpy_helper.from_array(value, name) for name, value in constants.items()]
    )
    model = helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8, producer_name="gpu-roads"
    )
    contract = {
        "gpu_roads_format": MODEL_VERSION,
        "resolution_m": RESOLUTION_M,
        "receptive_radius": RECEPTIVE_RADIUS,
        "stride": STRIDE,
    }
    helper.set_model_props(model, {key: str(value) for key, value in contract.items()} | notes)
    return bytes(model.SerializeToString())


def from_onnx(path: Path) -> RoadNet:
    stored = {
        tensor.name: numpy_helper.to_array(tensor)
        for tensor in onnx.load_from_string(load_model(path).content).graph.initializer
    }
    net = RoadNet()
    if any(name not in stored or stored[name].shape != tuple(value.shape) for name, value in _weights(net).items()):
        raise InputError(
            f"{path}: has other layers than `gpu-roads train` makes; fine-tune one of its models, or start from scratch"
        )
    net.load_state_dict({name: torch.tensor(stored[name]) for name in _weights(net)}, strict=False)
    return net
