"""What this machine has, and whether it computes rightly."""

import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import rasterio

from gpu_roads.backend import Backend, devices, get_backend, onnx
from gpu_roads.backend.cpu import SIMD, core_count
from gpu_roads.diagnostics.checks import CHECKS, Drawing, agree
from gpu_roads.errors import one_line
from gpu_roads.methods.learned.model import load_model
from gpu_roads.support.version import __version__

_PACKAGES = (
    "numpy",
    "scipy",
    "rasterio",
    "shapely",
    "pyproj",
    "pyogrio",
    "dask",
    "distributed",
    "onnxruntime",
    "onnxruntime-gpu",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "cucim-cu12",
    "cucim-cu13",
    "dask-cuda",
    "torch",
)


def _processor() -> str:
    try:
        with open("/proc/cpuinfo") as file:
            return next(line.partition(":")[2].strip() for line in file if line.startswith("model name"))
    except (OSError, StopIteration):
        return platform.processor() or platform.machine()


def describe_machine() -> dict[str, Any]:
    versions = {
        "gpu-roads": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
        "gdal": rasterio.__gdal_version__,
    }
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    problem, gpus = devices.cuda_problem(), []
    for index in range(0 if problem else devices.gpu_count()):
        with devices.on_gpu(index):
            gpus.append(devices.current_gpu()._asdict())
    return {
        "versions": versions,
        "processor": _processor(),
        "cores": core_count(),
        "simd": SIMD,
        "gpus": gpus,
        "cuda_problem": problem,
    }


def _check_kernels(name: str, backend: Backend) -> str | None:
    answer = CHECKS[name](Drawing(backend))
    if not answer.is_right:
        return "misses the drawn road"
    return (
        None
        if backend.name == "cpu" or agree(answer, CHECKS[name](Drawing(get_backend("cpu"))))
        else "differs from the CPU"
    )


def _check_model(backend: Backend) -> str | None:
    model, cpu, drawing = load_model(None).content, get_backend("cpu"), Drawing(backend, (96, 128))
    image = (drawing.bands.astype(np.float32) - 85) / 40
    shapes = [(1, *image.shape[1:])]
    found = backend.download(backend.network(model)(backend.upload(image), shapes)[0])
    if not found[drawing.distance < 1].mean() > 0.5 > found[drawing.distance > 10].mean():
        return "misses the drawn road"
    return None if np.allclose(found, cpu.network(model)(image, shapes)[0], atol=0.01) else "differs from the CPU"


def _verdicts(backend: Backend, *, with_model: bool) -> dict[str, str]:
    checks: dict[str, Callable[[Backend], str | None]] = {name: partial(_check_kernels, name) for name in CHECKS}
    verdicts = {}
    for name, check in (checks | ({"model": _check_model} if with_model else {})).items():
        try:
            with backend.task():
                verdicts[name] = check(backend) or "ok"
        except Exception as error:  # a report is the point, whatever broke
            verdicts[name] = one_line(f"fails with {type(error).__name__}: {error}")[:300]
    return verdicts


def examine() -> dict[str, Any]:
    machine, warnings = describe_machine(), []
    checks = {"cpu": _verdicts(get_backend("cpu"), with_model=True)}
    onnx_problem = onnx.cuda_problem() if machine["gpus"] and checks["cpu"]["model"] == "ok" else None
    for index in range(len(machine["gpus"])):
        with devices.on_gpu(index):
            checks[f"cuda:{index}"] = _verdicts(devices.fresh_backend(), with_model=onnx_problem is None)
    if onnx_problem is not None:
        warnings.append(f"`learned` cannot use the GPU: {onnx_problem}")
    elif len(onnx.installed()) > 1:
        warnings.append(f"onnxruntime and onnxruntime-gpu are both installed, and overwrite each other; {onnx.REPAIR}")
    problems = [
        f"{name} on {device} {verdict}"
        for device, own in checks.items()
        for name, verdict in own.items()
        if verdict != "ok"
    ]
    return machine | {"checks": checks, "warnings": warnings, "problems": problems}
