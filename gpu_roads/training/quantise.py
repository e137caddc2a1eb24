"""An 8-bit twin of a model, which a CPU runs much faster."""

import logging
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import onnx
import onnxruntime
from numpy.typing import NDArray
from onnxruntime import quantization

_FLOAT_OPERATORS = ("Exp",)


class _Batches(quantization.CalibrationDataReader):  # type: ignore[misc]
    def __init__(self, images: Iterable[NDArray[Any]]) -> None:
        self._images = iter(images)

    def get_next(self) -> dict[str, NDArray[Any]] | None:
        image = next(self._images, None)
        return None if image is None else {"image": image}


def quantised(model: bytes, images: Iterable[NDArray[Any]]) -> bytes:
    """Quantise every convolution of `model`. `images` are typical inputs, which set the range of each layer."""
    with tempfile.TemporaryDirectory(prefix="gpu-roads-") as folder:
        folded, result = Path(folder, "folded.onnx"), Path(folder, "int8.onnx")
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(folded)
        onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])  # folds the batch norms in
        graph = onnx.load(folded)
        for number, node in enumerate(graph.graph.node):
            node.name = f"node{number}"
        nodes = list(graph.graph.node)
        in_floats = [node.name for node in nodes if node.op_type in _FLOAT_OPERATORS or "road" in node.output]
        after_heads = max(number for number, node in enumerate(nodes) if node.op_type == "Sigmoid")
        in_floats += [node.name for node in nodes[after_heads:] if node.op_type != "Conv"]
        logging.disable(logging.WARNING)  # its advice is for other models
        try:
            quantization.quantize_static(
                graph,
                result,
                _Batches(images),
                quant_format=quantization.QuantFormat.QOperator,
                activation_type=quantization.QuantType.QUInt8,
                per_channel=True,
                reduce_range=True,  # 7-bit weights, or AVX2's 16-bit sums would saturate
                nodes_to_exclude=in_floats,
                extra_options={"CalibMovingAverage": True, "CalibMovingAverageConstant": 0.1},
            )
        finally:
            logging.disable(logging.NOTSET)
        return result.read_bytes()
