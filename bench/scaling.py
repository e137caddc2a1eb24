"""One large scene: its time beside the read and beside a script, and how it scales with workers and with pixels."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from bench.scenes import arguments, mosaic
from bench.tables import print_table
from gpu_roads.diagnostics.benchmark import Run, read_seconds, run_python
from gpu_roads.engine.delivery import Destination
from gpu_roads.engine.run import run
from gpu_roads.engine.settings import Settings
from gpu_roads.methods import METHODS
from gpu_roads.methods.learned.models.loading import SHIPPED

SMALL, USUAL, MEDIUM, LARGE = 1500, 8192, 6400, 20240
_COMPARED = ("learned", "spectral", "footprint", "tum")
_PARTS = ("commands", "speed-up", "scaling", "client")
Mosaic = Callable[[int], Path]


def timed_extract(scene: Path, method: str, *options: object, python: str = sys.executable) -> Run:
    command = ("extract", scene, "-o", scene.with_name("roads.gpkg"), "--overwrite", "--method", method, *options)
    return run_python("-P", "-m", "gpu_roads", *command, python=python)


def timed_script(scene: Path) -> Run:
    (output := scene.with_name("scripted.gpkg")).unlink(missing_ok=True)
    return run_python("-m", "bench.scripted", scene, SHIPPED, output)


def print_whole_commands(mosaic_of: Mosaic, repeats: int = 5) -> None:
    """All take turns, so that a slow minute hits them alike."""

    def column(scene: Path) -> list[str]:
        rounds = [
            (read_seconds(scene), *(timed_extract(scene, method) for method in _COMPARED), timed_script(scene))
            for _ in range(repeats)
        ]
        reads, *commands = zip(*rounds, strict=True)
        read = statistics.median(reads)
        medians = (sorted(runs, key=lambda run: run.seconds)[repeats // 2] for runs in commands)
        cells = (f"{run.seconds:.1f} s, {run.seconds / read:.1f} reads, {run.peak_mib:.0f} MiB" for run in medians)
        return [f"{read:.2f} s", *cells]

    names = ["reading the file in one thread", *(f"`{method}`" for method in _COMPARED), "`bench/scripted.py`"]
    columns = [column(mosaic_of(side)) for side in (USUAL, SMALL)]
    print_table(["", f"{USUAL} a side", f"{SMALL} a side"], zip(names, *columns, strict=True))


def print_speed_up(mosaic_of: Mosaic, earlier: str) -> None:
    """Both releases take turns, so that a slow minute hits them alike."""

    def cell(side: int, method: str, repeats: int) -> str:
        pairs = [
            [timed_extract(mosaic_of(side), method, python=python).seconds for python in (earlier, sys.executable)]
            for _ in range(repeats)
        ]
        before, now = map(statistics.median, zip(*pairs, strict=True))
        return f"{before:.1f} s to {now:.1f} s: **{before / now:.2f}**"

    rows = (
        [f"{side} a side", *(cell(side, method, repeats) for method in _COMPARED)]
        for side, repeats in ((USUAL, 5), (SMALL, 9))
    )
    print_table(["Speed-up", *(f"`{method}`" for method in _COMPARED)], rows)


def print_scaling(mosaic_of: Mosaic, methods: Sequence[str]) -> None:
    def rows() -> Iterator[list[str]]:
        for method in methods:
            medium, two, one = (
                timed_extract(mosaic_of(side), method, "--workers", workers)
                for side, workers in ((MEDIUM, 2), (LARGE, 2), (LARGE, 1))
            )
            yield [
                f"`{method}`",
                f"{two.seconds:.1f}",
                f"{one.seconds / two.seconds:.2f}",
                f"{two.seconds / medium.seconds:.1f}",
                f"{two.peak_mib:.0f}",
                f"{two.peak_mib / medium.peak_mib:.2f}",
            ]

    more = f"over {MEDIUM} a side"
    print_table(
        [f"{LARGE} a side", "Seconds", "Two workers over one", f"Time {more}", "Peak MiB", f"Memory {more}"], rows()
    )


def client_limit(mosaic_of: Mosaic) -> str:
    """The main thread's own time after the fit: it builds and schedules the graph, stitches and writes."""
    for scene in (mosaic_of(SMALL), mosaic_of(LARGE)):  # the first loads all libraries
        began: list[float] = []
        outcome = run(
            [scene],
            Settings.of(None, None, {"method": "spectral", "device": "cpu"}),
            Destination(scene.with_name("roads.gpkg")),
            overwrite=True,
            progress=lambda *_, began=began: began.append(time.thread_time()),
        )
    seconds = time.thread_time() - began[0]
    return f"{seconds:.2f} s for {outcome.totals.roads:,} roads: {outcome.megapixels / seconds:.0f} Mpx/s"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--earlier", metavar="PYTHON", help="that of an environment with the release to compare with")
    parser.add_argument("--only", action="append", choices=_PARTS)
    parser.add_argument("--method", action="append", help="only these in the table of scaling")
    given = parser.parse_args()

    def mosaic_of(side: int) -> Path:
        return mosaic(given.data, given.work, side)

    parts = given.only or _PARTS
    if "commands" in parts:
        print_whole_commands(mosaic_of)
    if "speed-up" in parts and given.earlier:
        print_speed_up(mosaic_of, given.earlier)
    if "scaling" in parts:
        print_scaling(mosaic_of, given.method or [name for name in METHODS if name != "vectorize"])
    if "client" in parts:
        print(f"The client's own work on {LARGE} a side: {client_limit(mosaic_of)}")


if __name__ == "__main__":
    main()
