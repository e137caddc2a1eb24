"""The host's share of `learned`: the whole command, with the model's layers replaced by stored answers."""

import json
import resource
import statistics
import subprocess
import sys
from pathlib import Path

from bench.scenes import arguments, mosaic
from bench.tables import print_table

_SIDE, _REPEATS = 8192, 9
_REPLAY = Path(__file__).with_name("replay.py")
_ON_HOST = "kernel:flag_samples"  # on samples that need no resampling
_STAGES = {"reading": "tiles:read", "forming": "network"}


def measure(python: str, scene: Path) -> dict[str, float]:
    """The seconds of one run on one core."""
    options = ("-o", scene.with_name("roads.gpkg"), "--overwrite", "--device", "cpu", "--workers", "1", "--profile")
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = (python, "-P", _REPLAY, scene.with_suffix(".answers"), "extract", scene, *options, "--json", "--quiet")
    stages = json.loads(subprocess.check_output(command))["profile"]
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    whole = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    kernels = sum(seconds for name, seconds in stages.items() if name.startswith("kernel:") and name != _ON_HOST)
    own = {name: stages[stage] for name, stage in _STAGES.items()}
    return {
        "the whole command": whole,
        "kernels, which a GPU would run": kernels,
        **own,
        "the host's part of detecting": stages["tiles:detect"] - kernels,
        "all else, mostly starting": whole - stages["tiles:detect"] - sum(own.values()),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--earlier", metavar="PYTHON", help="that of an environment with the release to compare with")
    given = parser.parse_args()
    scene = mosaic(given.data, given.work, _SIDE)
    pythons = {"Earlier": given.earlier, "Now": sys.executable} if given.earlier else {"Now": sys.executable}
    # The releases take turns, so that a slow minute hits them alike. The first round stores the answers.
    rounds = [[measure(python, scene) for python in pythons.values()] for _ in range(_REPEATS + 1)][1:]
    rows = (
        [name, *(f"{statistics.median(run[name] for run in runs):.2f}" for runs in zip(*rounds, strict=True))]
        for name in rounds[0][0]
    )
    print_table([f"Core-seconds for {_SIDE**2 / 1e6:.0f} Mpx", *pythons], rows)


if __name__ == "__main__":
    main()
