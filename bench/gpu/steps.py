"""One step of the check: `python -m bench.gpu.steps NAME DEVICE`. It prints each result as it comes."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import gpu_roads
from bench.gpu.install import DATA, ROOT, WORK
from bench.gpu.report import ROW_MARK, Row
from bench.scenes import mosaic, tiled_again
from gpu_roads.backend import devices
from gpu_roads.backend.cpu import core_count
from gpu_roads.diagnostics.benchmark import run_command
from gpu_roads.engine.execution.node import PROCESSES_VARIABLE
from gpu_roads.methods import METHODS

_LEAST_SHARED, _WITHIN_M = 0.99, 1.0
# Two networks that share less than this differ by more than rounding, or a model in bytes, can.
_SANE_SHARE = 0.85
_WANTED_MPX_PER_S = 500
_MOSAIC_SIDE = 4096
_CHIP_COPIES = 10
_PARITY_TESTS = (
    "tests/backend/test_cuda_parity.py",
    "tests/backend/test_cuda_model.py",
    "tests/engine/test_devices.py",
)


def _guarded(known: Row, measure: Callable[[], Row]) -> Row:
    """So that one failure leaves the step's other results."""
    try:
        return known | measure()
    except Exception as error:
        traceback.print_exc()
        return known | {"ok": False, "cause": f"{type(error).__name__}: {error}"[:300]}


def doctor(device: str, _: Path) -> Iterator[Row]:
    done = subprocess.run(
        [sys.executable, "-P", "-m", "gpu_roads", "doctor", "--json"], stdout=subprocess.PIPE, check=False
    )
    found = json.loads(done.stdout)
    hardware = {
        "processor": found["processor"],
        "cores": found["cores"],
        "GPU": found["cuda_problem"] or found["gpus"][0]["name"],
    }
    yield hardware | {"ok": device == "cpu" or bool(found["gpus"]), "machine": found}
    for name in found["checks"]["cpu"]:
        verdicts = {place: own[name] for place, own in found["checks"].items()}
        yield {"check": name, **verdicts, "ok": set(verdicts.values()) == {"ok"}}


def methods(device: str, _: Path) -> Iterator[Row]:
    """The tiles differ too, so that a rehearsal compares something."""

    def compare(scenes: list[Path], options: dict[str, Any]) -> Row:
        lengths, shared = [0.0, 0.0], [0.0, 0.0]
        for scene in scenes:
            found = gpu_roads.extract(scene, device=device, **options)
            wanted = gpu_roads.extract(scene, device="cpu", tile_size=1024, **options)
            scores = gpu_roads.evaluate(found, wanted, buffer=_WITHIN_M) if len(found) and len(wanted) else None
            for side, (network, key) in enumerate(((found, "correctness"), (wanted, "completeness"))):
                lengths[side] += network.length_km
                shared[side] += network.length_km * (scores[key] if scores else 0)
        share = min(part / whole for part, whole in zip(shared, lengths, strict=True))
        figures = {"km": lengths[0], "km on the CPU": lengths[1], f"shared within {_WITHIN_M:g} m": share}
        return figures | {"ok": share >= _SANE_SHARE, "target met": share >= _LEAST_SHARED}

    optical = [max(DATA.glob(f"{name}/val/images/*"), key=lambda path: path.stat().st_size) for name in _optical_sets()]
    cases: dict[str, tuple[list[Path], dict[str, Any]]]
    cases = {name: (optical, {"method": name}) for name in METHODS if name != "vectorize"}
    # By default a CPU runs the model in bytes, and a GPU in half floats.
    cases["learned, int8=false"] = optical, {"method": "learned", "set": {"int8": False}}
    cases["radar"] = [DATA / "sar" / "sar_hh.tif"], {}
    cases["vectorize"] = sorted(DATA.glob("massachusetts/val/masks/*"))[:4], {"method": "vectorize"}
    for name, (scenes, options) in cases.items():
        yield _guarded({"method": name, "scenes": len(scenes)}, partial(compare, scenes, options))


def _optical_sets() -> list[str]:
    return sorted(folder.parents[1].name for folder in DATA.glob("*/val/images"))


def _large_scene(times: int) -> Path:
    return tiled_again(mosaic(DATA, WORK, _MOSAIC_SIDE), times)


def scene(device: str, folder: Path) -> Iterator[Row]:
    """A rehearsal takes a sixteenth of the scene."""

    def extract(path: Path, *options: str) -> Row:
        output = folder / "roads.gpkg"
        run = run_command("extract", path, "-o", output, "--overwrite", "--device", device, "--json", *options)
        found = json.loads(run.output)
        speed = found["megapixels"] / run.seconds
        row = {"Mpx": found["megapixels"], "seconds": run.seconds, "Mpx/s": speed, "km": found["length_km"]}
        row |= {"peak MiB": run.peak_mib, "ok": found["device"] == device and found["length_km"] > 0}
        return row | {
            "target met": speed >= _WANTED_MPX_PER_S if path == large else None,
            "profile": found.get("profile", {}),
        }

    large = _large_scene(16 if device == "cuda" else 4)
    yield _guarded({"`learned` on": "one tile, with all that starts"}, partial(extract, _large_scene(1)))
    yield _guarded({"`learned` on": "the large scene"}, partial(extract, large))
    profiled = _guarded(
        {"`learned` on": "a smaller one, profiled"},
        partial(extract, _large_scene(6 if device == "cuda" else 2), "--profile"),
    )
    yield profiled
    for stage, seconds in profiled.get("profile", {}).items():
        yield {"stage, over all threads": stage, "seconds": seconds}


def batch(device: str, folder: Path) -> Iterator[Row]:
    """Many small chips, with as many processes on the GPU as is usual, and with fewer and more."""
    chips = sorted(DATA.glob("massachusetts/val/images/*"))
    (archive := folder / "archive").mkdir()
    for copy in range(_CHIP_COPIES if device == "cuda" else 1):
        for chip in chips:
            shutil.copyfile(chip, archive / f"{copy}-{chip.name}")
    lengths, count = list[float](), len(list(archive.iterdir()))

    def run_batch(processes: str) -> Row:
        os.environ |= {PROCESSES_VARIABLE: processes} if processes.isdecimal() else {}
        run = run_command("batch", archive, "-o", folder / processes, "--device", device, "--json", "--quiet")
        found = json.loads(run.output)
        lengths.append(found["length_km"])
        is_right = len(found["done"]) == count and abs(lengths[-1] - lengths[0]) < 1e-4 * lengths[0]
        return {"seconds": run.seconds, "scenes/s": count / run.seconds, "km": lengths[-1], "ok": is_right}

    for processes in ("usual", "4", str(core_count())):
        yield _guarded({"processes on a GPU": processes, "scenes": count}, partial(run_batch, processes))


def bench(device: str, folder: Path) -> Iterator[Row]:
    """A rehearsal takes a sixteenth of the scene."""
    workers = ("--workers", 1) if device == "cuda" else ()
    options = ("--method", "learned,spectral", "--repeats", 1, "--device", device, *workers, "--json")
    found = json.loads(run_command("bench", _large_scene(8 if device == "cuda" else 2), "-o", folder, *options).output)
    for name, own in found["methods"].items():
        yield {
            "method": name,
            "Mpx": found["scene"]["width"] * found["scene"]["height"] / 1e6,
            "seconds": own["seconds"]["median"],
            "Mpx/s": own["mpx_per_s"],
            "times a read in one thread": own["read_ratio"],
            "ok": found["device"] == device and own["length_km"] > 0,
            "bench": found | {"methods": {name: own}},
        }


def parity(device: str, folder: Path) -> Iterator[Row]:
    """Each file has a process of its own, unless the GPU serves only one. A rehearsal takes the emulated grid."""

    def run_tests(file: str) -> Row:
        record = folder / f"{Path(file).stem}.xml"
        choice = ("-m", "gpu") if device == "cuda" else ("-k", "emulated")
        # Appending keeps the installed package, with its extension, ahead of the checkout's.
        options = (
            "-q",
            "--tb=short",
            "-p",
            "no:cacheprovider",
            "-p",
            "pytest_timeout",
            "--import-mode=append",
            f"--junit-xml={record}",
        )
        done = subprocess.run(
            [sys.executable, "-P", "-m", "pytest", *options, *choice, file],
            cwd=ROOT,
            capture_output=True,
            text=True,
            check=False,
        )
        print(done.stdout + done.stderr)
        (suite,) = ElementTree.parse(record).getroot()
        counts = {key: int(suite.attrib[key]) for key in ("tests", "failures", "errors", "skipped")}
        return counts | {"ok": done.returncode == 0 and counts["tests"] > counts["skipped"]}

    at_once = len(_PARITY_TESTS) if device == "cpu" or devices.serves_several_processes(0) else 1
    with ThreadPoolExecutor(at_once) as pool:
        yield from pool.map(lambda file: _guarded({"file": file}, partial(run_tests, file)), _PARITY_TESTS)


def kernels(device: str, folder: Path) -> Iterator[Row]:
    from bench.gpu.kernels import time_kernels

    return time_kernels(device, mosaic(DATA, WORK, _MOSAIC_SIDE), folder)


def layers(device: str, _: Path) -> Iterator[Row]:
    from bench.gpu.layers import time_layers

    return time_layers(device, 4096 if device == "cuda" else 128)


def main() -> None:
    name, device = sys.argv[1:]
    if name != "doctor" and device == "cuda" and (problem := devices.missing_piece()):
        sys.exit(f"error: {problem}")
    steps = {step.__name__: step for step in (doctor, methods, layers, scene, kernels, batch, bench, parity)}
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        for row in steps[name](device, Path(folder)):
            sys.stdout.write(f"\n{ROW_MARK}{json.dumps(row)}\n")


if __name__ == "__main__":
    main()
