"""Small ONNX models whose answers are known."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper


def write_model(path, operator="Sigmoid", shape=("n", 3, "h", "w"), *, weights=None, bias=(-6.0,), **notes):
    """One convolution of 1 x 1, then `operator`. `weights` is (classes, bands); by default, bright is road."""
    weights = np.full((1, shape[1]), 2.0) if weights is None else np.array(weights)
    constants = [
        numpy_helper.from_array(np.asarray(values, np.float32), name)
        for name, values in (("weights", weights[..., None, None]), ("bias", bias))
    ]
    axis = {"axis": 1} if operator == "Softmax" else {}
    nodes = [
        helper.make_node("Conv", ["x", "weights", "bias"], ["z"]),
        helper.make_node(operator, ["z"], ["y"], **axis),
    ]
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, size)] for name, size in (("x", shape), ("y", None))
    ]
    model = helper.make_model(
        helper.make_graph(nodes, "bright", *ends, constants), opset_imports=[helper.make_opsetid("", 17)], ir_version=8
    )
    helper.set_model_props(model, notes)
    onnx.save(model, path)
    return path
