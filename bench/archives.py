"""Archives of other shapes than one large scene: many chips, a sparse mosaic, and very many files."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import rasterio
from rasterio.windows import Window

from bench.scaling import timed_extract
from bench.scenes import arguments, mosaic
from bench.tables import print_table
from gpu_roads.archive.manifest import Manifest, watched_files
from gpu_roads.diagnostics.benchmark import run_python
from gpu_roads.support.location import stamps

_CHIPS, _FILES, _SPARSE_SIDE = 300, 100_000, 60_000
Rows = Iterator[tuple[str, str]]


def chips(data: Path, work: Path, pythons: dict[str, str]) -> Rows:
    scenes, seconds = (
        [mosaic(data, work, 400, skip) for skip in range(1, _CHIPS + 1)],
        {name: list[float]() for name in pythons},
    )
    for name, python in [*pythons.items()] * 3:
        shutil.rmtree(work / "chips", ignore_errors=True)
        seconds[name].append(
            run_python("-P", "-m", "gpu_roads", "batch", *scenes, "-o", work / "chips", python=python).seconds
        )
    for name, times in seconds.items():
        yield f"`batch`, {_CHIPS} chips of 400 a side{name}", f"{statistics.median(times):.1f} s"


def sparse(data: Path, work: Path) -> Rows:
    with rasterio.open(alone := mosaic(data, work, 1500)) as source:
        profile = source.profile | {"width": _SPARSE_SIDE, "height": _SPARSE_SIDE, "sparse_ok": True}
        with rasterio.open(work / "sparse.tif", "w", **profile) as dataset:
            dataset.write(source.read(), window=Window(_SPARSE_SIDE // 2, _SPARSE_SIDE // 2, *source.shape))
    runs = [[timed_extract(scene, "auto").seconds for scene in (work / "sparse.tif", alone)] for _ in range(5)]
    wide, small = map(statistics.median, zip(*runs, strict=True))
    yield (
        f"a sparse GeoTIFF of {_SPARSE_SIDE:,} a side, over its data of 1500 alone",
        f"{wide:.1f} s: {wide / small:.1f} times",
    )


def many_files(data: Path, work: Path) -> Rows:
    """For the rerun, each file gets the first one's record and network as its own."""
    folder, output = (work / name for name in ("many", "many-networks"))
    for one in (folder, output):
        shutil.rmtree(one, ignore_errors=True)
    files = [folder.absolute() / str(number // 1000) / f"chip_{number}.tif" for number in range(_FILES)]
    for number, file in enumerate(files):
        file.parent.mkdir(parents=True, exist_ok=True)
        os.link(mosaic(data, work, 400, number % _CHIPS + 1), file)
    command, began = ["-m", "gpu_roads", "batch", str(folder), "-o", str(output), "-q"], time.monotonic()
    with subprocess.Popen([sys.executable, *command], stderr=subprocess.DEVNULL) as process:
        while not any(output.glob("*.gpkg")):
            time.sleep(0.05)
        yield f"`batch`, {_FILES:,} files: the first result", f"{time.monotonic() - began:.1f} s"
        time.sleep(1)
        process.terminate()
    manifest = Manifest(output)
    record = next(read for file in files if (read := manifest.read(file.stem)) and read["state"] == "done")
    for file in files:
        manifest.write(file.stem, record | {"source": str(file), "files": stamps(watched_files(str(file)))})
        (output / f"{file.stem}.gpkg").touch()
    rerun = run_python(*command)
    yield "the same again, with all of them done", f"{rerun.seconds:.1f} s, {rerun.peak_mib:.0f} MiB"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--earlier", metavar="PYTHON", help="that of an environment with the release to compare with")
    given = parser.parse_args()
    pythons = {"": sys.executable} | ({", in the earlier release": given.earlier} if given.earlier else {})
    rows = *chips(given.data, given.work, pythons), *sparse(given.data, given.work), *many_files(given.data, given.work)
    print_table(["Measure", "Result"], rows)


if __name__ == "__main__":
    main()
