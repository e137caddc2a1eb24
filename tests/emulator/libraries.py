"""Stand-ins for CuPy. Every call is recorded, to be held against the real signatures."""

import operator
from contextlib import nullcontext
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tests.emulator import grid, streams


class Upload(NamedTuple):
    dtype: str
    shape: tuple
    stream: streams.Stream
    is_pinned: bool


class Gpu:
    """The state of the emulated machine."""

    def __init__(self):
        self.calls = set()  # (dotted name, positional count, keywords)
        self.launches = []
        self.uploads, self.downloads = [], []
        self.pinned = []
        self.contexts = 0  # how often this process has done what leaves a context on the GPU
        self.count, self.driver, self.free_bytes = 1, 13000, 16 << 30
        self.largest_array = float("inf")
        self.edit_source = lambda code: code
        self.compute_mode, self.shared_bytes = 0, 227 << 10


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
    def call(*arguments, **keywords):
        given = on_host(arguments)
        result = function(*given, **{k: on_host(v) for k, v in keywords.items()})
        touched = arrays_in([given, result])
        is_view = isinstance(result, np.ndarray) and len({id(streams.owner_of(one)) for one in touched}) == 1 < len(
            touched
        )
        streams.use([] if is_view else touched)
        return on_device(result)

    return call


def arrays_in(value):
    if isinstance(value, list | tuple):
        return [array for part in value for array in arrays_in(part)]
    return [value] if isinstance(value, np.ndarray) else []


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
        self.nbytes = host.nbytes
        self.data = SimpleNamespace(ptr=host.ctypes.data)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __int__(self):
        return int(self.host)

    def __bool__(self):
        return bool(self.host)

    def _get(self, out):
        streams.use([self.host])
        gpu.downloads.append(self.host.nbytes)
        np.copyto(out, self.host, casting="no")

    def _set(self, array, stream):
        assert (array.dtype, array.shape, array.flags.c_contiguous) == (self.dtype, self.shape, True)
        streams.use([self.host], stream)
        is_pinned = any(array is pinned for pinned in gpu.pinned)
        gpu.uploads.append(Upload(array.dtype.name, array.shape, stream, is_pinned))
        self.host[...] = array

    get, set = recorded("cupy.ndarray.get", _get), recorded("cupy.ndarray.set", _set)


for _name in ("getitem", "setitem", "add", "sub", "mul", "floordiv", "mod", "rshift", "gt", "eq", "invert", "and"):
    setattr(DeviceArray, f"__{_name}__", lifted(getattr(operator, f"__{_name}__")))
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

    get_function = recorded("cupy.RawModule.get_function", lambda self, name: RawKernel(self.module, name))


class RawKernel:
    __slots__ = ("max_dynamic_shared_size_bytes", "module", "name")

    def __init__(self, module, name):
        self.module, self.name, self.max_dynamic_shared_size_bytes = module, name, grid.MAX_SHARED_BYTES

    def _call(self, blocks, block, arguments, *, shared_mem=0):
        assert all(isinstance(value, DeviceArray | np.generic) for value in arguments)
        gpu.launches.append(self.name)
        streams.use(arrays_in(on_host(arguments)))
        limit = min(self.max_dynamic_shared_size_bytes, gpu.shared_bytes)
        grid.launch(self.module, self.name, blocks, block, on_host(arguments), shared_mem, limit)

    __call__ = recorded("cupy.RawKernel.__call__", _call)


class Stream(streams.Stream):
    wait_event = recorded("cupy.cuda.Stream.wait_event", streams.Stream.wait_event)


class Event(streams.Event):
    record = recorded("cupy.cuda.Event.record", streams.Event.record)
    synchronize = recorded("cupy.cuda.Event.synchronize", streams.Event.synchronize)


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


def label(image, structure):
    """CuPy takes this structure on the host."""
    return lifted(lambda own: ndimage.label(own, structure))(image)


def properties(index):
    return {
        "name": b"Emulated grid",
        "major": 8,
        "minor": 0,
        "totalGlobalMem": 80 << 30,
        "sharedMemPerBlockOptin": gpu.shared_bytes,
    }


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
            "get_current_stream": streams.current,
            "get_elapsed_time": lambda start, end: 1000 * (end.time - start.time),
        },
        "cupy.cuda.runtime": {
            "getDevice": lambda: 0,
            "getDeviceCount": device_count,
            "driverGetVersion": lambda: gpu.driver,
            "memGetInfo": lambda: (gpu.free_bytes, 80 << 30),
            "getDeviceProperties": properties,
            "deviceGetAttribute": lambda attribute, index: {20: gpu.compute_mode}[attribute],
        },
        "cupyx": {"empty_pinned": empty_pinned},
        "cupyx.scipy.ndimage": {"label": label, "binary_erosion": lifted(ndimage.binary_erosion)},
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
    made["cupy.cuda.runtime"].cudaDevAttrComputeMode = 20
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
