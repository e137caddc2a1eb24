"""A network that is formed in blocks is the one that is formed whole."""

from collections import Counter

import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from gpu_roads.engine.execution import flow
from gpu_roads.output import formats
from tests import drawing
from tests.conftest import METHODS
from tests.drawing import GRID, NORTH_UP, lines, on_map

SMALL = {"block_m": 200}


def is_sound(network):
    """Roads end on their nodes, degrees count the roads, and lengths are those of the lines."""
    ends = np.concatenate([network.from_node, network.to_node])
    places = np.concatenate([network.offsets[:-1], network.offsets[1:] - 1])
    assert np.array_equal(network.xy[places], network.node_xy[ends])
    assert np.array_equal(np.bincount(ends, minlength=len(network.node_xy)), network.node_degree)
    assert network.length_m == pytest.approx(shapely.length(network.geometries()), rel=2e-3, abs=0.02)
    return True


def is_the_same(blocked, whole):
    assert is_sound(blocked)
    assert (len(blocked), Counter(blocked.node_kind)) == (len(whole), Counter(whole.node_kind))
    assert drawing.shared(blocked, whole, 1.5) > 0.999  # each is simplified from vertices of its own
    assert np.sort(blocked.length_m) == pytest.approx(np.sort(whole.length_m), abs=1.0)
    return True


def figures_at(x, y):
    return {
        "ring": [shapely.Point(x, y).buffer(60).exterior],
        "ring through": [shapely.Point(x + 42, y + 42).buffer(60).exterior],
        "crossing": [drawing.through((x, y), 0), drawing.through((x, y), 90)],
        "slanted crossing": [drawing.through((x, y), 30), drawing.through((x, y), 135)],
        "fork": [drawing.through((x, y), 0), drawing.through((x, y), 60, both_ways=False)],
        "gap": [[(0, y - 0.2 * x), (x - 12, y - 2.4)], [(x + 12, y + 2.4), (x + 400, y + 80)]],
        "weave": [[(x + 3 * np.sin(along / 25), along) for along in range(0, 410, 10)]],
    }


@pytest.mark.parametrize("figure", figures_at(0, 0))
@given(st.floats(-3, 3), st.floats(-3, 3))
def test_a_figure_on_a_corner_comes_out_as_in_the_middle(figure, x, y):
    mask = drawing.mask(figures_at(200 + x, 200 + y)[figure], 7, (400, 400))
    blocked, whole = (gpu_roads.vectorize(mask, gsd=1, set={"gap_m": 30} | blocks) for blocks in (SMALL, {}))
    assert is_the_same(blocked, whole)
    assert drawing.parts(blocked) == 1


@pytest.mark.parametrize("method", METHODS)
def test_blocks_change_next_to_nothing_and_neither_do_workers_or_tiles(town_file, method):
    def extract(blocks, **options):
        return gpu_roads.extract(town_file, method=method, set=blocks, **options)

    whole, blocked, other = extract({}), extract({"block_m": 256}), extract({"block_m": 256}, workers=1, tile_size=300)
    assert is_sound(blocked)
    assert drawing.shared(blocked, whole, 2.0) > 0.99
    assert gpu_roads.evaluate(blocked, whole).apls > 0.97
    assert (len(other), drawing.shared(blocked, other, 0.01)) == (len(blocked), 1)


def test_a_mosaic_of_several_graphs_is_the_same(monkeypatch):
    mask, sizes = drawing.mask(GRID, 8, (400, 400)).repeat(2, 0).repeat(2, 1), []
    one = gpu_roads.vectorize(mask, gsd=1, set={"block_m": 128}, tile_size=100)
    real = flow.Flow.graph_of
    monkeypatch.setattr(flow, "_SECTION", 2)
    monkeypatch.setattr(flow.Flow, "graph_of", lambda self, own, form: sizes.append(len(own)) or real(self, own, form))
    assert is_the_same(gpu_roads.vectorize(mask, gsd=1, set={"block_m": 128}, tile_size=100), one)
    assert sizes == [4] * 9


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb", "shp", "parquet"])
def test_a_file_that_is_written_in_parts_holds_the_whole_network(command, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(formats, "_ROADS_AT_ONCE", 3)
    mask, path = drawing.save(tmp_path / "mask.tif", drawing.mask(GRID, 8, (400, 400))), tmp_path / f"roads.{suffix}"
    assert command("vectorize", mask, "-o", path, "--set", "block_m=128", "--json").json["junctions"] == 9
    network = gpu_roads.vectorize(mask, set={"block_m": 128})
    roads = geopandas.read_parquet(path) if suffix == "parquet" else geopandas.read_file(path, layer=0)
    roads = roads.sort_values("id").to_crs(drawing.UTM)
    assert (roads["id"].tolist(), roads["from_node"].tolist()) == (list(range(24)), network.from_node.tolist())
    assert shapely.equals_exact(roads.geometry.to_numpy(), network.geometries(), 1e-3).all()
    assert any(b"format_version" in file.read_bytes() for file in tmp_path.glob("roads.*"))
    if suffix == "gpkg":
        points, columns, _ = drawing.read_layer(path, "nodes")
        assert (columns["id"].tolist(), shapely.get_coordinates(points).tolist()) == (
            list(range(21)),
            network.node_xy.tolist(),
        )


def test_scenes_are_fused_in_blocks(tmp_path):
    image = drawing.photo(GRID, 9)
    scenes = [
        drawing.save(tmp_path / "east.tif", image[..., 150:], transform=NORTH_UP @ drawing.Affine.translation(150, 0)),
        drawing.save(tmp_path / "west.tif", image[..., :260]),
    ]
    blocked, whole = (gpu_roads.extract(scenes, method="ridge", set=blocks) for blocks in ({"block_m": 128}, {}))
    assert is_the_same(blocked, whole)
    assert drawing.quality(blocked, on_map(lines(*GRID))) > 0.97
