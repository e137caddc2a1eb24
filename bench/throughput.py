"""Whole commands on mosaics of real scenes: speed against the read, tiling, archives and evaluation."""

import json
import random
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from os import killpg
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely

import gpu_roads
from bench.maps import street_map
from bench.scaling import timed_extract
from bench.scenes import CRS, arguments, mosaic, repeated
from bench.tables import print_table
from gpu_roads.diagnostics import benchmark, charts
from gpu_roads.diagnostics.benchmark import Run, run_command, run_python

Rows = Iterator[tuple[str, str]]


def _shown(run: Run) -> str:
    return f"{run.seconds:.1f} s, {run.peak_mib:.0f} MiB"


def _against(run: Run, base: Run) -> str:
    return f"{_shown(run)}: {run.seconds / base.seconds:.1f} and {run.peak_mib / base.peak_mib:.2f} times"


def read_ratio(data: Path, work: Path) -> Rows:
    """The table of `gpu-roads bench` on the 8192 mosaic."""
    results = benchmark.measure(
        str(mosaic(data, work, 8192)), methods=None, size=0, repeats=3, device="auto", workers=None
    )
    print(charts.table(results), end="\n\n")
    yield from ()


def start_up(data: Path, work: Path) -> Rows:
    runs = [(run_command("--help").seconds, run_python("-c", "import numpy").seconds) for _ in range(15)]
    own, numpy = map(statistics.median, zip(*runs, strict=True))
    yield "`gpu-roads --help` over `import numpy`", f"{own:.2f} s over {numpy:.2f} s: {own / numpy:.1f} times"


def gigapixel(data: Path, work: Path) -> Rows:
    yield "`spectral`, a VRT of 1.07 Gpx", _shown(timed_extract(repeated(mosaic(data, work, 8192), 4), "spectral"))


def tiling(data: Path, work: Path) -> Rows:
    scene = mosaic(data, work, 2048)
    for method in ("learned", "spectral", "footprint", "tum"):
        scores = gpu_roads.evaluate(
            *(gpu_roads.extract(scene, method=method, tile_size=side) for side in (256, 4096)), buffer=1
        )
        yield f"`{method}`, tiles of 256 against 4096", f"{min(scores.completeness, scores.correctness):.2%} within 1 m"


def _batch(scenes: list[Path], folder: Path) -> Run:
    shutil.rmtree(folder, ignore_errors=True)
    return run_command("batch", *scenes, "-o", folder, "--json")


def archive(data: Path, work: Path) -> Rows:
    scenes = [mosaic(data, work, 1500, skip) for skip in range(1, 201)]
    few, many = (_batch(scenes[:count], work / "archive") for count in (20, 200))
    one = timed_extract(mosaic(data, work, 8192), "auto", "--json")
    speeds = [json.loads(run.output)["megapixels"] / run.seconds for run in (many, one)]
    yield "`batch`, 20 scenes of 1500 a side", _shown(few)
    yield "`batch`, 200 of them", _against(many, few)
    yield "its Mpx/s over that of the 8192 mosaic", f"{speeds[0]:.1f} over {speeds[1]:.1f}: {speeds[0] / speeds[1]:.0%}"


def kills(data: Path, work: Path) -> Rows:
    """SIGKILL at a random moment after a run's first result."""
    scenes, rng = [mosaic(data, work, 400, skip) for skip in range(1, 201)], random.Random(0)

    def results(folder: Path) -> dict[str, Any]:
        return {path.name: pyogrio.raw.read(path, layer="roads")[2].tolist() for path in folder.glob("*.gpkg")}

    _batch(scenes, work / "unbroken")
    wanted, folder, killed, faults = results(work / "unbroken"), work / "killed", 0, 0
    shutil.rmtree(folder, ignore_errors=True)
    command = [sys.executable, "-m", "gpu_roads", "batch", *map(str, scenes), "-o", str(folder), "-q"]
    while killed < 20:
        before = len(list(folder.glob("*.gpkg")))
        with subprocess.Popen(command, start_new_session=True) as process:
            while process.poll() is None and len(list(folder.glob("*.gpkg"))) == before:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.3))
            if process.poll() is not None:
                break
            killpg(process.pid, signal.SIGKILL)
        killed += 1
        faults += sum(roads != wanted.get(name) for name, roads in results(folder).items())
    subprocess.run(command, check=True)
    found = results(folder)
    faults += sum(found.get(name) != wanted.get(name) for name in found.keys() | wanted.keys())
    yield f"`batch`, killed {killed} times and resumed", f"{faults} of {len(wanted)} results lost, doubled or different"


def evaluation(data: Path, work: Path) -> Rows:
    work.mkdir(parents=True, exist_ok=True)
    runs = []
    for count in (10_000, 100_000):
        streets = street_map(count)
        found = shapely.transform(streets[np.arange(len(streets)) % 10 > 0], lambda xy: xy + np.sin(xy / 90) * 2)
        files = [work / f"{name}-{count}.gpkg" for name in ("found", "map")]
        for file, roads in zip(files, (found, streets), strict=True):
            pyogrio.raw.write(str(file), shapely.to_wkb(roads), [], [], crs=CRS, geometry_type="LineString")
        runs.append(run_command("evaluate", *files))
    yield "`evaluate`, 10,000 roads", _shown(runs[0])
    yield "`evaluate`, 100,000 roads", _against(runs[1], runs[0])


PARTS: dict[str, Callable[[Path, Path], Rows]] = {
    part.__name__: part for part in (read_ratio, start_up, gigapixel, tiling, archive, kills, evaluation)
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", action="append", choices=PARTS)
    given = parser.parse_args()
    rows = [row for name in given.only or PARTS for row in PARTS[name](given.data, given.work)]
    print_table(["Measure", "Result"], rows)


if __name__ == "__main__":
    main()
