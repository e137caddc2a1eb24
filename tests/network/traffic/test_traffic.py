"""Overpasses, classes and travel times, on drawn networks."""

from functools import cache

import networkx
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_roads
from gpu_roads.methods.base import Tile
from gpu_roads.methods.tracing.orientation import orientation_at
from gpu_roads.network.forming.pipeline import NetworkParams
from gpu_roads.network.graph import ORIENTATION
from gpu_roads.network.roads import Placement
from gpu_roads.network.traffic.overpasses import as_orientation, crossings_without_node
from gpu_roads.network.traffic.rules import for_routing
from gpu_roads.scene.grid import Box, Patch
from tests import drawing
from tests.drawing import INTERCHANGE, NORTH_UP, UTM, lines, on_map
from tests.network.blocks.test_blocks import is_sound

SHAPE = (600, 1600)
ROUTING = NetworkParams(), Placement(np.asarray, None, False, "drawn", {})


@cache
def interchange_mask():
    return drawing.mask(INTERCHANGE, 7, SHAPE)


def interchange(**values):
    return gpu_roads.vectorize(interchange_mask(), transform=NORTH_UP, crs=UTM, set=values)


def overpasses(roads):
    found = crossings_without_node(drawing.graph_of(roads.geometries() if hasattr(roads, "xy") else roads)).xy
    return sorted(np.column_stack(~NORTH_UP @ tuple(found.T)).round(-1).tolist())


def road_at(network, x, y):
    return shapely.distance(network.geometries(), shapely.Point(NORTH_UP @ (x, y))).argmin()


def node_at(network, x, y):
    return int(np.hypot(*(network.node_xy - NORTH_UP @ (x, y)).T).argmin())


def test_a_road_across_a_motorway_is_reached_by_the_ramp():
    network = interchange()
    assert is_sound(network)
    assert overpasses(network) == [[800, 290], [800, 310]]
    assert (network.layer == 1).sum() == 2
    path = networkx.shortest_path(
        network.to_networkx(), node_at(network, 0, 290), node_at(network, 800, 600), "travel_time_s"
    )
    assert node_at(network, 800, 200) in path


def test_without_overpasses_the_network_is_planar():
    network = interchange(overpasses=False)
    assert (overpasses(network), network.layer.max(), (network.node_kind == "X").sum()) == ([], 0, 4)


def test_classes_follow_the_shape_and_give_times():
    network = interchange(speeds_kph={"motorway": 120})
    classes = [network.highway[road_at(network, *place)] for place in ((100, 290), (700, 310), (1500, 310), (600, 235))]
    assert classes == ["motorway", "motorway", "motorway", "motorway_link"]
    assert len({network.highway[road_at(network, 800, y)] for y in (100, 250, 500)} - {"motorway"}) == 1
    is_motorway = network.highway == "motorway"
    assert network.travel_time_s[is_motorway] == pytest.approx(network.length_m[is_motorway] * 0.03, abs=0.01)


def test_an_unknown_class_or_a_speed_of_nought_is_refused():
    for table in ({"autobahn": 130}, {"motorway": 0}):
        with pytest.raises(gpu_roads.InputError, match="speeds_kph"):
            interchange(speeds_kph=table)


@settings(max_examples=12)
@given(st.floats(70, 400), st.floats(0, 30), st.floats(0, 90))
def test_grids_and_boulevards_get_no_overpass(spacing, median, degrees):
    ys = np.arange(0, 2000, spacing)
    xs = [-300, -150, *([-median / 2, median / 2] if median > 10 else [0]), 150, 300]
    town = [[(x, y) for x in (-350, *xs, 350)] for y in ys] + [[(x, y) for y in (-50, *ys, 2050)] for x in xs]
    turned = np.array([shapely.affinity.rotate(line, degrees, (0, 0)) for line in lines(*town)])
    graph = for_routing(drawing.graph_of(turned), shapely.box(-3e3, -3e3, 3e3, 3e3), *ROUTING)
    assert not graph.attributes["layer"].any()


@pytest.mark.parametrize("block_m", [300, 400, 500])
def test_an_overpass_on_a_seam_or_a_corner_is_the_same(block_m):
    blocked, whole = interchange(block_m=block_m), interchange()
    assert is_sound(blocked)
    assert overpasses(blocked) == overpasses(whole)
    assert sorted(zip(blocked.highway, blocked.layer, strict=True)) == sorted(
        zip(whole.highway, whole.layer, strict=True)
    )


@pytest.mark.parametrize("degrees", [0, 30, 90, 135])
def test_the_grain_runs_along_a_bridge_and_no_way_at_a_crossing(cpu, degrees):
    upper, lower = (drawing.cover([drawing.through((30, 30), degrees + turn)], 8, (60, 60)) for turn in (0, 90))
    parapets = drawing.cover([drawing.through((30, 30), degrees)], 12, (60, 60))
    level, bridged = 60 + 100 * np.maximum(upper, lower), (60 + 100 * lower) * (1 - parapets) + 180 * upper
    patches = (
        Patch(np.float32(image[None]), np.ones((60, 60), np.uint8), Box(0, 0, 60, 60)) for image in (level, bridged)
    )
    at_level, on_bridge = (orientation_at(Tile.of(cpu, patch), np.array([[30.0, 30.0]]), 1.0)[0] for patch in patches)
    assert abs(at_level) < 0.15
    assert on_bridge == pytest.approx(np.exp(2j * np.radians(degrees)), abs=0.3)


@pytest.mark.parametrize("upper", [(1.0, 0.0), (0.0, 1.0)])
def test_the_image_says_which_road_is_on_top(upper):
    graph = drawing.graph_of(shapely.get_parts(shapely.union_all(lines(*INTERCHANGE))))
    graph = graph.with_marks(**{ORIENTATION: 0.8 * as_orientation(np.array(upper)) * (abs(graph.xy[:, 1] - 300) < 20)})
    found = crossings_without_node(for_routing(graph, shapely.box(0, 0, 1600, 600), *ROUTING))
    assert abs(found.upper) == pytest.approx(np.array([upper, upper]), abs=0.01)


def test_merging_evaluating_and_comparing_keep_overpasses(command, tmp_path):
    for name, left in (("west", 0), ("east", 700)):
        part = interchange_mask()[:, left : left + 900]
        drawing.save(tmp_path / f"masks/{name}.tif", part, transform=NORTH_UP @ NORTH_UP.translation(left, 0))
    assert command("batch", "masks", "-o", "out", "--method", "vectorize", "--merge", "all.gpkg").status == 0
    assert overpasses(drawing.read_layer(tmp_path / "all.gpkg")[0]) == overpasses(interchange())
    network, planar = interchange(), interchange(overpasses=False)
    assert gpu_roads.evaluate(network, network).apls == pytest.approx(1)
    assert max(gpu_roads.evaluate(*pair).apls for pair in ((network, planar), (planar, network))) < 0.97
    gpu_roads.changes(planar, network).write(tmp_path / "changes.gpkg")
    assert overpasses(drawing.read_layer(tmp_path / "changes.gpkg", "changes")[0]) == overpasses(network)


def test_apls_by_time_is_the_share_by_which_times_agree(tmp_path):
    road = on_map(lines([(0, 0), (300, 0)]))
    files = [drawing.save_vectors(tmp_path / f"{kph}.gpkg", road, speed_kph=[kph]) for kph in (40.0, 50.0)]
    scores = gpu_roads.evaluate(*files)
    # The times differ by a quarter of the shorter, and a fifth of the longer.
    assert (scores.apls, scores.apls_time) == pytest.approx((1, 2 * 0.75 * 0.8 / (0.75 + 0.8)))
    assert gpu_roads.evaluate(files[0], drawing.save_vectors(tmp_path / "bare.gpkg", road)).apls_time is None


@given(st.integers(0, 1000))
def test_pinholes_in_a_narrow_fork_leave_no_crossing_without_a_node(seed):
    rng = np.random.default_rng(seed)
    fork = [drawing.through((100, 100), turn) for turn in rng.uniform(0, 180) + np.array([0, rng.uniform(4, 20)])]
    mask = drawing.mask(fork, 7, (200, 200)) * (rng.random((200, 200)) > 0.15)
    assert overpasses(gpu_roads.vectorize(mask, transform=NORTH_UP, crs=UTM, set={"overpasses": False})) == []


@pytest.mark.parametrize("degrees", [12, 20, 45])
def test_a_road_leaves_the_scene_where_its_middle_does(degrees):
    network = gpu_roads.vectorize(drawing.mask([drawing.through((300, 0), degrees)], 7, (100, 600)), gsd=1)
    assert abs(network.node_xy[:, 0] - 300).min() < 3.5
