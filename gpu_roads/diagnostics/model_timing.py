"""Timing the shipped model alone on a GPU: on our kernels, and on ONNX Runtime's CUDA provider if that works."""

import statistics
import time
from collections.abc import Callable

import numpy as np

from gpu_roads.backend import Array, get_backend, onnx
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.inference.predict import run_model
from gpu_roads.methods.learned.models.loading import load_model
from gpu_roads.ops.channels import mix_bands
from gpu_roads.scene.grid import Box, Patch
from gpu_roads.scene.sample import standardising

_LARGEST_SIDE = 2048


def time_model(size: int, repeats: int) -> dict[str, float | None]:
    """The median seconds for one tile that is already on the device, and that tile's megapixels."""
    backend, model = get_backend("cuda"), load_model(None)
    side = max(min(size, _LARGEST_SIDE) // model.spec.stride, 1) * model.spec.stride
    pixels = np.random.default_rng(0).integers(0, 256, (3, side, side), np.uint8)
    mix = standardising(np.full(3, 128.0), np.full(3, 74.0))

    def seconds(run: Callable[[], Array]) -> float:
        times = []
        for _ in range(repeats + 1):  # the first compiles
            start = time.perf_counter()
            backend.download(run().reshape(-1)[:1])  # waits for the stream
            times.append(time.perf_counter() - start)
        return statistics.median(times[1:])

    with backend.task():
        tile = Tile.of(backend, Patch(pixels, np.ones((side, side), np.uint8), Box(0, 0, side, side)))
        ours, theirs = seconds(lambda: run_model(tile, model, mix, int8=False).levels), None
        if onnx.cuda_problem() is None:
            infer = backend.network(model.content)
            theirs = seconds(lambda: infer(mix_bands(backend, tile.pixels, tile.valid, mix), [(1, side, side)])[0])
    return {"megapixels": side * side / 1e6, "own_kernels_seconds": ours, "onnx_runtime_seconds": theirs}
