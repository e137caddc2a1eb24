"""The kernels on an NVIDIA GPU, compiled by CuPy."""

import hashlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import onnx
from gpu_roads.backend.base import BLOCK_THREADS, USUAL_SHARED_BYTES, Array, Defines, Launch, Layers, Network
from gpu_roads.support import timing
from gpu_roads.support.resources import shipped

_MAX_TABLES = 256
# Tiles share a launch up to this many bytes of input, which are those of about 2048 x 2048 pixels.
_SHARED_LAUNCH_BYTES = 24 << 20


@cache
def kernel_source(file: str, defines: Defines = ()) -> tuple[str, tuple[str, ...]]:
    """The code and options that CuPy gets for `kernels/cuda/FILE.cu`."""
    folder = shipped("kernels")
    # CuPy's disk cache knows the code and the options, but not the headers.
    headers = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.cuh")))).hexdigest()
    preamble = "".join(f"#define {name} {value}\n" for name, value in ((f"GPU_ROADS_{headers[:16]}", 1), *defines))
    code = preamble + (folder / "cuda" / f"{file}.cu").read_text()
    return code, ("--std=c++17", "--fmad=false", f"-I{folder / 'cuda'}")


@dataclass
class _Lane:
    """A stream, and the arrays that are only ever used and freed on it."""

    stream: Any
    tables: dict[Any, tuple[NDArray[Any], Array]] = field(default_factory=dict)
    buffers: dict[int, Array] = field(default_factory=dict)
    uploading: list[NDArray[Any]] = field(default_factory=list)  # host arrays that must outlive their copy


@dataclass(eq=False)
class _Request:
    """A tile that waits for a model's layers. `ready` marks the end of the work that fills `source`."""

    layers: Layers
    source: Array
    target: Array
    ready: Any
    is_launched: bool = False


class CudaBackend:
    """Each task has a stream of its own, so its uploads, kernels and downloads overlap those of the others.

    Only a model's feature maps are too large to keep for each. They belong to one further stream, which a thread
    holds just while it queues the layers.
    """

    name = "cuda"

    def __init__(self) -> None:
        import cupy
        import cupyx

        self.xp: Any = cupy
        self.empty_on_host = cupyx.empty_pinned
        runtime = cupy.cuda.runtime
        self.shared_bytes: int = runtime.getDeviceProperties(runtime.getDevice())["sharedMemPerBlockOptin"]
        self._compiling, self._queueing, self._inferring = threading.Lock(), threading.Lock(), threading.Lock()
        self._modules: dict[tuple[str, Defines], Any] = {}
        self._kernels: dict[tuple[str, Defines], Any] = {}
        self._thread = threading.local()
        self._free_lanes: list[_Lane] = []
        self._model_lane = self._new_lane()
        self._requests: list[_Request] = []

    def _new_lane(self) -> _Lane:
        return _Lane(self.xp.cuda.Stream(non_blocking=True))

    @property
    def _lane(self) -> _Lane:
        """That of this thread's task. Outside a task, work is on the current stream and keeps nothing."""
        return getattr(self._thread, "lane", None) or _Lane(self.xp.cuda.get_current_stream())

    @contextmanager
    def _on(self, lane: _Lane) -> Iterator[None]:
        before, self._thread.lane = getattr(self._thread, "lane", None), lane
        try:
            with lane.stream:
                yield
        finally:
            self._thread.lane = before

    @contextmanager
    def task(self) -> Iterator[None]:
        try:
            lane = self._free_lanes.pop()
        except IndexError:
            lane = self._new_lane()
        try:
            with self._on(lane):
                yield
        finally:
            if lane.uploading:
                self._wait(lane)
            self._free_lanes.append(lane)

    def _mark(self, lane: _Lane) -> Any:
        """An event after all work that the lane has so far. A thread that waits for it sleeps, and does not spin."""
        event = self.xp.cuda.Event(block=True, disable_timing=True)
        event.record(lane.stream)
        return event

    def _wait(self, lane: _Lane) -> None:
        self._mark(lane).synchronize()
        lane.uploading.clear()

    def seconds(self, work: Callable[[], object]) -> float:
        start, end = self.xp.cuda.Event(), self.xp.cuda.Event()
        start.record()
        work()
        end.record()
        end.synchronize()
        return float(self.xp.cuda.get_elapsed_time(start, end)) / 1000

    def _do(self, name: str, work: Callable[[], object]) -> None:
        if timing.is_recording():
            timing.add(name, self.seconds(work))
        else:
            work()

    def upload(self, array: NDArray[Any]) -> Array:
        device, lane = self.xp.empty(array.shape, array.dtype), self._lane
        if array.size:
            lane.uploading.append(source := np.ascontiguousarray(array))
            self._do("transfer:upload", lambda: device.set(source, lane.stream))
            if lane is not getattr(self._thread, "lane", None):
                self._wait(lane)
        return device

    def table(self, array: NDArray[Any]) -> Array:
        tables = self._lane.tables
        key = (array.shape, array.dtype.str, array.tobytes()) if array.flags.writeable else id(array)
        if key not in tables:
            if len(tables) >= _MAX_TABLES:
                tables.clear()
            tables[key] = array, self.upload(array)
        return tables[key][1]

    def download(self, array: Array) -> NDArray[Any]:
        self._wait(self._lane)
        host = np.empty(array.shape, array.dtype)
        if host.size:
            self._do("transfer:download", lambda: array.get(out=host))
        return host

    def _kernel(self, launch: Launch) -> Any:
        if (key := (launch.name, launch.defines)) not in self._kernels:
            with self._compiling:
                if (file := (launch.file, launch.defines)) not in self._modules:
                    code, options = kernel_source(*file)
                    self._modules[file] = self.xp.RawModule(code=code, options=options)
                kernel = self._modules[file].get_function(launch.name)
                if launch.shared_bytes > USUAL_SHARED_BYTES:
                    kernel.max_dynamic_shared_size_bytes = launch.shared_bytes
                self._kernels[key] = kernel
        return self._kernels[key]

    def run(self, launch: Launch, *arguments: Any) -> None:
        if 0 in launch.blocks:
            return
        kernel, values = self._kernel(launch), tuple(map(_argument, arguments))
        self._do(
            f"kernel:{launch.name}",
            lambda: kernel(launch.blocks, (BLOCK_THREADS,), values, shared_mem=launch.shared_bytes),
        )

    def label(self, mask: Array) -> tuple[Array, int]:
        from cupyx.scipy import ndimage

        labels, count = ndimage.label(mask, np.ones((3, 3), np.bool_))
        return labels, int(count)

    def erode(self, mask: Array) -> Array:
        from cupyx.scipy import ndimage

        return ndimage.binary_erosion(mask, self.xp.ones((3, 3), np.bool_))

    def buffer(self, number: int, shape: tuple[int, ...]) -> Array:
        buffers, size = self._lane.buffers, math.prod(shape)
        if number not in buffers or buffers[number].size < size:
            buffers.pop(number, None)
            buffers[number] = self.xp.empty(size, np.uint16)
        return buffers[number][:size].reshape(shape)

    def run_layers(self, layers: Layers, source: Array, target: Array) -> None:
        lane = self._lane
        self._requests.append(own := _Request(layers, source, target, self._mark(lane)))
        with self._queueing:
            try:
                if not own.is_launched:
                    self._wait(self._model_lane)  # tiles that come meanwhile share the launch
                    with self._on(self._model_lane):
                        self._launch_together(self._company_of(own))
            finally:
                self._requests.remove(own)
                lane.stream.wait_event(self._mark(self._model_lane))

    def _company_of(self, own: _Request) -> list[_Request]:
        alike = [
            other
            for other in list(self._requests)
            if other is not own
            and not other.is_launched
            and (other.layers, other.source.shape) == (own.layers, own.source.shape)
        ]
        return [own, *alike][: max(1, _SHARED_LAUNCH_BYTES // own.source.nbytes)]

    def _launch_together(self, requests: list[_Request]) -> None:
        first = requests[0]
        for request in requests:
            self._model_lane.stream.wait_event(request.ready)
        if len(requests) == 1:
            first.layers(self, first.source[None], first.target[None])
        else:
            targets = self.xp.empty((len(requests), *first.target.shape), first.target.dtype)
            first.layers(self, self.xp.stack([request.source for request in requests]), targets)
            for number, request in enumerate(requests):
                request.target[...] = targets[number]
        for request in requests:
            request.is_launched = True

    def network(self, model: bytes) -> Network:
        gpu = self.xp.cuda.runtime.getDevice()
        session = onnx.session(model, gpu)

        def infer(image: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
            outputs = [self.xp.empty(shape, np.float32) for shape in shapes]
            binding = session.io_binding()
            binding.bind_input(session.get_inputs()[0].name, "cuda", gpu, np.float32, (1, *image.shape), image.data.ptr)
            for port, output in zip(session.get_outputs(), outputs, strict=False):
                binding.bind_output(port.name, "cuda", gpu, np.float32, (1, *output.shape), output.data.ptr)
            self._wait(self._lane)  # ONNX Runtime has a stream of its own
            with self._inferring, timing.timed("kernel:onnx"):  # one tile's feature maps at a time
                try:
                    session.run_with_iobinding(binding)  # it returns once its stream is done
                except Exception as error:
                    if "allocate memory" in str(error) or "out of memory" in str(error):
                        raise MemoryError(str(error)) from None
                    raise
            return outputs

        return infer

    def release_memory(self) -> None:
        with self._queueing:
            self._model_lane.buffers.clear()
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
