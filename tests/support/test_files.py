"""No run harms a file: on a full disk, under an odd name, or beside another run."""

import errno
import fcntl
import itertools
import os
import resource
import shutil
import subprocess
import sys
import threading
import zipfile
from contextlib import contextmanager

import numpy as np
import pytest
import shapely

import gpu_roads
from gpu_roads.support import files
from gpu_roads.support.location import Location, stamps
from tests import drawing
from tests.drawing import GRID, lines, on_map

NETWORKS = ("gpkg", "geojson", "fgb", "shp", "parquet", "graphml", "osm", "osm.pbf")
LATIN_1 = os.fsdecode(b"caf\xe9")
ODD_NAMES = ("a!roads", "a.zip!roads", "a;b", "zip:a", "GPKG:a", "a?b#c", "a%20b", "-", "é ü", LATIN_1)


@pytest.fixture
def mask(tmp_path):
    return drawing.save(tmp_path / "mask.tif", drawing.mask(GRID, 8, (400, 400)))


@pytest.fixture(scope="module")
def network():
    image = np.tile(drawing.mask(GRID, 8, (400, 400)), (3, 3))
    return gpu_roads.vectorize(image, transform=drawing.NORTH_UP, crs=drawing.UTM)


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@contextmanager
def disk_full_at(size):
    """Writes past this size fail, as they do on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def sizes_under(files):
    """Just under each file's size, where buffers are flushed, and further down."""
    sizes = [len(content) for content in files.values()]
    return sorted({0, *(max(size - less, 0) for size in sizes for less in (1, 2, 40, 700, 4096, size // 2))})


@pytest.mark.parametrize("suffix", [*NETWORKS, "changes.gpkg", "changes.shp"])
def test_a_full_disk_fails_the_write_and_keeps_the_old_file(network, tmp_path, suffix):
    result = gpu_roads.changes(network, network) if "changes" in suffix else network
    result.write(target := tmp_path / f"roads.{suffix}")
    before = contents(tmp_path)
    for size in sizes_under(before):
        with pytest.raises(gpu_roads.RunError, match=rf"roads\.{suffix}: could not be written"), disk_full_at(size):
            result.write(target, overwrite=True)
        assert contents(tmp_path) == before, size


def test_a_full_disk_fails_pictures_pages_and_stages_too(mask, network, tmp_path):
    for name, write in {
        "a.png": lambda path: gpu_roads.vectorize(mask, preview=path, overwrite=True),
        "a.html": lambda path: gpu_roads.evaluate(network, network, report=path, overwrite=True),
        "stages": lambda path: gpu_roads.vectorize(mask, debug_dir=path),
    }.items():
        write(target := tmp_path / name.replace(".", "") / name)
        before = contents(target.parent)
        with pytest.raises(gpu_roads.RunError, match="could not be written"):  # noqa: SIM117
            with disk_full_at(min(len(content) for content in before.values() if content) - 1):
                write(target)
        assert contents(target.parent) == before
    with pytest.raises(gpu_roads.RunError, match="TMPDIR"), disk_full_at(200_000):
        gpu_roads.vectorize(drawing.mask(GRID, 8, (400, 400)), gsd=1)


@pytest.mark.parametrize("suffix", NETWORKS)
def test_any_name_is_only_a_name(network, tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    network.write(f"roads.{suffix}")
    plain = contents(tmp_path)
    for name in ODD_NAMES:
        for target in (f"{name}.{suffix}", f"{name}/roads.{suffix}"):
            network.write(target)
            parts = {target.removesuffix(suffix) + own.removeprefix("roads.") for own in plain}
            after = contents(tmp_path)
            assert after.keys() - {name} == plain.keys() | parts
            assert after.items() >= plain.items()
            if suffix != "graphml" and name in ("a!roads", "a;b", "zip:a", LATIN_1):
                assert gpu_roads.changes(target, network, max_shift=0).km["unchanged"] == pytest.approx(21.6, abs=0.01)
            for part in parts:
                os.unlink(part)
        os.rmdir(name)


@pytest.mark.parametrize("name", ODD_NAMES, ids=ascii)
def test_a_scene_of_any_name_is_read_with_its_sidecars(command, tmp_path, name):
    drawing.save(tmp_path / "made/scene.png", drawing.photo(GRID, 9), driver="PNG")
    for file in list((tmp_path / "made").iterdir()):
        file.rename(tmp_path / file.name.replace("scene", name))
    found = command("extract", "--method", "ridge", "--preview", f"./{name}.jpg", "--json", "--", f"{name}.png").json
    assert (found["junctions"], drawing.read_layer(tmp_path / "roads.gpkg")[2]) == (9, drawing.UTM)


@pytest.mark.parametrize("name", ["s3://bucket/roads.gpkg", "/vsimem/roads.gpkg", "/vsizip/a.zip/roads.shp"])
def test_an_output_is_a_local_file(command, mask, tmp_path, name):
    assert command("vectorize", mask, "-o", name).refused("no local folder")
    assert list(tmp_path.iterdir()) == [mask]


def test_no_form_of_an_input_is_replaced(command, mask, tmp_path):
    area, roads = [on_map(shapely.box(0, 0, 300, 300))], on_map(lines(*GRID))
    drawing.save_vectors(tmp_path / "a.gpkg", area, layer="zones", kind=["urban"])
    drawing.save_vectors(tmp_path / "map.gpkg", roads, layer="streets")
    drawing.save_vectors(tmp_path / "b.shp", area)
    scene = drawing.save(tmp_path / "in/scene.gpkg", drawing.photo(GRID), driver="GPKG")
    drawing.save(tmp_path / "grid.bil", drawing.photo(GRID), driver="EHdr")
    (tmp_path / "item.json").write_text(
        '{"stac_version": "1.0.0", "type": "Feature", "id": "a", "assets": {"visual": {"href": "mask.tif"}}}'
    )
    before = contents(tmp_path)
    for *arguments, output in (
        ("vectorize", mask, "--aoi", "a.gpkg:zones", "a.gpkg"),
        ("vectorize", mask, "--mask", "./in/../a.gpkg:zones", "a.gpkg"),
        ("vectorize", mask, "--aoi", "b.shp", "b.SHP"),
        ("extract", mask, "--context", "a.gpkg:zones", "a.gpkg"),
        ("extract", mask, "--seeds", "map.gpkg:streets", "map.gpkg"),
        ("extract", "GPKG:in/scene.gpkg:scene", "in/scene.gpkg"),
        ("extract", f"file://{scene}", "in/scene.gpkg"),
        ("extract", "in", "in/scene.gpkg"),
        ("extract", "item.json#a", "item.json"),
        ("extract", "grid.bil", "grid.shp"),  # the two would share grid.prj
        ("changes", "map.gpkg:streets", "map.gpkg", "--aoi", "a.gpkg:zones", "a.gpkg"),
        ("batch", "in", "--aoi", "a.gpkg:zones", "--merge", "a.gpkg", "out"),
        ("batch", "in", "--merge", "in/scene.gpkg", "out"),
    ):
        assert command(*arguments, "-o", output, "--overwrite").refused("is also an input")
    assert "is also an input" in command("batch", "in", "-o", "in", "--overwrite").err
    for result, target in (
        (gpu_roads.vectorize(mask, aoi="a.gpkg:zones"), "a.gpkg"),
        (gpu_roads.changes("map.gpkg", "map.gpkg:streets"), "map.gpkg"),
    ):
        with pytest.raises(gpu_roads.InputError, match="is also an input"):
            result.write(target, overwrite=True)
    assert contents(tmp_path) == before


def test_every_form_of_a_source_has_the_stamp_of_its_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.gpkg", "a.gpkg-wal", "a.shp", "a.dbf", "a.json", "a.nc"):
        (tmp_path / name).write_text("a")
    zipfile.ZipFile("a.zip", "w").close()
    for source, file in (
        ("a.gpkg:zones", "a.gpkg"),
        ("a.gpkg:zones", "a.gpkg-wal"),
        ("GPKG:a.gpkg:tiles", "a.gpkg"),
        ("a.shp", "a.dbf"),
        ("a.json#id", "a.json"),
        ('NETCDF:"a.nc":red', "a.nc"),
        *((form, "a.zip") for form in ("a.zip/b/c.tif", "/vsizip/a.zip/c.tif", f"zip://{tmp_path}/a.zip!c.tif")),
    ):
        before = stamps([source])
        with open(file, "a") as stream:
            stream.write("more")
        assert stamps([source]) != before, source
        assert Location.of(Location.of(source).text).files == Location.of(source).files


def test_a_replaced_geopackage_loses_the_old_ones_log(network, tmp_path):
    (tmp_path / "roads.gpkg-wal").write_text("the pages of another database")
    network.write(tmp_path / "roads.gpkg")
    assert [path.name for path in tmp_path.iterdir()] == ["roads.gpkg"]


@contextmanager
def other_run_writing(target):
    script = (
        "import sys; from gpu_roads.support.files import staged\n"
        "with staged(sys.argv[1]) as file: file.write_text('theirs'); print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", script, target], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        yield run


@pytest.mark.parametrize(
    ("target", "arguments"),
    [
        ("roads.gpkg", ("vectorize", "mask.tif", "--set", "block_m=200")),
        ("roads.osm", ("vectorize", "mask.tif", "-o", "roads.osm")),
        ("a.png", ("vectorize", "mask.tif", "--preview", "a.png")),
        ("work/gpu-roads-work.json", ("vectorize", "mask.tif", "--set", "block_m=200", "--work-dir", "work")),
        ("changes.gpkg", ("changes", "map.gpkg", "map.gpkg")),
    ],
)
def test_the_second_of_two_runs_says_so_and_the_first_ends_well(
    command, mask, tmp_path, monkeypatch, target, arguments
):
    monkeypatch.setattr(files, "_PATIENCE_S", 0)
    drawing.save_vectors(tmp_path / "map.gpkg", on_map(lines(*GRID)))
    with other_run_writing(tmp_path / target) as first:
        second = command(*arguments, "-q")
    assert (second.status, second.err.count("\n"), "another run is writing there" in second.err) == (1, 1, True)
    assert (first.returncode, (tmp_path / target).read_text(), list(tmp_path.rglob(".partial*"))) == (0, "theirs", [])


def test_only_a_dead_runs_files_are_removed(network, tmp_path):
    with other_run_writing(tmp_path / "a.fgb") as first, other_run_writing(tmp_path / "b.fgb") as second:
        files.remove_abandoned(tmp_path)
        assert len(list(tmp_path.rglob("staged.fgb"))) == 2
        for run in (first, second):
            run.kill()
    network.write(tmp_path / "a.fgb")
    assert len(list(tmp_path.rglob("staged.fgb"))) == 1
    files.remove_abandoned(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["a.fgb"]


def test_threads_take_turns_at_one_file(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_PATIENCE_S", 300)

    def count():
        for _ in range(25):
            with files.staged(tmp_path / "count") as file:
                file.write_text(str(int((tmp_path / "count").read_text()) + 1))

    (tmp_path / "count").write_text("0")
    threads = [threading.Thread(target=count) for _ in range(4)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert contents(tmp_path) == {"count": b"100"}


@pytest.mark.parametrize("calls_before", range(6))
def test_the_last_writer_may_leave_at_any_moment(tmp_path, monkeypatch, calls_before):
    def then_perhaps_leave(call):
        def wrapped(*arguments, **options):
            try:
                return call(*arguments, **options)
            finally:
                if next(calls) == calls_before:
                    files._unlock(claim, lock)

        return wrapped

    with files.claimed(tmp_path / "a") as claim:
        pass
    lock, calls = files._lock(claim, 0), itertools.count()
    monkeypatch.setattr(files, "_PATIENCE_S", 300)
    for module, name in ((os, "mkdir"), (os, "open"), (fcntl, "flock")):
        monkeypatch.setattr(module, name, then_perhaps_leave(getattr(module, name)))
    with files.staged(tmp_path / "a") as file:
        file.write_text("ours")
    assert contents(tmp_path) == {"a": b"ours"}


def test_a_file_system_without_locks_still_serves(network, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    with other_run_writing(tmp_path / "a.fgb") as first:
        monkeypatch.setattr(fcntl, "flock", unsupported)
        network.write(tmp_path / "a.fgb")
    assert (first.returncode, contents(tmp_path)) == (0, {"a.fgb": b"theirs"})


def test_a_pipe_is_refused_wherever_a_file_is_named(command, mask, tmp_path):
    for name in ("pipe.tif", "pipe.geojson", "pipe.json", "pipe.gpkg", "pipe.onnx"):
        os.mkfifo(tmp_path / name)
    shutil.copy(mask, "scene.tif")
    for arguments in (
        ("extract", "pipe.tif"),
        ("extract", "pipe.json"),
        ("extract", "pipe.tif", "scene.tif"),
        ("extract", mask, "--set", "model=pipe.onnx"),
        ("extract", mask, "-o", "pipe.gpkg", "--overwrite"),
        *(("extract", mask, option, "pipe.geojson") for option in ("--aoi", "--mask", "--seeds", "--context")),
        ("extract", mask, "--mask", "pipe.tif"),
        ("batch", mask, "-o", "out", "--aoi", "pipe.geojson"),
        ("evaluate", mask, "pipe.geojson"),
    ):
        assert command(*arguments).refused("pipe.", "is a pipe")
