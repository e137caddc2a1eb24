"""Each kernel's time in real runs on one tile, beside what its traffic allows and beside one core of the CPU."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import rasterio

import gpu_roads
from bench.gpu.report import Row
from bench.scenes import placed
from gpu_roads.backend import Backend, Launch, get_backend
from gpu_roads.backend.base import BLOCK_THREADS
from gpu_roads.engine import tasks
from gpu_roads.ops import channels, samples

_WANTED_OVER_A_CORE = dict.fromkeys(("radon_lines", "angular_texture", "assign_clusters", "spoke_wheels"), 200)
# The bytes that a thread moves, in the kernels that touch only a little of their arrays. Counted from the source.
_SPARSE_BYTES = {
    "trace_edges": 1, "loose_ends": 1, "paint_paths": 30, "cross_sections": 200, "edge_directions": 1323,
    "line_profiles": 100, "road_scores": 200, "spoke_wheels": 62, "cover_ground": 4,
}  # fmt: skip


@dataclass
class _Total:
    launches: int = 0
    seconds: float = 0.0
    traffic: float = 0.0  # bytes, if each array is read or written once


def bytes_per_s(backend: Backend, size: int) -> float:
    """Read and written by a copy of `size` bytes within the device."""
    source, target = backend.xp.ones(size // 4, np.float32), backend.xp.empty(size // 4, np.float32)
    return 2 * size / statistics.median(backend.seconds(partial(target.__setitem__, ..., source)) for _ in range(7))


def _totals(device: str, work: Callable[[str], object]) -> dict[str, _Total]:
    """Those of the tiles. A kernel that only the fit runs counts too."""
    backend, detect = get_backend(device), tasks.detect
    in_fit, in_tiles = defaultdict[str, _Total](_Total), defaultdict[str, _Total](_Total)
    run, totals = backend.run, in_fit

    def timed_run(launch: Launch, *arguments: Any) -> None:
        traffic = sum({id(one): getattr(one, "nbytes", 0) for one in arguments}.values())
        total, threads = totals[launch.name], BLOCK_THREADS * math.prod(launch.blocks)
        total.seconds += backend.seconds(lambda: run(launch, *arguments))
        total.traffic += min(traffic, threads * _SPARSE_BYTES.get(launch.name, traffic))
        total.launches += 1

    def in_tile(*arguments: Any, **options: Any) -> Any:
        nonlocal totals
        totals = in_tiles
        return detect(*arguments, **options)

    with patch.object(backend, "run", timed_run), patch.object(tasks, "detect", in_tile):
        work(device)
    return in_fit | in_tiles


def _runs(image: Any, folder: Path) -> dict[str, Callable[[str], object]]:
    """Between them, they launch every kernel."""
    side = image.shape[-1]

    def saved(name: str, bands: Any, gsd: float) -> Path:
        form = {"count": len(bands), "height": bands.shape[1], "width": bands.shape[2], "dtype": bands.dtype}
        with rasterio.open(folder / name, "w", tiled=True, **form, **placed(gsd)) as dataset:
            dataset.write(bands)
        return folder / name

    def extract(scene: Path, **options: Any) -> Callable[[str], object]:
        return lambda device: gpu_roads.extract(scene, device=device, workers=1, tile_size=side, **options)

    def alone(device: str) -> None:
        backend = get_backend(device)
        with backend.task():
            valid = backend.upload(np.ones((side, side), np.uint8))
            pixels, flags = backend.upload(image), backend.xp.zeros((side, side), np.uint8)
            mixed = channels.mix_bands(backend, pixels, valid, np.eye(3, 4))
            channels.class_levels(backend, mixed, [1], logits=True)
            samples.flag_samples(backend, pixels, (samples.Rule((0,), samples.FILLED),), flags)
            samples.resample(backend, pixels, flags, samples.Placing(0, 2, 0, 0, 2), (side // 2,) * 2, np.uint8, False)
            samples.sharpen(backend, mixed, flags, [0, 1], 2, [0, 1])
            samples.mask_out(backend, valid, 32 * np.indices(samples.places_for(flags.shape, 32))[::-1], 32, flags)

    scene, bright = saved("scene.tif", image, 1), np.uint8(255) * (image[:1] > 150)
    radar = saved("radar.tif", 256 - image[:1].astype(np.float32), 2.5)
    return {
        **{method: extract(scene, method=method) for method in ("learned", "spectral", "footprint", "tum")},
        "vectorize": extract(saved("mask.tif", bright, 1), method="vectorize", road="255"),
        "intermap on radar": extract(radar, method="intermap", sensor="sar"),
        "the kernel alone": alone,
    }


def time_kernels(device: str, scene: Path, folder: Path) -> Iterator[Row]:
    """A kernel gets a row for the first run that launches it. Times are summed over its launches."""
    with rasterio.open(scene) as dataset:
        image = dataset.read()
    bandwidth, seen = bytes_per_s(get_backend(device), 16 * image[0].size), set[str]()
    yield {"tile": f"{image.shape[2]} x {image.shape[1]}", "GB/s of a copy": bandwidth / 1e9}
    for name, work in _runs(image, folder).items():
        work(device)  # compiles
        found, on_cpu = _totals(device, work), _totals("cpu", work)
        for kernel, total in found.items():
            if kernel in seen or not total.traffic:
                continue
            seen.add(kernel)
            speed_up = on_cpu[kernel].seconds / total.seconds if kernel in on_cpu else None
            wanted = _WANTED_OVER_A_CORE.get(kernel)
            yield {
                "kernel": kernel,
                "in": name,
                "launches": total.launches,
                "ms": 1e3 * total.seconds,
                "ms by traffic": 1e3 * total.traffic / bandwidth,
                "times its bound": total.seconds * bandwidth / total.traffic,
                "times faster than a core": speed_up,
                "target met": speed_up >= wanted if speed_up and wanted else None,
            }
