"""`make gpu-kit` and `make gpu-check`. The steps that time a GPU run on the emulated grid."""

import json
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from bench.gpu import check, install, kit
from bench.scenes import tiled_again
from gpu_roads.backend import get_backend
from tests import drawing
from tests.conftest import ROOT
from tests.emulator.grid import KERNELS, kernel_names


def step(name, code, share=0.1):
    prelude = "import json, os, sys, time\nrow = lambda **own: print('row: ' + json.dumps(own))\n"
    return check.Step(name, [sys.executable, "-c", prelude + code], share)


def test_no_failure_stops_a_later_step_and_each_result_is_written_at_once(tmp_path):
    wait_for_own_row = f"while 'early' not in open({str(tmp_path / 'report.md')!r}).read(): time.sleep(0.01)"
    steps = [
        step("raises", "row(ok=True); raise OSError('no driver')"),
        step("crashes", "os.abort()"),
        step("hangs", "row(ok=True); os.system('sleep 600')", 0.001),
        step("is wrong", "row(ok=False); row(ok=True)"),
        step("is slow", f"row(**{{'note': 'early | a', 'target met': False}})\n{wait_for_own_row}"),
    ]
    check.run_steps(steps, 600, "cpu", tmp_path)
    found = json.loads((tmp_path / "results.json").read_text())["steps"]
    assert [one["state"] for one in found.values()] == ["failed", "failed", "timed out", "failed", "passed"]
    assert (found["raises"]["cause"], found["raises"]["rows"]) == ("OSError: no driver", [{"ok": True}])
    assert all(words in (tmp_path / "report.md").read_text() for words in ("rehearsal", "| early \\| a | **no** |"))
    assert "Traceback" in (tmp_path / "log.txt").read_text()


def test_what_runs_before_installing_needs_only_the_standard_library():
    command = [sys.executable, "-S", "-c", "import bench.gpu.check, bench.gpu.train"]
    assert subprocess.run(command, cwd=ROOT, check=False).returncode == 0


@given(st.lists(st.integers(1, 100), min_size=1, max_size=20))
def test_each_part_fits_an_upload_and_the_node_finds_every_file(tmp_path, sizes):
    files = {f"data/{number}": tmp_path / str(number) for number in range(len(sizes))}
    for path, size in zip(files.values(), sizes, strict=True):
        path.write_bytes(bytes(size))
    parts = kit.write_kit(tmp_path / "kit", {"check": files}, 100)
    assert (max(parts.values()) <= 100, sum(parts.values())) == (True, sum(sizes))
    found = install.files_of(tmp_path / "kit", ["check"])
    assert [found[name].stat().st_size for name in files] == sizes


def test_a_kit_that_is_not_whole_says_what_it_lacks(tmp_path):
    (tmp_path / "file").write_bytes(bytes(60))
    files = {"data/a": tmp_path / "file", "data/b": tmp_path / "file"}
    with pytest.raises(SystemExit, match="has no part"):
        install.files_of(tmp_path / "kit", ["check"])
    with pytest.raises(SystemExit, match="does not fit"):
        kit.write_kit(tmp_path / "kit", {"check": files}, 50)
    kit.write_kit(tmp_path / "kit", {"check": files}, 100)
    with pytest.raises(SystemExit, match="TRAIN=1"):
        install.files_of(tmp_path / "kit", ["check", "train"])
    (tmp_path / "kit/check-2").rename(tmp_path / "away")
    with pytest.raises(SystemExit, match="lacks check-2"):
        install.files_of(tmp_path / "kit", ["check"])


def test_the_tracked_files_leave_room_in_an_upload():
    if not (ROOT / ".git").exists():
        pytest.skip("this is no checkout")
    listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")
    assert sum((ROOT / name).stat().st_size for name in listed if (ROOT / name).is_file()) <= 20 << 20


def test_a_scene_that_is_tiled_again_has_the_pixels_of_its_copies(tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (3, 512, 512), np.uint8)
    with rasterio.open(
        tiled_again(drawing.save(tmp_path / "a.tif", image, tiled=True, compress="deflate"), 3)
    ) as large:
        assert np.array_equal(large.read(), np.tile(image, (1, 3, 3)))


def test_every_kernel_is_timed_on_the_device(emulated_gpu, tmp_path):
    from bench.gpu.kernels import time_kernels

    image = drawing.photo([[(0, 30), (66, 33)], [(30, 0), (34, 96)]], 9, (96, 96))
    _, *rows = time_kernels("cuda", drawing.save(tmp_path / "in/scene.tif", image), tmp_path)
    every = {name for path in KERNELS.glob("cuda/*.cu") for name in kernel_names(path.read_text())}
    assert {row["kernel"] for row in rows} == every
    assert all(row["ms"] > 0 and row["ms by traffic"] > 0 for row in rows)
    assert sum(row["target met"] is not None for row in rows) == 4


def test_the_layers_are_held_against_pytorchs_and_a_wrong_one_shows(emulated_gpu, monkeypatch):
    pytest.importorskip("torch")
    from bench.gpu import layers

    monkeypatch.setattr("gpu_roads.ops.network.VARIANTS", [layers.Variant(2, 1, 1)])
    monkeypatch.setattr(layers, "_seconds", lambda timer, work: timer(work))
    monkeypatch.setattr(layers, "core_count", lambda: 1)
    get_backend("cuda").shared_bytes = 48 << 10
    emulated_gpu.edit_source = lambda code: code.replace("bias[channel + k]", "1") if "STRIDE 2" in code else code
    hardware, *rows, total = layers.time_layers("cuda", 16)
    assert hardware["ok"] == (hardware["PyTorch on"] == "cuda")
    assert [row["ok"] for row in rows] == ["stride 2" not in row["layer, in ms"] for row in rows]
    assert total["ours"] == pytest.approx(sum(row["ours"] for row in rows))


def test_the_nodes_training_command_is_one_that_the_recipe_takes(monkeypatch, tmp_path):
    pytest.importorskip("torch")
    from bench import train_models
    from bench.gpu import train

    taken = []

    def run(command, **_):
        taken.append(train_models.options().parse_args(command[command.index("bench.train_models") + 1 :]))
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(train, "install", list)
    monkeypatch.setattr(train.subprocess, "run", run)
    monkeypatch.setattr(sys, "argv", ["train", str(tmp_path), "--minutes", "3", "--crops", "7"])
    with pytest.raises(SystemExit, match="0"):
        train.main()
    assert (taken[0].minutes, taken[0].crops, taken[0].device) == (3, 7, "cuda")


def test_a_kit_can_be_installed_twice(monkeypatch, tmp_path):
    (tmp_path / "file").write_bytes(b"1")
    names, work = ("data/a", f"{install.BACKBONE}/b"), tmp_path / "node"
    kit.write_kit(tmp_path / "kit", {"train": dict.fromkeys(names, tmp_path / "file")}, 100)
    for key, value in {"KIT": tmp_path / "kit", "WORK": work, "DATA": work / "data", "_WHEELS": tmp_path}.items():
        monkeypatch.setattr(install, key, value)
    monkeypatch.setattr(install, "_pip", lambda *_: subprocess.Popen(["true"]))
    for _ in range(2):
        install.install(["train"])
        assert [(work / name).read_bytes() for name in names] == [b"1", b"1"]
