"""Stand-ins for CuPy, cuCIM and dask-cuda. Every call is recorded, to be held against the real signatures."""

import operator
import threading
import time
from contextlib import nullcontext
from types import ModuleType, SimpleNamespace

import numpy as np
from skimage import measure, morphology

from tests.emulator import grid


class Gpu:
    """The state of the emulated machine."""

    def __init__(self):
        self.calls = set()  # (dotted name, positional count, keywords)
        self.launches = []
        self.uploads, self.downloads = [], []
        self.pinned = []
        self.contexts = 0  # how often this process has done what leaves a context on the GPU
        self.contexts_before_cluster = None
        self.count, self.driver, self.free_bytes = 1, 13000, 16 << 30
        self.largest_array = float("inf")
        self.edit_source = lambda code: code
        self.streams = threading.local()


gpu = Gpu()


def recorded(name, function):
    def call(*arguments, **keywords):
        gpu.calls.add((name, len(arguments), tuple(sorted(keywords))))
        return function(*arguments, **keywords)

    return call


def on_host(value):
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("a NumPy array cannot take part in an operation on the device")
    if isinstance(value, list | tuple):
        return type(value)(map(on_host, value))
    return value.host if isinstance(value, DeviceArray) else value


def on_device(value):
    if isinstance(value, tuple):
        return tuple(map(on_device, value))
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def lifted(function):
    return lambda *arguments, **keywords: on_device(
        function(*on_host(arguments), **{k: on_host(v) for k, v in keywords.items()})
    )


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, host):
        if host.nbytes > gpu.largest_array:
            raise MemoryError("Out of memory allocating on the emulated device")
        self.host = host
        self.shape, self.dtype, self.size, self.ndim, self.flags = (
            host.shape,
            host.dtype,
            host.size,
            host.ndim,
            host.flags,
        )
        self.data = SimpleNamespace(ptr=host.ctypes.data)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __int__(self):
        return int(self.host)

    def __bool__(self):
        return bool(self.host)

    def _get(self):
        gpu.downloads.append(self.host.nbytes)
        return self.host.copy()

    def _set(self, array):
        assert (array.dtype, array.shape) == (self.dtype, self.shape)
        assert any(array is pinned for pinned in gpu.pinned), "uploads come from pinned memory"
        gpu.uploads.append((array.dtype.name, array.shape, getattr(gpu.streams, "current", None)))
        self.host[...] = array

    get, set = recorded("cupy.ndarray.get", _get), recorded("cupy.ndarray.set", _set)


for _name in ("getitem", "setitem", "add", "sub", "mul", "floordiv", "mod", "rshift", "gt", "eq", "invert"):
    setattr(DeviceArray, f"__{_name}__", lifted(getattr(operator, _name)))
for _name in ("astype", "copy", "reshape", "take"):
    setattr(DeviceArray, _name, recorded(f"cupy.ndarray.{_name}", lifted(getattr(np.ndarray, _name))))


def dirty(shape, dtype):
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = 0xCB
    return array


def empty_pinned(shape, dtype):
    gpu.pinned.append(dirty(shape, dtype))
    return gpu.pinned[-1]


class RawModule:
    def __init__(self, *, code, options):
        gpu.contexts += 1
        self.module = grid.compile_module(
            gpu.edit_source(code), tuple(option for option in options if option[:2] == "-I")
        )

    def _get_function(self, name):
        def call(_self, blocks, block, arguments, *, shared_mem=0):
            assert all(isinstance(value, DeviceArray | np.generic) for value in arguments)
            gpu.launches.append(name)
            grid.launch(self.module, name, blocks, block, on_host(arguments), shared_mem)

        return lambda *arguments, **keywords: recorded("cupy.RawKernel.__call__", call)(None, *arguments, **keywords)

    get_function = recorded("cupy.RawModule.get_function", _get_function)


class Stream:
    def __init__(self, non_blocking=False):
        self.non_blocking = non_blocking

    def __enter__(self):
        gpu.streams.current = self

    def __exit__(self, *_):
        gpu.streams.current = None

    synchronize = recorded("cupy.cuda.Stream.synchronize", lambda self: None)


class Event:
    record = recorded("cupy.cuda.Event.record", lambda self: setattr(self, "time", time.perf_counter()))
    synchronize = recorded("cupy.cuda.Event.synchronize", lambda self: None)


class Pool:
    free_bytes = recorded("cupy.cuda.MemoryPool.free_bytes", lambda self: 0)
    free_all_blocks = recorded("cupy.cuda.MemoryPool.free_all_blocks", lambda self: None)


class CUDARuntimeError(RuntimeError):
    pass


def device_count():
    if gpu.driver < 13000:
        raise CUDARuntimeError(
            "cudaErrorInsufficientDriver: CUDA driver version is insufficient for CUDA runtime version"
        )
    if not gpu.count:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return gpu.count


def cuda_cluster(*, device_memory_limit, **options):
    from distributed import LocalCluster

    gpu.contexts_before_cluster = gpu.contexts
    # Threads, so that the workers see these stand-ins; TCP, so that tasks are still pickled.
    return LocalCluster(processes=False, protocol="tcp", **options)


def label(image, **options):
    labels, count = measure.label(image, **options)
    return labels.astype(np.int32), count


def modules():
    """The stand-ins by the names under which they are imported."""
    array_functions = [
        "zeros",
        "ones",
        "full",
        "arange",
        "pad",
        "maximum",
        "flatnonzero",
        "unique",
        "bincount",
        "cumsum",
        "lexsort",
        "stack",
        "count_nonzero",
        "minimum",
    ]
    functions = {
        "cupy": {name: lifted(getattr(np, name)) for name in array_functions}
        | {"empty": lifted(dirty), "RawModule": RawModule, "get_default_memory_pool": Pool},
        "cupy.cuda": {
            "Stream": Stream,
            "Event": Event,
            "Device": lambda index: nullcontext(),
            "get_current_stream": Stream,
            "get_elapsed_time": lambda start, end: 1000 * (end.time - start.time),
        },
        "cupy.cuda.runtime": {
            "getDevice": lambda: 0,
            "getDeviceCount": device_count,
            "driverGetVersion": lambda: gpu.driver,
            "memGetInfo": lambda: (gpu.free_bytes, 16 << 30),
            "getDeviceProperties": lambda index: {"name": b"Emulated grid", "major": 8, "minor": 0},
        },
        "cupyx": {"empty_pinned": empty_pinned},
        "cucim.skimage.measure": {"label": lifted(label)},
        "cucim.skimage.morphology": {"erosion": lifted(morphology.erosion)},
        "dask_cuda": {"LocalCUDACluster": cuda_cluster},
    }
    made = {}
    for path, members in functions.items():
        parts = path.split(".")
        for depth in range(1, len(parts) + 1):
            module = made.setdefault(".".join(parts[:depth]), ModuleType(".".join(parts[:depth])))
            if depth > 1:
                setattr(made[".".join(parts[: depth - 1])], parts[depth - 1], module)
        vars(module).update({name: recorded(f"{path}.{name}", member) for name, member in members.items()})
    made["cupy.cuda.runtime"].CUDARuntimeError = CUDARuntimeError
    return made


class HostSession:
    """A real ONNX Runtime session that takes the emulated device's pointers, which are the host's."""

    def __init__(self, session):
        self.session = session

    def __getattr__(self, name):
        return getattr(self.session, name)

    def io_binding(self):
        binding = self.session.io_binding()

        def on_cpu(bind):
            return lambda name, device, *rest: bind(name, {"cuda": "cpu"}[device], *rest)

        binding.synchronize_outputs = None  # it would stall every stream of the device
        binding.bind_input, binding.bind_output = on_cpu(binding.bind_input), on_cpu(binding.bind_output)
        return binding
