"""Where kernels run. Only this package imports the extension or CuPy."""

from functools import cache

from gpu_roads.backend.base import Array, Backend, Launch

__all__ = ["Array", "Backend", "Launch", "get_backend"]


@cache
def get_backend(device: str) -> Backend:
    """This process's back end for `cpu` or `cuda`."""
    if device == "cuda":
        from gpu_roads.backend.cuda import CudaBackend

        return CudaBackend()
    from gpu_roads.backend.cpu import CpuBackend

    return CpuBackend()
