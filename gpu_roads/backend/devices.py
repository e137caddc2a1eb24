"""Finding GPUs, and starting one Dask worker on each."""

import importlib
import json
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from gpu_roads.backend import onnx
from gpu_roads.backend.cuda import CudaBackend, kernel_source
from gpu_roads.errors import InputError, RunError, one_line

_INSTALL = "install gpu-roads[cuda12] or gpu-roads[cuda13], as your driver allows"
_CALL = """
import importlib, json, sys
module, name, arguments = sys.argv[1:]
print("\\n" + json.dumps(getattr(importlib.import_module(module), name)(*json.loads(arguments))), end="")
"""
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


def on_gpu(index: int) -> Any:
    """A context in which the GPU `index`, of those visible, is the current one."""
    import cupy

    return cupy.cuda.Device(index)


def current_gpu() -> Gpu:
    import cupy

    runtime = cupy.cuda.runtime
    properties = runtime.getDeviceProperties(runtime.getDevice())
    free, total = runtime.memGetInfo()
    free += cupy.get_default_memory_pool().free_bytes()
    return Gpu(properties["name"].decode(), f"{properties['major']}.{properties['minor']}", free, total)


def gpu_cluster(workers: int, threads: int, **options: Any) -> Any:
    """A local cluster with a process for each GPU that CUDA_VISIBLE_DEVICES shows, up to `workers`."""
    try:
        dask_cuda = importlib.import_module("dask_cuda")
    except ImportError as error:
        raise InputError(f"--device cuda: the package dask-cuda does not load ({error}); {_INSTALL}") from None
    # Results are small host arrays, so nothing needs to spill.
    return dask_cuda.LocalCUDACluster(
        n_workers=workers, threads_per_worker=threads, device_memory_limit=None, **options
    )


def fresh_backend() -> Any:
    """A back end with no stream or table of another GPU."""
    return CudaBackend()
