"""Finding GPUs, and what they have."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from gpu_roads.backend import onnx
from gpu_roads.backend.cuda import CudaBackend, kernel_source
from gpu_roads.errors import RunError, one_line

_INSTALL = "install gpu-roads[cuda12] or gpu-roads[cuda13], as your driver allows"
_CALL = """
import importlib, json, sys
module, name, arguments = sys.argv[1:]
print("\\n" + json.dumps(getattr(importlib.import_module(module), name)(*json.loads(arguments))), end="")
"""
_DEFAULT_COMPUTE_MODE = 0  # cudaComputeModeDefault
T = TypeVar("T")


class Gpu(NamedTuple):
    name: str
    capability: str
    free_bytes: int
    total_bytes: int


def missing_piece() -> str | None:
    """The package, driver or device that is missing, or None. Asking leaves no context on a GPU."""
    try:
        import cupy
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if missing else f"does not load ({one_line(error)[:160]})"
        return f"the package CuPy {cause}; {_INSTALL}"
    runtime = cupy.cuda.runtime
    try:
        if runtime.driverGetVersion() == 0:
            return "no NVIDIA driver is loaded; install one, or use --device cpu"
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if "NoDevice" not in str(error):
            return f"the NVIDIA driver does not serve this CuPy ({one_line(error)}); update the driver, or {_INSTALL}"
        count = 0
    if count == 0:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        hint = "check nvidia-smi" if visible is None else f"check CUDA_VISIBLE_DEVICES={visible!r}"
        return f"no CUDA device is visible; {hint}, or use --device cpu"
    return None


def cuda_problem(needs_onnx: bool = False) -> str | None:
    """Why the current GPU cannot be used, or None. With `needs_onnx`, ONNX Runtime must work on it too."""
    if problem := missing_piece():
        return problem
    import cupy

    try:
        code, options = kernel_source("channels")
        cupy.RawModule(code=code, options=options).get_function("grey_levels")
    except Exception as error:  # CuPy's compiler and loader share no base class
        return f"the device cannot compile or load a kernel ({one_line(error)[:160]}); {_INSTALL}"
    return onnx.cuda_problem(cupy.cuda.runtime.getDevice()) if needs_onnx else None


def in_own_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function of a module in a process that ends with it. Its arguments and result must suit JSON.

    A context that this process left on a GPU would waste memory there, and in exclusive-process mode it would lock
    that GPU's worker out.
    """
    command = [sys.executable, "-P", "-c", _CALL, function.__module__, function.__name__, json.dumps(arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
        raise RunError(f"probing the GPU ended its process ({cause}); see `gpu-roads doctor`, or use --device cpu")
    result: T = json.loads(done.stdout.rpartition("\n")[2])
    return result


def gpu_count() -> int:
    import cupy

    return int(cupy.cuda.runtime.getDeviceCount())


def visible_gpus() -> list[str]:
    """Each visible GPU as CUDA_VISIBLE_DEVICES names it."""
    stated = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in stated.split(",")] if stated else list(map(str, range(gpu_count())))


def serves_several_processes(index: int) -> bool:
    """False in exclusive-process mode. Asking leaves no context on the GPU."""
    import cupy

    runtime = cupy.cuda.runtime
    return bool(runtime.deviceGetAttribute(runtime.cudaDevAttrComputeMode, index) == _DEFAULT_COMPUTE_MODE)


def total_bytes(index: int) -> int:
    """Asking leaves no context on the GPU."""
    import cupy

    return int(cupy.cuda.runtime.getDeviceProperties(index)["totalGlobalMem"])


def free_bytes() -> int:
    import cupy

    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


def on_gpu(index: int) -> Any:
    """A context in which the GPU `index`, of those visible, is the current one."""
    import cupy

    return cupy.cuda.Device(index)


def current_gpu() -> Gpu:
    import cupy

    runtime = cupy.cuda.runtime
    properties = runtime.getDeviceProperties(runtime.getDevice())
    capability = f"{properties['major']}.{properties['minor']}"
    return Gpu(properties["name"].decode(), capability, free_bytes(), properties["totalGlobalMem"])


def fresh_backend() -> Any:
    """A back end with no stream or table of another GPU."""
    return CudaBackend()
