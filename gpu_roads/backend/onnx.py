"""ONNX Runtime sessions, and what can be wrong with its installation."""

import threading
from functools import lru_cache
from importlib import metadata
from typing import Any

from gpu_roads.errors import InputError

CUDA_PROVIDER = "CUDAExecutionProvider"
# Both distributions own the folder `onnxruntime`, so the one installed last wins.
REPAIR = "run: pip uninstall -y onnxruntime onnxruntime-gpu && pip install 'onnxruntime-gpu[cuda,cudnn]'"
_lock = threading.Lock()


def installed() -> dict[str, str]:
    versions = {}
    for name in ("onnxruntime", "onnxruntime-gpu"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def _runtime() -> Any:
    try:
        import onnxruntime

        onnxruntime.InferenceSession  # noqa: B018 - uninstalling one of the two leaves an empty package
    except (ImportError, AttributeError):
        raise InputError("ONNX Runtime is missing or damaged; run: pip install --force-reinstall onnxruntime") from None
    return onnxruntime


def cuda_problem() -> str | None:
    """Why models cannot run on a GPU, or None."""
    if CUDA_PROVIDER in _runtime().get_available_providers():
        return None
    if "onnxruntime-gpu" in installed():
        return f"onnxruntime has overwritten onnxruntime-gpu; {REPAIR}"
    return f"onnxruntime-gpu is not installed; {REPAIR}"


def session(model: bytes, gpu: int | None) -> Any:
    """One session a model and device, shared by all threads; tiles supply the parallelism."""
    with _lock:
        return _session(model, gpu)


@lru_cache(maxsize=4)
def _session(model: bytes, gpu: int | None) -> Any:
    runtime = _runtime()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.enable_mem_pattern = False  # it would keep one block for each shape of tile
    if gpu is None:
        return runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    if problem := cuda_problem():
        raise InputError(f"--device cuda: {problem}")
    runtime.preload_dlls()
    settings = {"device_id": gpu, "cudnn_conv_algo_search": "HEURISTIC", "use_tf32": 0}
    opened = runtime.InferenceSession(model, options, providers=[(CUDA_PROVIDER, settings)])
    if CUDA_PROVIDER not in opened.get_providers():  # it falls back to the CPU by itself
        raise InputError(f"--device cuda: ONNX Runtime could not load CUDA or cuDNN; {REPAIR}")
    opened.disable_fallback()
    return opened
