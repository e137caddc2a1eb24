"""Finding GPUs, and starting one Dask worker on each."""

import importlib
import os
from typing import Any, NamedTuple

from gpu_roads.errors import InputError, one_line

_INSTALL = "install gpu-roads[cuda12] or gpu-roads[cuda13], as your driver allows"
# One thread's kernels run while the others decode their next tiles.
THREADS_PER_GPU = 3


class Gpu(NamedTuple):
    name: str
    capability: str
    free_bytes: int
    total_bytes: int


def cuda_problem() -> str | None:
    """The missing piece (package, driver or device), or None where a kernel compiles and runs."""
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
    try:
        from gpu_roads.backend.cuda import kernel_source

        code, options = kernel_source("channels")
        cupy.RawModule(code=code, options=options).get_function("grey_levels")
    except Exception as error:  # CuPy's compiler and loader share no base class
        return f"the device cannot compile or load a kernel ({one_line(error)[:160]}); {_INSTALL}"
    return None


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


def gpu_cluster(workers: int, **options: Any) -> Any:
    """A local cluster with a process for each GPU that CUDA_VISIBLE_DEVICES shows, up to `workers`."""
    try:
        dask_cuda = importlib.import_module("dask_cuda")
    except ImportError as error:
        raise InputError(f"--device cuda: the package dask-cuda does not load ({error}); {_INSTALL}") from None
    # Results are small host arrays, so nothing needs to spill.
    return dask_cuda.LocalCUDACluster(
        n_workers=workers, threads_per_worker=THREADS_PER_GPU, device_memory_limit=None, **options
    )


def fresh_backend() -> Any:
    """A back end with no stream or table of another GPU."""
    from gpu_roads.backend.cuda import CudaBackend

    return CudaBackend()
