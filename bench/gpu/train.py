"""Installs from the kit, and trains for a given time. By default it distils the shipped model further.

Any other options go to `gpu-roads train`, in place of those for that.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from bench.gpu.install import DATA, ROOT, environment, install


class LabelledSet(NamedTuple):
    name: str
    labels: str  # their folder
    share: float


# Those of the shipped model's recipe.
SETS = (
    LabelledSet("massachusetts", "roads", 0.48),
    LabelledSet("dubai", "masks", 0.19),
    LabelledSet("spacenet-ms", "roads", 0.09),
    LabelledSet("spacenet-rgb", "roads", 0.16),
    LabelledSet("naip", "roads", 0.08),
)
_DISTILLING = ("--fine-tune", "--teacher", ROOT / "models" / "resnet18.onnx", "--rate", 0.004)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("out", type=Path, help="gets model.onnx and train.json")
    parser.add_argument("--minutes", type=float, default=6, help="of learning")
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    given, others = parser.parse_known_args()
    install(["check", "train"])
    command: list[object] = [sys.executable, "-P", "-m", "gpu_roads", "train", "--json", "--batch-size", 32]
    for name, labels, share in SETS:
        command += [DATA / name / "train" / "images", DATA / name / "train" / labels, "--share", share]
    command += ["-o", given.out / "model.onnx", "--minutes", given.minutes, "--device", given.device]
    done = subprocess.run(
        list(map(str, [*command, *(others or _DISTILLING)])), env=environment(), stdout=subprocess.PIPE, check=False
    )
    if not done.returncode:
        (given.out / "train.json").write_bytes(done.stdout)
        print(done.stdout.decode())
    sys.exit(done.returncode)


if __name__ == "__main__":
    main()
