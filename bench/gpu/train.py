"""Installs from the kit, and trains both shipped models further. Other options go to `bench.train_models`."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

from bench.gpu.install import BACKBONE, DATA, WORK, environment, install


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("out", type=Path, help="gets head.safetensors and roads.onnx")
    parser.add_argument("--minutes", type=float, default=4, help="that the small model learns")
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    given, others = parser.parse_known_args()
    install(["check", "train"])
    work = WORK / "training"
    command: list[object] = [sys.executable, "-P", "-m", "bench.train_models", DATA, "--work", work]
    command += ["--backbone", WORK / BACKBONE, "--device", given.device, "--minutes", given.minutes, *others]
    status = subprocess.run(list(map(str, command)), env=environment(), check=False).returncode
    given.out.mkdir(parents=True, exist_ok=True)
    for name in ("head.safetensors", "roads.onnx"):
        if (work / name).exists():
            shutil.copyfile(work / name, given.out / name)
    sys.exit(status)


if __name__ == "__main__":
    main()
