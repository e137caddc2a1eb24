"""The host's share of `learned`: the whole command, with the model's layers replaced by stored predictions."""

import json
import resource
import statistics
import subprocess
import sys
from pathlib import Path

from bench.scenes import arguments, mosaic
from bench.tables import print_table

_SIDE, _CHIP_SIDE, _REPEATS = 8192, 256, 15
_REPLAY = Path(__file__).with_name("replay.py")
_ON_HOST = "kernel:flag_samples"  # on samples that need no resampling


def _run(python: str, scene: Path) -> tuple[float, dict[str, float]]:
    """The core-seconds of a run with one worker, and those of its stages."""
    options = ("-o", scene.with_name("roads.gpkg"), "--overwrite", "--device", "cpu", "--workers", "1", "--profile")
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = (
        python,
        "-P",
        _REPLAY,
        scene.with_suffix(".predictions"),
        "extract",
        scene,
        *options,
        "--json",
        "--quiet",
    )
    stages = json.loads(subprocess.check_output(command))["profile"]
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, stages


def measure(python: str, scene: Path, chip: Path) -> dict[str, float]:
    (whole, stages), start = _run(python, scene), _run(python, chip)[0]
    kernels = sum(seconds for name, seconds in stages.items() if name.startswith("kernel:") and name != _ON_HOST)
    return {
        "the whole command": whole,
        f"its start: the same on {_CHIP_SIDE} pixels a side": start,
        "all but the start": whole - start,
        "of that, reading": stages["tiles:read"],
        "kernels that a GPU would run": kernels,
        "the host's part of detecting": stages["tiles:detect"] - kernels,
        "forming the network": stages["network"],
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--earlier", metavar="PYTHON", help="that of an environment with the release to compare with")
    given = parser.parse_args()
    scene, chip = (mosaic(given.data, given.work, side) for side in (_SIDE, _CHIP_SIDE))
    pythons = {"This release": sys.executable} | ({"Earlier": given.earlier} if given.earlier else {})
    # The releases take turns, so that a slow minute hits them alike. The first round stores the predictions.
    rounds = [[measure(python, scene, chip) for python in pythons.values()] for _ in range(_REPEATS + 1)][1:]
    rows = (
        [name, *(f"{statistics.median(run[name] for run in runs):.2f}" for runs in zip(*rounds, strict=True))]
        for name in rounds[0][0]
    )
    print_table([f"Core-seconds for {_SIDE**2 / 1e6:.0f} Mpx", *pythons], rows)


if __name__ == "__main__":
    main()
