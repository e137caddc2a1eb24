"""The kernels on an NVIDIA GPU, compiled by CuPy; cuCIM for labelling and erosion."""

import hashlib
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from queue import LifoQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import onnx
from gpu_roads.backend.base import BLOCK_THREADS, STREAMS_PER_GPU, Array, Launch, Network
from gpu_roads.support import timing
from gpu_roads.support.resources import shipped

_MAX_TABLES = 256


@cache
def kernel_source(file: str) -> tuple[str, tuple[str, ...]]:
    """The code and options that CuPy gets for `kernels/cuda/FILE.cu`."""
    folder = shipped("kernels")
    # CuPy's disk cache knows the code and the options, but not the headers.
    headers = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.cuh")))).hexdigest()
    code = f"#define GPU_ROADS_HEADERS_{headers[:16]}\n" + (folder / "cuda" / f"{file}.cu").read_text()
    return code, ("--std=c++17", "--fmad=false", f"-I{folder / 'cuda'}")


@dataclass
class _Lane:
    """A stream, and the arrays that are only ever used and freed on it."""

    stream: Any = None
    tables: dict[Any, Array] = field(default_factory=dict)
    buffers: dict[int, Array] = field(default_factory=dict)


class CudaBackend:
    """A few streams serve all threads, so one tile's upload overlaps another's kernels while the rest decode."""

    name = "cuda"

    def __init__(self) -> None:
        import cupy
        import cupyx

        self.xp: Any = cupy
        self._pinned = cupyx.empty_pinned
        self._lock = threading.Lock()
        self._modules: dict[tuple[int, str], Any] = {}
        self._thread = threading.local()
        self._free_lanes: LifoQueue[_Lane] = LifoQueue()
        for _ in range(STREAMS_PER_GPU):
            self._free_lanes.put(_Lane())

    @contextmanager
    def task(self) -> Iterator[None]:
        lane = self._thread.lane = self._free_lanes.get()
        try:
            if lane.stream is None:
                lane.stream = self.xp.cuda.Stream(non_blocking=True)
            with lane.stream:
                yield
        finally:
            self._thread.lane = None
            self._free_lanes.put(lane)

    @property
    def _lane(self) -> _Lane:
        """That of this thread's task. Outside a task, work is on the default stream and keeps nothing."""
        return getattr(self._thread, "lane", None) or _Lane()

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        if not timing.is_recording():
            yield
            return
        start, end = self.xp.cuda.Event(), self.xp.cuda.Event()
        start.record()
        yield
        end.record()
        end.synchronize()
        timing.add(name, self.xp.cuda.get_elapsed_time(start, end) / 1000)

    def upload(self, array: NDArray[Any]) -> Array:
        device = self.xp.empty(array.shape, array.dtype)
        if array.size:
            pinned = self._pinned(array.shape, array.dtype)
            pinned[...] = array
            with self._timed("transfer:upload"):
                device.set(pinned)
            self.xp.cuda.get_current_stream().synchronize()  # the pinned block returns to its pool
        return device

    def table(self, array: NDArray[Any]) -> Array:
        tables = self._lane.tables
        key = (array.shape, array.dtype.str, array.tobytes())
        if key not in tables:
            if len(tables) >= _MAX_TABLES:
                tables.clear()
            tables[key] = self.upload(array)
        return tables[key]

    def download(self, array: Array) -> NDArray[Any]:
        with self._timed("transfer:download"):
            host: NDArray[Any] = array.get()
        return host

    def _kernel(self, launch: Launch) -> Any:
        key = (self.xp.cuda.runtime.getDevice(), launch.file)
        with self._lock:
            if key not in self._modules:
                code, options = kernel_source(launch.file)
                self._modules[key] = self.xp.RawModule(code=code, options=options)
            return self._modules[key].get_function(launch.name)

    def run(self, launch: Launch, *arguments: Any) -> None:
        if 0 in launch.blocks:
            return
        kernel, values = self._kernel(launch), tuple(map(_argument, arguments))
        with self._timed(f"kernel:{launch.name}"):
            kernel(launch.blocks, (BLOCK_THREADS,), values, shared_mem=launch.shared_bytes)

    def label(self, mask: Array) -> tuple[Array, int]:
        from cucim.skimage.measure import label

        labels, count = label(mask, return_num=True, connectivity=2)
        return labels, int(count)

    def erode(self, mask: Array) -> Array:
        from cucim.skimage.morphology import erosion

        return erosion(mask, self.xp.ones((3, 3), np.bool_), mode="constant", cval=0)

    def buffer(self, number: int, shape: tuple[int, ...]) -> Array:
        buffers, size = self._lane.buffers, math.prod(shape)
        if number not in buffers or buffers[number].size < size:
            buffers[number] = self.xp.empty(size, np.uint16)
        return buffers[number][:size].reshape(shape)

    def network(self, model: bytes) -> Network:
        gpu = self.xp.cuda.runtime.getDevice()
        session = onnx.session(model, gpu)

        def infer(image: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
            outputs = [self.xp.empty(shape, np.float32) for shape in shapes]
            binding = session.io_binding()
            binding.bind_input(session.get_inputs()[0].name, "cuda", gpu, np.float32, (1, *image.shape), image.data.ptr)
            for port, output in zip(session.get_outputs(), outputs, strict=False):
                binding.bind_output(port.name, "cuda", gpu, np.float32, (1, *output.shape), output.data.ptr)
            self.xp.cuda.get_current_stream().synchronize()  # ONNX Runtime has a stream of its own
            with self._timed("kernel:onnx"):
                try:
                    session.run_with_iobinding(binding)  # it returns once its stream is done
                except Exception as error:
                    if "allocate memory" in str(error) or "out of memory" in str(error):
                        raise MemoryError(str(error)) from None
                    raise
            return outputs

        return infer

    def release_memory(self) -> None:
        with self.task():
            self._lane.buffers.clear()
        self.xp.get_default_memory_pool().free_all_blocks()


def _argument(value: Any) -> Any:
    """CuPy would pass Python's numbers as 64 bits, and an array's pointer whatever its strides."""
    if isinstance(value, int):
        return np.int32(value)
    if isinstance(value, float):
        return np.float32(value)
    if not value.flags.c_contiguous:
        raise ValueError("kernels take contiguous arrays")
    return value
