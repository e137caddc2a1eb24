"""Archives: finding scenes, resuming, and surviving what goes wrong."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import shapely
from distributed import Client, LocalCluster
from rasterio import Affine

import gpu_roads
from gpu_roads.archive.finding import find_scenes
from gpu_roads.engine.execution.node import LOCAL_CLUSTER_SETTINGS
from tests import drawing
from tests.drawing import GRID, NORTH_UP, lines, on_map
from tests.processes import COMMAND, gpu_roads_process


def make_scenes(folder, count):
    image = drawing.photo(GRID, 9)
    return [
        drawing.save(
            folder / f"s{n}.tif", np.roll(image, 3 * n, axis=2), transform=NORTH_UP @ Affine.translation(500 * n, 0)
        )
        for n in range(count)
    ]


def results(folder):
    return {path.name: shapely.to_wkb(drawing.read_layer(path)[0]).tolist() for path in folder.glob("*.gpkg")}


def record(folder, name):
    return json.loads((folder / "manifest" / f"{name}.json").read_text())


@pytest.fixture(scope="module")
def cluster():
    import dask

    with (
        dask.config.set(LOCAL_CLUSTER_SETTINGS),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50
        ) as running,
    ):
        yield running


@pytest.fixture
def batch(cluster, tmp_path):
    def run(inputs=tmp_path / "in", **options):
        return gpu_roads.batch(
            inputs, tmp_path / "out", **{"method": "ridge", "scheduler": cluster.scheduler_address} | options
        )

    return run


def test_folders_globs_lists_and_stac_name_the_same_scenes(tmp_path):
    scenes = make_scenes(tmp_path / "in/deep", 2)
    for sidecar in (
        "s0.tif.aux.xml",
        "s0.tif.ovr",
        "s0.tif.msk",
        "s0.tfw",
        "s0.jpg",
        "s1_thumb.png",
        "s1_udm2.tif",
        "._s0.tif",
        "notes.pdf",
    ):
        (tmp_path / "in/deep" / sidecar).touch()
    (tmp_path / "list.txt").write_bytes(
        '# mine\r\n\r\n"in/deep/s0.tif"\r\n in/deep/s1.tif \r\nin/deep/s0.tif\r\n'.encode("utf-16")
    )
    for n in (0, 1):
        assets = {"thumbnail": {"href": "in/deep/s0.jpg"}, "image": {"href": f"./in/deep/s{n}.tif", "roles": ["data"]}}
        (tmp_path / f"item{n}.json").write_text(
            json.dumps({"stac_version": "1.0.0", "type": "Feature", "id": f"s{n}", "assets": assets})
        )
    links = [
        {"rel": "item", "href": "item0.json"},
        {"rel": "item", "href": "item1.json"},
        {"rel": "child", "href": "catalog.json"},
    ]
    (tmp_path / "catalog.json").write_text(json.dumps({"stac_version": "1.0.0", "type": "Catalog", "links": links}))
    expanded = sorted((tmp_path / "in/deep").iterdir())
    for inputs in (
        [tmp_path / "in"],
        [tmp_path / "in/**/*"],
        [tmp_path / "list.txt"],
        [tmp_path / "catalog.json"],
        expanded,
    ):
        assert [(one.identity, one.stem) for one in find_scenes(inputs, [])[0]] == [
            (str(scene), scene.stem) for scene in scenes
        ]


def test_a_second_run_does_only_what_changed(batch, tmp_path):
    scenes, out = make_scenes(tmp_path / "in", 3), tmp_path / "out"
    assert (batch(dry_run=True).pending, out.exists()) == (["s0", "s1", "s2"], False)
    assert batch().done == ["s0", "s1", "s2"]
    assert results(out)["s1.gpkg"] == shapely.to_wkb(gpu_roads.extract(scenes[1], method="ridge").geometries()).tolist()
    assert {"version", "state", "configuration", "time", "seconds", "error"} <= set(record(out, "s0"))
    assert batch(tile_size=128).skipped == ["s0", "s1", "s2"]
    drawing.save(scenes[0], drawing.photo(GRID[:1], 9))
    (out / "s1.gpkg").unlink()
    (out / "manifest/s2.json").write_text("{torn")
    assert batch().done == ["s0", "s1", "s2"]
    assert len(results(out)["s0.gpkg"]) == 1
    assert len(batch(set={"contrast_high": 30}).done) == 3
    assert batch(set={"ridge.contrast_high": "30.0"}).done == []
    (out / "manifest/s2.json").write_text(json.dumps(record(out, "s2") | {"version": 2}))
    with pytest.raises(gpu_roads.InputError, match="upgrade"):
        batch()


def test_a_changed_model_redoes_the_scenes(batch, tmp_path):
    import onnx

    from gpu_roads.methods.learned.models.loading import SHIPPED

    make_scenes(tmp_path / "in", 1)
    model = onnx.load(SHIPPED)
    for model.doc_string, done in (("one", ["s0"]), ("one", []), ("two", ["s0"])):
        onnx.save(model, tmp_path / "mine.onnx")
        assert batch(method="learned", model=tmp_path / "mine.onnx").done == done


def test_scenes_of_one_name_do_not_collide_and_keep_their_names(batch, tmp_path):
    make_scenes(tmp_path / "in/a", 1)
    batch()
    make_scenes(tmp_path / "in/b", 1)
    make_scenes(tmp_path / "in/c", 1)
    summary = batch()
    assert (summary.skipped, len(set(summary.done)), len(results(tmp_path / "out"))) == (["s0"], 2, 3)
    assert batch(tmp_path / "in/b").done == []


def test_a_bad_scene_fails_alone_and_a_strangers_file_is_kept(command, cluster, tmp_path):
    make_scenes(tmp_path / "in", 2)
    (tmp_path / "in/bad.tif").write_text("no")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/s1.gpkg").write_text("mine")
    result = command(
        "batch",
        "in",
        "-o",
        "out",
        "--method",
        "ridge",
        "--scheduler",
        cluster.scheduler_address,
        "--preview",
        "in/pictures",
        "--debug-dir",
        "stages",
    )
    assert result.status == 1
    assert "1 done, 0 skipped, 2 failed" in result.out
    assert "bad.tif: cannot be read" in result.err
    assert "s0: 2." in result.err
    assert ((tmp_path / "out/s1.gpkg").read_text(), record(tmp_path / "out", "bad")["state"]) == ("mine", "failed")
    assert (tmp_path / "in/pictures/s0.png").exists()
    assert (tmp_path / "stages/s0/lines.tif").exists()
    assert command("batch", "nowhere", "-o", "out").refused("nowhere")
    assert command("batch", "in", "-o", "out", "--shard", "3/2").refused("--shard")


@pytest.mark.parametrize("first", [0, 1])
def test_shards_share_a_folder_and_the_last_merges_without_duplicates(batch, tmp_path, first):
    image = drawing.photo(GRID, 9)
    for name, (left, right) in {"a": (0, 170), "b": (40, 280), "c": (280, 400)}.items():
        drawing.save(
            tmp_path / f"in/{name}.tif", image[..., left:right], transform=NORTH_UP @ Affine.translation(left, 0)
        )
    summaries = [batch(shard=f"{first + n}/2", merge=tmp_path / "all.gpkg") for n in (0, 1)]
    assert sorted(summaries[0].done + summaries[1].done) == ["a", "b", "c"]
    assert [bool(summary.merged) for summary in summaries] == [False, True]
    merged, nodes = (drawing.read_layer(tmp_path / "all.gpkg", layer) for layer in ("roads", "nodes"))
    assert shapely.length(merged[0]).sum() == pytest.approx(2400, rel=0.02)
    assert drawing.quality(merged[0], on_map(lines(*GRID))) > 0.97
    assert sorted(nodes[1]["kind"]) == ["X"] * 9 + ["end"] * 12
    assert batch(merge=tmp_path / "all.gpkg").merged


def test_one_large_scene_fills_every_worker_and_deaths_are_survived(batch, cluster, tmp_path):
    from distributed import WorkerPlugin

    class Saboteur(WorkerPlugin):
        """Kills a worker at the first tile that anyone reads of `large`, and at every tile of `poison`."""

        def setup(self, worker):
            from gpu_roads.engine import tasks

            self.real = real = tasks._detect

            def detect(method, *arguments):
                name = os.path.basename(method.scene.name)
                if name == "poison.tif" or (name == "large.tif" and not (tmp_path / "died").exists()):
                    (tmp_path / "died").touch()
                    os._exit(1)
                (tmp_path / f"{name}-{os.getpid()}").touch()
                time.sleep(0.05)
                return real(method, *arguments)

            tasks._detect = detect

        def teardown(self, worker):
            from gpu_roads.engine import tasks

            tasks._detect = self.real

    import cloudpickle

    import tests.archive.test_batch

    cloudpickle.register_pickle_by_value(tests.archive.test_batch)
    large = drawing.save(tmp_path / "in/large.tif", np.tile(drawing.photo(GRID, 9), (1, 4, 4)))
    with Client(cluster, set_as_default=False) as client:
        client.register_plugin(Saboteur(), name="saboteur")
        try:
            assert batch(tile_size=96).done == ["large"]
            assert len(list(tmp_path.glob("large.tif-*"))) == 2
            make_scenes(tmp_path / "in", 2)
            drawing.save(tmp_path / "in/poison.tif", drawing.photo(GRID, 9))
            summary = batch()
        finally:
            client.unregister_worker_plugin("saboteur")
            client.wait_for_workers(2, timeout=120)
    assert (summary.done, list(summary.failed)) == (["s0", "s1"], ["poison"])
    assert "killed each worker" in summary.failed["poison"]
    assert (
        results(tmp_path / "out")["large.gpkg"]
        == shapely.to_wkb(gpu_roads.extract(large, method="ridge").geometries()).tolist()
    )


def test_kills_and_a_full_disk_leave_no_partial_file_and_the_run_resumes(tmp_path):
    scenes, out = make_scenes(tmp_path / "in", 24), tmp_path / "out"
    wanted = {
        f"{scene.stem}.gpkg": shapely.to_wkb(gpu_roads.extract(scene, method="ridge").geometries()).tolist()
        for scene in scenes
    }
    arguments = ["batch", "in", "-o", "out", "--method", "ridge", "--workers", "1"]

    # Writes past this size fail, as they do on a full disk.
    full = gpu_roads_process(
        *arguments,
        "--shard",
        "0/12",
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)),
    )
    assert (full.returncode, "could not be written" in full.stderr, results(out)) == (1, True, {})

    for number, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)):
        before = len(list(out.glob("*.gpkg")))
        default = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
        process = subprocess.Popen(
            [*COMMAND, *arguments],
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=default,
        )
        while len(list(out.glob("*.gpkg"))) == before or not list(out.glob(".partial-*")):
            assert process.poll() is None
            time.sleep(0.001)
        (os.kill if number == signal.SIGTERM else os.killpg)(process.pid, number)
        errors = process.communicate(timeout=60)[1]
        assert (process.returncode, "Traceback" in errors) == (status, False), errors
        assert results(out).items() <= wanted.items()

    assert gpu_roads_process(*arguments, cwd=tmp_path).returncode == 0
    assert results(out) == wanted
    assert not list(out.rglob(".partial-*"))


def test_many_scenes_merge_in_blocks_as_they_do_whole(batch, tmp_path):
    image = drawing.photo(GRID, 9)
    for name, (left, right) in {"a": (0, 170), "b": (40, 280), "c": (280, 400)}.items():
        place = NORTH_UP @ Affine.translation(left, 0)
        drawing.save(tmp_path / f"in/{name}.tif", image[..., left:right], transform=place)
    drawing.save(tmp_path / "in/empty.tif", drawing.photo([]))
    assert batch(merge=tmp_path / "all.gpkg", set={"block_m": 128}).merged
    merged, nodes = (drawing.read_layer(tmp_path / "all.gpkg", layer) for layer in ("roads", "nodes"))
    assert drawing.quality(merged[0], on_map(lines(*GRID))) > 0.97
    assert sorted(nodes[1]["kind"]) == ["X"] * 9 + ["end"] * 12


def test_a_cluster_that_loses_all_its_workers_ends_the_run(tmp_path, monkeypatch):
    from gpu_roads.engine.execution import workers

    monkeypatch.setattr(workers, "PATIENCE_S", 0.5)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty,
        Client(empty, set_as_default=False) as client,
        pytest.raises(gpu_roads.RunError, match="no worker"),
    ):
        workers.Cluster(client, "cpu").call(int)


def test_a_script_needs_no_main_guard(tmp_path):
    make_scenes(tmp_path / "in", 1)
    script = "import gpu_roads\nprint('once')\nprint(gpu_roads.batch('in', 'out', method='ridge', workers=1).done)"
    (tmp_path / "script.py").write_text(script)
    assert subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True) == "once\n['s0']\n"


def test_urls_that_differ_only_in_their_query_are_different_scenes(batch, server, tmp_path):
    make_scenes(server.folder, 4)
    server.route = lambda request: f"s{request.query.get('id', request.query.get('token'))}.tif"

    def done(*queries):
        return batch([f"{server.url}/scene.tif?{query}" for query in queries]).done

    assert len(done("id=0&sig=a")) == len(done("id=1&sig=a")) == 1
    assert done("id=0&sig=b", "sig=b&id=1") == []
    assert len(done("token=2", "token=3", "token=3")) == 2
    assert len({tuple(roads) for roads in results(tmp_path / "out").values()}) == 4


def test_an_edit_to_a_layer_of_the_aoi_redoes_the_scenes(batch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # which is not the workers' folder
    make_scenes(tmp_path / "in", 1)
    for side in (400, 150):
        drawing.save_vectors(tmp_path / "a.gpkg", [on_map(shapely.box(0, 0, side, side))], layer="zones")
        assert [batch(aoi="a.gpkg:zones").done for _ in range(2)] == [["s0"], []]


def test_odd_files_give_one_line_each_and_nothing_else(tmp_path):
    whole, small = make_scenes(tmp_path / "in", 2)
    (tmp_path / "in/cut.tif").write_bytes(whole.read_bytes()[:200_000])
    whole.rename(tmp_path / "in" / os.fsdecode(b"caf\xe9.tif"))
    (tmp_path / "in" / os.fsdecode(b"\xe9chec.tif")).write_text("no")
    small.unlink()
    for name in ("in/pipe.tif", "in/pipe", "named.tif"):
        os.mkfifo(tmp_path / name)
    arguments = ("batch", "in", "named.tif", "-o", "out", "--method", "ridge", "--workers", 2, "--merge", "all.geojson")
    dry = gpu_roads_process(*arguments, "--dry-run", cwd=tmp_path)
    assert (dry.returncode, dry.stderr.count("it is a pipe or a device")) == (0, 2)
    run = gpu_roads_process(*arguments, "-q", "--json", cwd=tmp_path)
    assert [line.split(": ")[:2] for line in run.stderr.splitlines()] == [
        ["failed", name] for name in ("cut", "named", "\\udce9chec")
    ]
    assert (run.stderr.count("cannot be read as a raster"), run.stderr.count("is a pipe")) == (2, 1)
    assert (json.loads(run.stdout)["done"], len(drawing.read_layer(tmp_path / "all.geojson")[0])) == (["caf\udce9"], 24)
    # A scene that is spread over the workers fails as quietly.
    large = drawing.save(tmp_path / "large.tif", np.tile(drawing.photo(GRID, 9), (1, 7, 7)), tiled=True)
    large.write_bytes(large.read_bytes()[:-100_000])
    run = gpu_roads_process("batch", large, "-o", "out", "--method", "ridge", "--workers", 2, "-q", cwd=tmp_path)
    assert (run.returncode, run.stderr.count("\n"), "cannot be read" in run.stderr) == (1, 1, True), run.stderr


def test_a_second_run_of_a_batch_says_that_the_first_is_at_work(batch, tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_roads.support.files._PATIENCE_S", 0)
    make_scenes(tmp_path / "in", 2)
    errors = []

    def meanwhile(done, _):
        if done == 1:
            with ThreadPoolExecutor() as pool:
                errors.append(pool.submit(batch).exception())

    assert batch(progress=meanwhile).done == ["s0", "s1"]
    assert "out: another run is writing there" in str(errors[0])


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_scenes_far_apart_merge_each_in_its_place(batch, tmp_path, suffix):
    image = drawing.photo(GRID, 9)
    places = {
        "chile": (32719, 500_000),
        "queensland": (32756, 500_000),
        "fiji": (32760, 819_200),
        "japan": (32654, 5e5),
    }
    for name, (code, east) in places.items():
        drawing.save(
            tmp_path / f"in/{name}.tif", image, crs=f"EPSG:{code}", transform=Affine(1, 0, east, 0, -1, 8_120_000)
        )
    assert batch(merge=tmp_path / f"all.{suffix}").merged
    roads, columns, _ = drawing.read_layer(tmp_path / f"all.{suffix}")
    longitudes = shapely.get_coordinates(roads)[:, 0]
    assert set(longitudes.round()) == {-69, 153, 180, 141}
    assert longitudes.max() > 180  # Fiji's scene lies across the antimeridian
    for name in places:
        own = drawing.read_layer(tmp_path / f"out/{name}.gpkg")[1]
        assert (columns["length_m"].sum(), len(roads)) == pytest.approx((4 * own["length_m"].sum(), 4 * 24), rel=0.002)
        assert set(columns["highway"]) == set(own["highway"])
