"""A run goes on from the blocks that an earlier one finished."""

import json
import os
import resource
import subprocess
import time

import numpy as np
import pytest
import shapely

from gpu_roads.engine import blocks
from tests import drawing
from tests.drawing import GRID
from tests.processes import COMMAND, gpu_roads_process

OPTIONS = ("--method", "ridge", "--set", "block_m=200", "--tile-size", 64, "--workers", 1)
BLOCKS = 16


def content(path):
    layers = [drawing.read_layer(path, name) for name in ("roads", "nodes")]
    return [(shapely.to_wkb(shapes).tolist(), [c.tolist() for c in columns.values()]) for shapes, columns, _ in layers]


@pytest.fixture
def scene(tmp_path):
    return drawing.save(tmp_path / "in/scene.tif", np.tile(drawing.photo(GRID, 9), (1, 2, 2)))


@pytest.fixture
def formed(monkeypatch):
    """The blocks that are formed. The run is interrupted once they number `formed.limit`."""

    class Formed(list):
        limit = None

    done, real = Formed(), blocks.form_block

    def form(methods, lattice, block, found):
        if len(done) == done.limit:
            time.sleep(0.2)  # lets the client keep the last one
            raise KeyboardInterrupt
        done.append(block)
        return real(methods, lattice, block, found)

    monkeypatch.setattr(blocks, "form_block", form)
    return done


def interrupt(command, formed, *arguments):
    formed[:], formed.limit = [], 6
    assert command(*arguments).status == 130
    formed[:], formed.limit = [], None


def test_only_unfinished_blocks_are_done_again_and_the_file_is_the_same(command, scene, formed, tmp_path):
    command("extract", scene, *OPTIONS, "-o", "unbroken.gpkg")
    interrupt(command, formed, "extract", scene, *OPTIONS)
    assert not (tmp_path / "roads.gpkg").exists()
    kept = sorted((tmp_path / "roads.gpkg.work").glob("block-*"))
    kept[0].write_bytes(kept[0].read_bytes()[:-99])
    assert "going on from 5 finished blocks" in command("extract", scene, *OPTIONS).err
    assert len(formed) == BLOCKS - 5
    assert content(tmp_path / "roads.gpkg") == content(tmp_path / "unbroken.gpkg")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "roads.gpkg", "unbroken.gpkg"]


@pytest.mark.parametrize("change", ["scene", "configuration", "aoi"])
def test_blocks_of_another_scene_or_configuration_are_never_used(command, scene, formed, tmp_path, change):
    def save_aoi(side):
        return drawing.save_vectors(tmp_path / "aoi.geojson", [drawing.on_map(shapely.box(0, 0, side, side))])

    arguments = ("extract", scene, *OPTIONS, "--aoi", save_aoi(800), "--work-dir", "work")
    interrupt(command, formed, *arguments)
    if change == "scene":  # with its size and time kept, as for a file on a server
        before = scene.stat()
        drawing.save(scene, np.tile(drawing.photo(GRID, 9, seed=1), (1, 2, 2)))
        os.utime(scene, ns=(before.st_atime_ns, before.st_mtime_ns))
    elif change == "aoi":
        save_aoi(790)
    result = command(*arguments, *["--set", "spur_m=9"] * (change == "configuration"))
    assert ("starts afresh" in result.err, len(formed), (tmp_path / "work").exists()) == (True, BLOCKS, False)


def test_a_work_folder_that_cannot_serve_gets_one_line_and_is_left_alone(command, scene, tmp_path):
    assert command("extract", scene, *OPTIONS, "--work-dir", "in").refused("in", "holds other files")
    assert command("extract", scene, *OPTIONS, "--work-dir", scene / "work").refused("scene.tif", "write")
    (tmp_path / "roads.gpkg.work").mkdir()
    (tmp_path / "roads.gpkg.work/gpu-roads-work.json").write_text(json.dumps({"version": 99, "digest": ""}))
    assert command("extract", scene, *OPTIONS).refused("roads.gpkg.work", "upgrade")
    assert scene.exists()


def test_a_full_disk_keeps_what_was_finished(command, scene, formed, tmp_path):
    command("extract", scene, *OPTIONS, "-o", "whole.gpkg")
    formed[:], size = [], (tmp_path / "whole.gpkg").stat().st_size - 1
    # Writes past this size fail, as they do on a full disk: the blocks fit, and the network does not.
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))  # noqa: E731
    full = gpu_roads_process("extract", scene, *OPTIONS, "-q", cwd=tmp_path, preexec_fn=limit)
    assert (full.returncode, full.stderr.count("\n"), "roads.gpkg: could not be written" in full.stderr) == (1, 1, True)
    assert (command("extract", scene, *OPTIONS).status, formed) == (0, [])


def test_a_killed_batch_goes_on_inside_its_scene(command, scene, tmp_path):
    drawing.save(scene, np.tile(drawing.photo(GRID, 9), (1, 3, 3)))
    command("extract", scene, *OPTIONS, "-o", "unbroken.gpkg")
    arguments, work = ["batch", "in", "-o", "out", *map(str, OPTIONS)], tmp_path / "out/scene.gpkg.work"
    with subprocess.Popen([*COMMAND, *arguments, "-q"], cwd=tmp_path, start_new_session=True) as process:
        while len(list(work.glob("block-*"))) < 3:
            assert process.poll() is None
            time.sleep(0.005)
        os.killpg(process.pid, 9)
    kept = min(work.glob("block-*"))
    os.link(kept, tmp_path / "kept")
    with subprocess.Popen([*COMMAND, *arguments, "-q"], cwd=tmp_path) as process:
        while process.poll() is None:
            # A block that was formed again would be a new file.
            assert (tmp_path / "kept").stat().st_nlink == 2 or (tmp_path / "out/scene.gpkg").exists()
            time.sleep(0.01)
    assert process.returncode == 0
    assert content(tmp_path / "out/scene.gpkg") == content(tmp_path / "unbroken.gpkg")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["manifest", "scene.gpkg"]
