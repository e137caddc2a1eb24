"""The kernels as native loops, with SciPy for labelling and erosion."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import _native, onnx  # type: ignore[attr-defined]
from gpu_roads.backend.base import USUAL_SHARED_BYTES, Array, Launch, Layers, Network
from gpu_roads.support.timing import timed

SIMD: str = _native.simd
_SQUARE = np.ones((3, 3), bool)


def core_count() -> int:
    """The cores that this process may use, within a container's quota too."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            quota, period = map(int, file.read().split())
    except (OSError, ValueError):
        return cores
    return max(1, min(cores, -(-quota // period)))


class CpuBackend:
    name = "cpu"
    xp: Any = np
    empty_on_host: Callable[..., NDArray[Any]] = staticmethod(np.empty)
    shared_bytes = USUAL_SHARED_BYTES

    def task(self) -> AbstractContextManager[None]:
        return nullcontext()

    def upload(self, array: NDArray[Any]) -> Array:
        return np.ascontiguousarray(array)

    table = upload

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def run(self, launch: Launch, *arguments: Any) -> None:
        # The bindings convert nothing, not even a float that loses digits.
        exact = [float(np.float32(value)) if isinstance(value, float) else value for value in arguments]
        with timed(f"kernel:{launch.name}"):
            getattr(_native, launch.name)(*exact)

    def seconds(self, work: Callable[[], object]) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    def label(self, mask: Array) -> tuple[Array, int]:
        from scipy import ndimage

        labels, count = ndimage.label(mask, _SQUARE)
        return labels, int(count)

    def erode(self, mask: Array) -> Array:
        from scipy import ndimage

        return ndimage.binary_erosion(mask, _SQUARE)

    def buffer(self, number: int, shape: tuple[int, ...]) -> Array:
        return np.empty(shape, np.uint16)

    def run_layers(self, layers: Layers, source: Array, target: Array) -> None:
        layers(self, source[None], target[None])

    def network(self, model: bytes) -> Network:
        session = onnx.session(model, None)

        def infer(image: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
            with timed("kernel:onnx"):
                outputs = session.run(None, {session.get_inputs()[0].name: image[None]})
            return [output.reshape(shape) for output, shape in zip(outputs, shapes, strict=False)]

        return infer

    def release_memory(self) -> None:
        """NumPy keeps no pool."""
