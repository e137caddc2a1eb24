"""Options, configuration, outputs and messages."""

import json
import os
import pty
import subprocess
import sys

import geopandas
import networkx
import numpy as np
import pyogrio
import pytest
import shapely
from PIL import Image

import gpu_roads
from gpu_roads.engine.settings import SECTIONS, Settings, section_class
from tests import drawing
from tests.drawing import GRID, lines, on_map

COLUMNS = ["id", "from_node", "to_node", "length_m", "width_m", "confidence", "method"]
COLUMNS += ["highway", "speed_kph", "travel_time_s", "layer", "oneway", "roundabout", "component"]


@pytest.fixture
def mask(tmp_path):
    return drawing.save(tmp_path / "mask.tif", drawing.mask(GRID, 8, (400, 400)))


@pytest.fixture
def scene(tmp_path):
    return drawing.save(tmp_path / "scene.tif", drawing.photo(GRID, 9))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb", "shp", "SHP", "parquet"])
@pytest.mark.parametrize("is_empty", [False, True])
def test_each_format_reads_back(command, tmp_path, suffix, is_empty):
    mask = drawing.save(tmp_path / "mask.tif", drawing.mask(GRID, 8, (400, 400)) * (not is_empty))
    path = tmp_path / f"roads.{suffix}"
    assert command("vectorize", mask, "-o", path).status == 0
    roads = geopandas.read_parquet(path) if suffix == "parquet" else geopandas.read_file(path, layer=0)
    assert roads.crs.to_epsg() == (4326 if suffix == "geojson" else 32633)
    assert len(roads) == (0 if is_empty else 24)
    if not is_empty:
        short = {"travel_time_s": "travel_s"} if suffix.lower() == "shp" else {}
        assert list(roads.columns) == [*(short.get(name, name) for name in COLUMNS), "geometry"]
        assert drawing.shared(roads.to_crs(32633).geometry.to_numpy(), on_map(lines(*GRID)), 0.6) == 1
        assert gpu_roads.evaluate(path, gpu_roads.vectorize(mask)).apls == pytest.approx(1, abs=1e-4)
    assert any(b"format_version" in file.read_bytes() for file in tmp_path.glob("roads.*"))


def test_a_geopackage_has_nodes_and_can_repeat_its_run(command, scene, tmp_path):
    assert "km of road, 9 junctions" in command("extract", scene, "--method", "tum", "--set", "seed_weight=0.55").out
    roads, columns, _ = drawing.read_layer(tmp_path / "roads.gpkg")
    points, nodes, _ = drawing.read_layer(tmp_path / "roads.gpkg", "nodes")
    assert list(nodes) == ["id", "degree", "kind"]
    assert shapely.equals_exact(shapely.get_point(roads, 0), points[columns["from_node"]], 0).all()
    assert shapely.equals_exact(shapely.get_point(roads, -1), points[columns["to_node"]], 0).all()
    record = json.loads(pyogrio.read_info(tmp_path / "roads.gpkg", layer="roads")["dataset_metadata"]["gpu_roads"])
    assert (record["version"], record["configuration"][0]["tum"]["seed_weight"]) == (gpu_roads.__version__, 0.55)
    assert shapely.equals_exact(
        gpu_roads.extract(scene, config=record["configuration"][0]).geometries(), roads, 0
    ).all()


def test_one_can_route_on_graphml_and_networkx(mask, tmp_path):
    network = gpu_roads.vectorize(mask)
    network.write(tmp_path / "roads.typed.graphml")
    for graph in (network.to_networkx(), networkx.read_graphml(tmp_path / "roads.typed.graphml")):
        crossings = sorted((node["x"], node["y"], key) for key, node in graph.nodes(data=True) if node["kind"] == "X")
        far = max(
            networkx.single_source_dijkstra_path_length(graph, crossings[0][2], weight="length_m")[key]
            for *_, key in crossings
        )
        assert (graph.number_of_edges(), far > 360) == (24, True)
    assert list(network.to_geopandas().columns) == [*COLUMNS, "geometry"]
    assert len(network.to_geopandas(layer="nodes")) == 21


def test_the_preview_shows_the_roads_where_they_are(command, scene, tmp_path):
    command("extract", scene, "--method", "ridge", "--preview", "roads.png")
    picture = np.asarray(Image.open(tmp_path / "roads.png")).astype(int)
    is_yellow = picture[..., 0] - picture[..., 2] > 80
    assert is_yellow[138:143, 200:380].any(axis=0).all()
    assert not is_yellow[200:350, 200:380].any()


def test_outputs_and_inputs_are_kept(command, scene, mask, tmp_path):
    (tmp_path / "roads.gpkg").write_text("mine")
    assert command("vectorize", mask).refused("roads.gpkg", "--overwrite")
    assert (tmp_path / "roads.gpkg").read_text() == "mine"
    assert command("vectorize", mask, "--overwrite").status == 0
    aoi = drawing.save_vectors(tmp_path / "aoi.gpkg", [on_map(shapely.box(0, 0, 99, 99))])
    os.symlink(aoi, tmp_path / "link.gpkg")
    png = drawing.save(tmp_path / "scene.png", drawing.photo(GRID), driver="PNG")
    for arguments in (
        ("extract", scene, "--aoi", aoi, "-o", "link.gpkg", "--overwrite"),
        ("extract", png, "--preview", png, "--overwrite"),
        ("vectorize", mask, "--debug-dir", tmp_path, "--overwrite"),
        ("changes", "roads.gpkg", "roads.gpkg:roads", "-o", "roads.gpkg", "--overwrite"),
    ):
        assert command(*arguments).refused("is also an input")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--metod", "tum"), "--method"),
        (("--method", "spectrl"), "did you mean spectral"),
        (("--workers", "many"), "--workers"),
        (("--workers", "0"), "workers"),
        (("--tile-size", "99999999"), "16384"),
        (("--gsd", "nan"), "gsd"),
        (("--device", "tpu"), "'cuda'"),
        (("--set", "clusters"), "KEY=VALUE"),
        (("--set", "clustrs=5"), "did you mean clusters"),
        (("--set", "spectral.clustrs=5"), "did you mean clusters"),
        (("--set", "spectrl.clusters=5"), "did you mean spectral"),
        (("--set", "spectral=5"), "is a section"),
        (("--set", "spectral.clusters=1000"), "32"),
        (("--method", "spectral", "--set", "box_m=900"), "limit"),
        (("--method", "tum", "--set", "fuzzy_gap_m=9,1"), "ascending"),
        (("--method", "tum", "--set", "channels=nir"), "lacks the bands"),
        (("--config", "zang"), "did you mean zhang"),
        (("-o", "roads.dxf"), ".gpkg"),
        (("-o", "scene.tif/roads.gpkg"), "not a folder"),
        (("--preview", "roads.gif"), ".png"),
        (("--scheduler", "nonsense://x"), "scheduler"),
    ],
)
def test_wrong_usage_gets_one_line(command, scene, tmp_path, arguments, words):
    assert command("extract", scene, *arguments).refused(words)
    assert list(tmp_path.iterdir()) == [scene]


def test_every_number_has_a_stated_limit():
    for name in SECTIONS:
        for key, field in section_class(name).model_json_schema()["properties"].items():
            for kind in field.get("anyOf", [field]):
                assert kind.get("type") not in ("number", "integer") or "maximum" in kind, f"{name}.{key}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_text_files_read_the_same_however_they_were_saved(tmp_path, encoding, newline):
    def saved(name, text):
        (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
        return tmp_path / name

    config = saved(
        "run.toml",
        '\n# café\nMethod = "Spectral"\ntile-size = 512\naoi = "a.gpkg"\n\n[spectral]\nlocalisation = "MEDOIDS"\n',
    )
    settings = Settings.of(config, {"clusters": "5"}, {"tile_size": 256})
    assert (settings.options.method, settings.options.tile_size, settings.options.aoi) == (
        "spectral",
        256,
        str(tmp_path / "a.gpkg"),
    )
    assert settings.stated_sections() == {"spectral": {"localisation": "medoids", "clusters": 5}}
    feature = {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[0, 0], [0.01, 0]]}}
    text = "\n" + json.dumps({"type": "FeatureCollection", "features": [feature]}, indent=1) + "\n\n"
    assert gpu_roads.evaluate(saved("a.geojson", text), saved("b.json", text)).reference_km == pytest.approx(
        1.113, abs=0.001
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"method = spectral", "line 1"),
        (b"version = 2", "upgrade"),
        (bytes(range(256)), "UTF-8"),
        (b"metod = 1", "did you mean method"),
    ],
)
def test_a_bad_configuration_is_named(command, scene, tmp_path, content, words):
    (tmp_path / "run.toml").write_bytes(content)
    assert command("extract", scene, "--config", "run.toml").refused("run.toml", words)


def test_auto_says_which_method_it_took(command, scene):
    assert "method learned" in command("extract", scene).err
    assert "method learned" in command("extract", scene, "--gsd", 4, "--overwrite").err
    assert "method intermap" in command("extract", scene, "--sensor", "sar", "--overwrite").err
    assert command("extract", scene, "--overwrite", "--quiet") == (0, "", "")


def test_the_demo_says_that_it_is_generated_and_runs_twice(command, tmp_path):
    for _ in range(2):
        assert "generated" in command("demo").out
    assert gpu_roads.evaluate(tmp_path / "demo/roads.gpkg", tmp_path / "demo/true_roads.gpkg").quality > 0.93
    drawing.save(tmp_path / "mine/town.tif", drawing.photo(GRID))
    assert command("demo", "-o", "mine").refused("town.tif")


def test_importing_and_help_load_nothing_heavy():
    script = (
        "import sys, gpu_roads.cli; gpu_roads.cli.run(['--help']);"
        "print({'numpy', 'dask', 'cupy', 'rasterio', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("set()\n")


def test_a_terminal_gets_a_bar_and_a_log_gets_lines():
    script = (
        "from gpu_roads.cli import console; console._BAR_AFTER_S = console._LINE_EVERY_S = -1\n"
        "with console.reporting(False) as progress: progress(3, 8)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr == b"3 of 8 tiles\n"
    screen, terminal = pty.openpty()
    subprocess.run([sys.executable, "-c", script], stderr=terminal, check=True, env=os.environ | {"TERM": "xterm"})
    assert b"3/8" in os.read(screen, 65536)


def test_a_real_cluster_gives_the_local_result(command, scene, tmp_path):
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        options = ("--method", "spectral", "--tile-size", 64, "--scheduler", cluster.scheduler_address)
        assert command("extract", scene.name, *options, "--debug-dir", "stages").status == 0
        assert command("extract", scene, *options, "--device", "cuda", "--overwrite").refused(
            "--device cuda: on tcp://127.0.0.1"
        )
    local = gpu_roads.extract(scene, method="spectral")
    assert shapely.equals_exact(drawing.read_layer(tmp_path / "roads.gpkg")[0], local.geometries(), 0).all()


def test_bench_writes_a_table_json_and_a_plot(command, tmp_path):
    results = command("bench", "--size", 512, "--repeats", 1, "--method", "ridge", "--workers", 2, "--json").json
    ridge = results["methods"]["ridge"]
    assert json.loads((tmp_path / "bench-results/bench.json").read_text()) == results
    assert ridge["km2_per_h"] == pytest.approx(3600 * ridge["mpx_per_s"], rel=0.01)
    assert (list(ridge["workers"]), ridge["peak_mib"] > 20, "kernel:line_points" in ridge["profile"]) == (
        ["1", "2"],
        True,
        True,
    )
    assert "speed-up, 2 workers" in (tmp_path / "bench-results/bench.txt").read_text()
    assert Image.open(tmp_path / "bench-results/bench.png").width == 1000


def test_a_geoparquet_has_boxes_by_which_readers_skip_roads(command, mask, tmp_path, monkeypatch):
    import pyarrow.parquet

    monkeypatch.setattr("gpu_roads.output.formats._ROADS_AT_ONCE", 3)
    assert command("vectorize", mask, "-o", "roads.parquet", "--set", "block_m=130").status == 0
    roads, window = geopandas.read_parquet("roads.parquet"), on_map(shapely.box(0, 0, 100, 100))
    near = geopandas.read_parquet("roads.parquet", bbox=window.bounds)
    assert (len(near), list(near.id)) == (4, list(roads[roads.intersects(window)].id))
    geo = json.loads(pyarrow.parquet.read_metadata("roads.parquet").metadata[b"geo"])
    assert geo["columns"]["geometry"]["bbox"] == list(roads.total_bounds)
    assert "old_bbox" not in gpu_roads.changes("roads.parquet", "roads.parquet").columns
