"""Timing whole commands, as a user meets them, against the time that it takes to read the file."""

import json
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import rasterio
from rasterio.windows import Window

from gpu_roads.backend import devices
from gpu_roads.diagnostics.doctor import describe_machine
from gpu_roads.diagnostics.model_timing import time_model
from gpu_roads.diagnostics.town import draw_town, write_scene
from gpu_roads.engine.execution.node import local_device
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import RunError
from gpu_roads.methods import METHODS
from gpu_roads.scene.sources.delivery import resolve
from gpu_roads.scene.sources.rasters import open_dataset, reading

BENCH_VERSION = 1
_READ_BYTES = 1 << 29
# A child's peak memory starts at its parent's size, so a small process stands in between.
_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
sys.exit(os.waitstatus_to_exitcode(status))
"""
logger = logging.getLogger(__name__)


class Run(NamedTuple):
    seconds: float
    peak_mib: float  # of its largest process
    output: str


def run_python(*arguments: object, python: str = sys.executable) -> Run:
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, python, *map(str, arguments)],
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RunError(f"a timed command failed: {done.stderr.strip().rpartition(chr(10))[2].removeprefix('error: ')}")
    output, _, last = done.stdout.rstrip().rpartition("\n")
    seconds, peak = map(float, last.split())
    return Run(seconds, peak, output)


def run_command(*arguments: object) -> Run:
    return run_python("-P", "-m", "gpu_roads", *arguments)


def read_seconds(path: str | os.PathLike[str]) -> float:
    """One thread reads all bands with rasterio: at once, or in strips where that would not fit."""
    name, start = resolve(path).path, time.perf_counter()
    with reading(name), rasterio.Env(GDAL_NUM_THREADS="1"), open_dataset(name) as dataset:
        rows = max(512, _READ_BYTES // (dataset.width * dataset.count) // 512 * 512)
        for top in range(0, dataset.height, rows):
            dataset.read(window=Window(0, top, dataset.width, min(rows, dataset.height - top)))
    return time.perf_counter() - start


def spread(values: Sequence[float]) -> dict[str, float]:
    return {"median": statistics.median(values), "min": min(values), "max": max(values)}


def measure(
    scene: str | None, *, methods: Sequence[str] | None, size: int, repeats: int, device: str, workers: int | None
) -> dict[str, Any]:
    checked = [
        Settings.of(None, None, {"method": name, "device": device})
        for names in methods or ()
        for name in names.split(",")
    ]
    settings = Settings.of(None, None, {"device": device})
    # The timed commands are other processes, so this one stays off the GPUs.
    machine = describe_machine() if devices.missing_piece() else devices.in_own_process(describe_machine)
    with tempfile.TemporaryDirectory(prefix="gpu-roads-") as folder:
        path = scene or str(Path(folder, "town.tif"))
        if scene is None:
            write_scene(Path(path), draw_town(), size)
        opened = settings.open(path)
        opened.require_road_scale()
        unfit = {"vectorize", *(["learned"] if opened.sensor == "sar" else [])}
        names = [one.options.method for one in checked] or [name for name in METHODS if name not in unfit]
        device = local_device(settings.options.device, settings.needs_onnx_runtime_on_gpu, probe_apart=True)
        most = workers or (len(machine["gpus"]) if device == "cuda" else machine["cores"])
        counts = sorted({most, *(2**power for power in range(most.bit_length()))})
        read = spread([read_seconds(path) for _ in range(repeats + 1)][1:])
        square_km = opened.megapixels * opened.gsd**2
        results = {}
        for name in names:
            logger.info("timing %s", name)
            command = (
                "extract",
                path,
                "-o",
                Path(folder, "roads.gpkg"),
                "--overwrite",
                "--json",
                "--method",
                name,
                "--device",
                device,
            )
            run_command(*command, "--workers", most)  # warms the disk cache, and on a GPU compiles
            runs = {count: [run_command(*command, "--workers", count) for _ in range(repeats)] for count in counts}
            profiled = json.loads(run_command(*command, "--workers", most, "--profile").output)
            seconds = spread([run.seconds for run in runs[most]])
            results[name] = {
                "seconds": seconds,
                "mpx_per_s": opened.megapixels / seconds["median"],
                "km2_per_h": 3600 * square_km / seconds["median"],
                "read_ratio": seconds["median"] / read["median"],
                "peak_mib": max(run.peak_mib for run in runs[most]),
                "length_km": profiled["length_km"],
                "workers": {str(count): spread([run.seconds for run in own]) for count, own in runs.items()},
                "profile": profiled["profile"],
            }
    described = {
        "name": opened.name if scene else "generated town",
        "width": opened.shape[1],
        "height": opened.shape[0],
        "gsd": opened.gsd,
    }
    return {
        "version": BENCH_VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "machine": machine,
        "scene": described,
        "device": device,
        "workers": most,
        "repeats": repeats,
        "read_seconds": read,
        "methods": results,
        "model": devices.in_own_process(time_model, size, repeats) if device == "cuda" and "learned" in names else None,
    }
