"""Packs the wheels and scenes that an offline node lacks, in parts that each fit an upload beside the working tree."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterable
from pathlib import Path

from bench.gpu.install import BACKBONE, INDEX, KIT, ROOT

# The node has these, in builds that suit its CuPy and PyTorch.
_ON_NODE = ("numpy", "scipy", "onnxruntime", "torch")
_FOR_TESTS = ("hypothesis", "pytest-timeout")
_GLIBC_MINORS = range(17, 29)
# Beside a whole split of 1 m: finer, coarser, oblong and radar pixels.
_SCENES = (
    "massachusetts/val/images/*",
    "massachusetts/val/masks/*",
    "dubai/val/images/*",
    "chateaugiron/val/images/*",
    "delhi/val/images/*",
    "spacenet-ms/val/images/Vegas_img230.tif",
    "sar/sar_hh.tif",
)
_SPARE_BYTES = 2 << 20  # for edits to the working tree, and the archive's own headers
Files = dict[str, Path]  # by their names in the kit


def wheels(folder: Path, python: str, needed: Iterable[str]) -> Files:
    wanted = [one for one in needed if not one.startswith(_ON_NODE)]
    platforms = ["manylinux2014_x86_64", *(f"manylinux_2_{minor}_x86_64" for minor in _GLIBC_MINORS)]
    options = ["--only-binary=:all:", f"--python-version={python}", *(f"--platform={one}" for one in platforms)]
    subprocess.run(
        [sys.executable, "-m", "pip", "download", "--quiet", *options, "--dest", folder, *wanted], check=True
    )
    return {f"wheels/{one.name}": one for one in folder.iterdir() if one.name.partition("-")[0] not in _ON_NODE}


def scenes(data: Path, patterns: Iterable[str]) -> Files:
    files: Files = {}
    for pattern in patterns:
        if not (found := sorted(data.glob(pattern))):
            sys.exit(f"error: {data}: has no {pattern}; give the folder of the labelled sets as DATA")
        files |= {f"data/{path.relative_to(data)}": path for path in found}
    return files


def for_training(data: Path, folder: Path) -> Files:
    """The `train` splits, and the backbone in half floats, so that it fits an upload."""
    from safetensors.torch import load_file, save_file

    from bench.train_models import SETS
    from gpu_roads.methods.learned.backbone.encoder import REPOSITORY, folder_of

    files = scenes(data, (f"{one.name}/train/{part}/*" for one in SETS for part in ("images", one.labels)))
    source, weights = Path(folder_of(REPOSITORY)), folder / "model.safetensors"
    save_file({key: value.half() for key, value in load_file(source / weights.name).items()}, weights, {"format": "pt"})
    return files | {f"{BACKBONE}/{file.name}": file for file in (weights, source / "config.json")}


def in_parts(files: Files, room: int) -> list[Files]:
    """The largest first, each in the first part that has room."""
    parts, left = list[Files](), list[int]()
    for name, size in sorted(((name, path.stat().st_size) for name, path in files.items()), key=lambda one: -one[1]):
        if size > room:
            sys.exit(f"error: {name}: does not fit an upload beside the working tree; raise UPLOAD_MIB")
        if (number := next((n for n, free in enumerate(left) if size <= free), None)) is None:
            number = len(parts)
            parts.append({})
            left.append(room)
        parts[number][name] = files[name]
        left[number] -= size
    return parts


def write_kit(kit: Path, groups: dict[str, Files], room: int) -> dict[str, int]:
    """Returns the bytes of each part. Each holds the index, so that the node can name the parts that it lacks."""
    parts = {
        f"{group}-{number}": part
        for group, files in groups.items()
        for number, part in enumerate(in_parts(files, room), 1)
    }
    for stale in kit.glob(f"*/{INDEX}"):
        shutil.rmtree(stale.parent)
    for name, files in parts.items():
        (kit / name).mkdir(parents=True)
        (kit / name / INDEX).write_text(json.dumps({part: sorted(own) for part, own in parts.items()}))
        for inner, path in files.items():
            (target := kit / name / inner).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
    return {name: sum(path.stat().st_size for path in files.values()) for name, files in parts.items()}


def tree_bytes() -> int:
    listed = subprocess.check_output(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], cwd=ROOT)
    return sum(path.stat().st_size for name in listed.decode().split("\0") if (path := ROOT / name).is_file())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the labelled sets")
    parser.add_argument("--train", action="store_true", help="also pack the `train` splits")
    parser.add_argument("--upload-mib", type=int, default=64, help="the most that an upload holds")
    parser.add_argument("--python", default="3.12", help="the node's version")
    given = parser.parse_args()
    groups = {"check": scenes(given.data, _SCENES)}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = [
        *project["dependencies"],
        *_FOR_TESTS,
        *(project["optional-dependencies"]["train"] if given.train else ()),
    ]
    with tempfile.TemporaryDirectory() as folder:
        groups["check"] |= wheels(Path(folder), given.python, needed)
        if given.train:
            groups["train"] = for_training(given.data, Path(folder))
        sizes = write_kit(KIT, groups, (given.upload_mib << 20) - tree_bytes() - _SPARE_BYTES)
    for name, size in sizes.items():
        print(f"{KIT.name}/{name}: {size / 2**20:.1f} MiB")


if __name__ == "__main__":
    main()
