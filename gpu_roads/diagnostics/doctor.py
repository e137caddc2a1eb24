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
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.inference.predict import run_model
from gpu_roads.methods.learned.models.loading import load_model
from gpu_roads.scene.grid import Box, Patch
from gpu_roads.scene.sample import standardising
from gpu_roads.support.version import __version__

# Half floats move a probability by less than this.
_MODEL_TOLERANCE = 0.02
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
    result = CHECKS[name](Drawing(backend))
    if not result.is_right:
        return "misses the drawn road"
    return (
        None
        if backend.name == "cpu" or agree(result, CHECKS[name](Drawing(get_backend("cpu"))))
        else "differs from the CPU"
    )


def _check_model(backend: Backend) -> str | None:
    """The shipped model as `extract` runs it on this device, against ONNX Runtime's floats on the CPU."""
    model, cpu, drawing = load_model(None), get_backend("cpu"), Drawing(backend, (96, 128))
    patch = Patch(drawing.bands, np.ones(drawing.shape, np.uint8), Box(0, 0, *drawing.shape[::-1]))
    mix = standardising(np.full(3, 85.0), np.full(3, 40.0))
    found, wanted = (
        one.download(run_model(Tile.of(one, patch), model, mix, int8=one is backend).levels) / 255
        for one in (backend, cpu)
    )
    if not found[drawing.distance < 1].mean() > 0.5 > found[drawing.distance > 10].mean():
        return "misses the drawn road"
    return None if np.abs(found - wanted).max() <= _MODEL_TOLERANCE else "differs from the CPU"


def _verdicts(backend: Backend) -> dict[str, str]:
    checks: dict[str, Callable[[Backend], str | None]] = {name: partial(_check_kernels, name) for name in CHECKS}
    verdicts = {}
    for name, check in (checks | {"model": _check_model}).items():
        try:
            with backend.task():
                verdicts[name] = check(backend) or "ok"
        except Exception as error:  # a report is the point, whatever broke
            verdicts[name] = one_line(f"fails with {type(error).__name__}: {error}")[:300]
    return verdicts


def examine() -> dict[str, Any]:
    machine, warnings = describe_machine(), []
    checks = {"cpu": _verdicts(get_backend("cpu"))}
    for index in range(len(machine["gpus"])):
        with devices.on_gpu(index):
            checks[f"cuda:{index}"] = _verdicts(devices.fresh_backend())
    if len(onnx.installed()) > 1:
        way_out = onnx.repair(for_gpu=True)
        warnings.append(f"onnxruntime and onnxruntime-gpu are both installed, and overwrite each other; {way_out}")
    elif machine["gpus"] and "onnxruntime-gpu" in onnx.installed() and (problem := onnx.cuda_problem()):
        warnings.append(f"large models and your own cannot use the GPU: {problem}")
    problems = [
        f"{name} on {device} {verdict}"
        for device, own in checks.items()
        for name, verdict in own.items()
        if verdict != "ok"
    ]
    return machine | {"checks": checks, "warnings": warnings, "problems": problems}
