"""ONNX Runtime sessions, and what can be wrong with its installation."""

import sys
import threading
from contextlib import redirect_stdout
from functools import lru_cache
from typing import Any

import numpy as np

from gpu_roads.errors import InputError, one_line

CUDA_PROVIDER = "CUDAExecutionProvider"
# The builds of onnxruntime-gpu before this one are for CUDA 12, and those from it on for CUDA 13.
_FIRST_FOR_CUDA_13 = "1.27"
# An ONNX file with one node: y = Conv(x, w).
_SMALL_CONVOLUTION = bytes.fromhex(
    "08083a350a0f0a01780a01771201792204436f6e761201675a090a017812040a0208015a090a0177"
    "12040a02080162090a017912040a02080142040a001011"
)
_lock = threading.Lock()


def _version(name: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def installed() -> dict[str, str]:
    """The versions of the distributions of ONNX Runtime. Both own one folder, so the one installed last wins."""
    return {name: version for name in ("onnxruntime", "onnxruntime-gpu") if (version := _version(name))}


def repair(*, for_gpu: bool) -> str:
    """The commands that leave one whole ONNX Runtime. Uninstalling either of the two deletes the files of both."""
    limit = ("<" if _version("cupy-cuda12x") else ">=") + _FIRST_FOR_CUDA_13
    wanted = f"'onnxruntime-gpu[cuda,cudnn]{limit}'" if for_gpu else "onnxruntime"
    return f"run: pip uninstall -y onnxruntime onnxruntime-gpu && pip install {wanted}"


def _runtime() -> Any:
    try:
        import onnxruntime

        onnxruntime.InferenceSession  # noqa: B018 - uninstalling one of the two leaves an empty package
    except (ImportError, AttributeError):
        way_out = repair(for_gpu="onnxruntime-gpu" in installed())
        raise InputError(f"ONNX Runtime is missing or damaged; {way_out}") from None
    return onnxruntime


def _missing_provider() -> str | None:
    if CUDA_PROVIDER in _runtime().get_available_providers():
        return None
    is_there = "onnxruntime-gpu" in installed()
    cause = "onnxruntime has overwritten onnxruntime-gpu" if is_there else "onnxruntime-gpu is not installed"
    return f"{cause}, which this model needs on a GPU; {repair(for_gpu=True)}"


def cuda_problem(gpu: int = 0) -> str | None:
    """Why ONNX Runtime cannot run models on a GPU, or None. Without cuDNN, only a convolution shows it."""
    if problem := _missing_provider():
        return problem
    ones = np.ones((1, 1, 3, 3), np.float32)
    try:
        if session(_SMALL_CONVOLUTION, gpu).run(None, {"x": ones, "w": ones})[0].item() == ones.size:
            return None
        cause = "its sum is wrong"
    except Exception as error:  # ONNX Runtime's errors share no base class
        cause = one_line(error).removeprefix("--device cuda: ").partition(";")[0][:160]
    return f"a convolution fails on ONNX Runtime's CUDA provider ({cause}); {repair(for_gpu=True)}"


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
    if problem := _missing_provider():
        raise InputError(f"--device cuda: {problem}")
    settings = {"device_id": gpu, "cudnn_conv_algo_search": "HEURISTIC", "use_tf32": 0}
    with redirect_stdout(sys.stderr):  # it prints its troubles where `--json` writes
        runtime.preload_dlls()
        opened = runtime.InferenceSession(model, options, providers=[(CUDA_PROVIDER, settings)])
    if CUDA_PROVIDER not in opened.get_providers():  # it falls back to the CPU by itself
        raise InputError(f"--device cuda: ONNX Runtime could not load CUDA or cuDNN; {repair(for_gpu=True)}")
    opened.disable_fallback()
    return opened
