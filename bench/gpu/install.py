"""Installs the kit and this checkout into a folder of their own, with no package index."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
KIT, WORK = ROOT / ".gpu-kit", ROOT / "build" / "node"
DATA = WORK / "data"
INDEX, BACKBONE = "kit.json", "backbone"
_WHEELS, _OWN = WORK / "wheels", WORK / "gpu-roads"


def environment() -> dict[str, str]:
    """That of a Python which, run with -P, takes the installed package and the checkout's `bench` and `tests`."""
    path = [_OWN, _WHEELS, ROOT, *filter(None, [os.environ.get("PYTHONPATH")])]
    own = {"PYTHONPATH": os.pathsep.join(map(str, path)), "PYTHONUNBUFFERED": "1", "GPU_ROADS_DATA": str(DATA)}
    return os.environ | own | {"OPENBLAS_NUM_THREADS": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}


def files_of(kit: Path, groups: list[str]) -> dict[str, Path]:
    """The files of those groups of parts, by their names in the kit."""
    indexes = {path.read_text() for path in kit.glob(f"*/{INDEX}")}
    if len(indexes) != 1:
        cause = "holds parts of different kits" if indexes else "has no part"
        sys.exit(f"error: {kit}: {cause}; run `make gpu-kit DATA=folder`, and upload all its parts")
    parts = {part: names for part, names in json.loads(indexes.pop()).items() if part.partition("-")[0] in groups}
    if not all(any(part.startswith(group) for part in parts) for group in groups):
        sys.exit(f"error: {kit}: has no scenes to train on; run `make gpu-kit DATA=folder TRAIN=1`")
    if missing := [part for part, names in parts.items() if not all((kit / part / name).is_file() for name in names)]:
        sys.exit(f"error: {kit}: lacks {', '.join(missing)}; upload each part")
    return {name: kit / part / name for part, names in parts.items() for name in names}


def _pip(target: Path, *arguments: object) -> subprocess.Popen[bytes]:
    shutil.rmtree(target, ignore_errors=True)
    options = [
        "--quiet",
        "--disable-pip-version-check",
        "--no-index",
        "--no-deps",
        "--no-compile",
        f"--target={target}",
    ]
    return subprocess.Popen([sys.executable, "-m", "pip", "install", *options, *map(str, arguments)])


def install(groups: list[str]) -> None:
    """The extension is built while the wheels unpack. A second call only builds what has changed."""
    files = files_of(KIT, groups)
    wheels, stamp = sorted(name for name in files if name.endswith(".whl")), _WHEELS / INDEX
    jobs = [_pip(_OWN, "--no-build-isolation", f"--config-settings=build-dir={WORK / 'native'}", ROOT)]
    if not stamp.exists() or json.loads(stamp.read_text()) != wheels:
        jobs.append(_pip(_WHEELS, *(files[name] for name in wheels)))
    for folder in (DATA, WORK / BACKBONE):
        shutil.rmtree(folder, ignore_errors=True)
    for name in files.keys() - wheels:
        (WORK / name).parent.mkdir(parents=True, exist_ok=True)
        (WORK / name).symlink_to(files[name])
    statuses = [job.wait() for job in jobs]
    if not any(statuses[1:]):
        stamp.write_text(json.dumps(wheels))
    if any(statuses):
        sys.exit(f"error: {WORK}: pip could not install into it; see its lines above")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="+", choices=("check", "train"))
    install(parser.parse_args().groups)
