"""Real routers read what we write, and their routes take the ramp."""

import sqlite3
from dataclasses import replace
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import osmium
import pytest
import shapely
from PIL import Image, ImageColor

import gpu_roads
from gpu_roads.network.highways import SPEEDS_KPH
from gpu_roads.output.style import BRIDGE, LOOKS
from tests import drawing
from tests.drawing import NORTH_UP, UTM
from tests.network.traffic.test_directions import roundabout
from tests.network.traffic.test_traffic import interchange, interchange_mask, node_at

# From the motorway just short of the bridge, to the cross road just beyond it. The ramps begin 450 m away.
START, END = (740, 290), (800, 350)


@pytest.mark.parametrize(("name", "overpasses"), [("roads.osm", True), ("roads.osm.pbf", True), ("roads.osm", False)])
def test_osrm_does_not_turn_off_the_bridge(osrm, name, overpasses):
    metres, _ = osrm(interchange(overpasses=overpasses, driving_side="unknown"), name, START, END)
    assert 800 < metres < 1300 if overpasses else metres == pytest.approx(120, abs=3)


@pytest.mark.parametrize(("side", "quarters"), [("right", 3), ("left", 1)])
def test_both_routers_go_round_a_roundabout_by_the_driving_side(osrm, valhalla, side, quarters):
    places, metres = ((200, 300), (100, 200)), 2 * 78 + quarters * 11 * np.pi
    assert osrm(roundabout(driving_side=side), "roads.osm.pbf", *places)[0] == pytest.approx(metres, abs=4)
    assert valhalla(*places) == pytest.approx(metres, abs=4)


def test_valhalla_does_not_turn_off_the_bridge(valhalla, tmp_path):
    interchange().write(tmp_path / "roads.osm.pbf")
    assert 800 < valhalla(START, END) < 2500


@pytest.mark.parametrize(("width", "speed"), [(1, 25), (4, 33), (9, 100)])
def test_osrm_drives_a_road_of_any_width_at_our_speed(osrm, width, speed):
    image = np.zeros((60, 1000), np.uint8)
    image[30 : 30 + width] = 1
    speeds = {"network.speeds_kph": dict.fromkeys(SPEEDS_KPH, speed)}
    network = gpu_roads.vectorize(image, transform=NORTH_UP, crs=UTM, set=speeds)
    metres, seconds = osrm(network, "roads.osm.pbf", (0, 30), (1000, 30))
    assert (metres, seconds) == pytest.approx((1000, network.travel_time_s.sum()), rel=0.02)


@pytest.mark.parametrize(("vertices", "ways"), [(2000, 1), (2001, 2), (3999, 2), (4000, 3)])
def test_no_way_has_more_nodes_than_openstreetmap_allows(tmp_path, vertices, ways):
    network = gpu_roads.vectorize(drawing.mask([[(0, 30), (400, 30)]], 8, (60, 400)), transform=NORTH_UP, crs=UTM)
    long = replace(network, xy=np.linspace(*network.xy[[0, -1]], vertices), offsets=np.array([0, vertices]))
    long.write(tmp_path / "roads.osm.pbf")
    written = osmium.FileProcessor(tmp_path / "roads.osm.pbf", osmium.osm.WAY)
    nodes = {way.id: [node.ref for node in way.nodes] for way in written}
    assert (list(nodes), max(map(len, nodes.values()))) == (list(range(1, ways + 1)), 2000)
    assert all(before[-1] == after[0] for before, after in pairwise(nodes.values()))
    assert sum(len(own) - 1 for own in nodes.values()) == vertices - 1


def test_osmnx_loads_our_graphml_and_routes_both_ways(tmp_path):
    osmnx = pytest.importorskip("osmnx")
    network = interchange()
    network.write(tmp_path / "roads.graphml")
    graph, ends = osmnx.load_graphml(tmp_path / "roads.graphml"), [node_at(network, 0, 290), node_at(network, 800, 600)]
    assert osmnx.basic_stats(graph)["street_length_total"] == pytest.approx(network.length_m.sum())
    for pair in (ends, ends[::-1]):
        routes = [osmnx.shortest_path(one, *pair, weight="travel_time") for one in (graph, network.to_osmnx())]
        edges = osmnx.routing.route_to_gdf(graph, routes[0], weight="travel_time")
        assert (routes[0], edges.crs.to_epsg()) == (routes[1], 32633)
        assert shapely.line_merge(shapely.multilinestrings(edges.geometry), directed=True).geom_type == "LineString"


def test_osmnx_routes_and_plots_on_the_file_and_on_the_graph(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    osmnx = pytest.importorskip("osmnx")
    network = interchange()
    network.write(tmp_path / "roads.osm")
    from_file = osmnx.add_edge_travel_times(osmnx.add_edge_speeds(osmnx.graph_from_xml(tmp_path / "roads.osm")))
    ends, foot = [node_at(network, 0, 290), node_at(network, 800, 600)], node_at(network, 800, 200)
    times = []
    for graph, first_id in ((network.to_osmnx(), 0), (from_file, 1)):
        route = osmnx.shortest_path(graph, *(end + first_id for end in ends), weight="travel_time")
        edges = osmnx.routing.route_to_gdf(graph, route, weight="travel_time")
        assert foot + first_id in route
        assert "motorway_link" in list(edges.highway)
        assert shapely.line_merge(shapely.multilinestrings(edges.geometry), directed=True).geom_type == "LineString"
        osmnx.plot_graph_route(osmnx.project_graph(graph), route, show=False, close=True)
        times.append(edges.travel_time.sum())
    assert times[0] == pytest.approx(times[1], rel=0.01)


@pytest.mark.parametrize("name", ["roads.osm", "roads.osm.pbf"])
def test_an_osm_file_written_in_blocks_is_sorted_tagged_and_whole(command, tmp_path, name):
    mask = drawing.save(tmp_path / "mask.tif", interchange_mask())
    assert command("vectorize", mask, "-o", name, "--set", "block_m=400").status == 0
    items = [(item.is_way(), item.id, dict(item.tags)) for item in osmium.FileProcessor(tmp_path / name)]
    order = [item[:2] for item in items]
    assert order == sorted(set(order))
    assert order[0] == (False, 1)
    bridge = next(tags for *_, tags in items if "bridge" in tags)
    assert float(bridge.pop("width")) == pytest.approx(7, abs=1.1)
    assert bridge == {
        "highway": "motorway", "oneway": "yes", "maxspeed": "100", "source:maxspeed": "estimate", "bridge": "yes",
        "maxspeed:practical": "100", "maxspeed:advisory": "125",
        "layer": "1",
    }  # fmt: skip
    scores = gpu_roads.evaluate(tmp_path / name, interchange())
    assert min(scores.apls, scores.apls_time) > 0.98
    assert name != "roads.osm" or ElementTree.parse(tmp_path / name).getroot().get("upload") == "never"


def test_a_scene_with_no_georeference_is_refused_for_routers(command, tmp_path):
    Image.fromarray(255 * interchange_mask()).save(tmp_path / "mask.png")
    assert command("vectorize", "mask.png", "--gsd", 1, "-o", "roads.osm").refused("roads.osm", "no georeference")
    assert [file.name for file in tmp_path.iterdir()] == ["mask.png"]
    with pytest.raises(gpu_roads.InputError, match="no georeference"):
        gpu_roads.vectorize(interchange_mask(), gsd=1).to_osmnx()


def test_the_style_draws_every_road_and_the_preview_shows_classes(command, tmp_path):
    command("vectorize", drawing.save(tmp_path / "mask.tif", interchange_mask()), "--preview", "roads.png")
    database = sqlite3.connect(tmp_path / "roads.gpkg")
    [(style, column)] = database.execute("SELECT styleQML, f_geometry_column FROM layer_styles WHERE id = 1")
    conditions = [rule.get("filter") for rule in ElementTree.fromstring(style).iter("rule")]
    drawn = [database.execute(f"SELECT count({column}) FROM roads WHERE {one}").fetchone()[0] for one in conditions]
    database.close()
    assert (sum(drawn[:-3]), drawn[-3:]) == (len(interchange()), [2, 0, interchange().oneway.sum()])
    colours = {colour for _, colour in Image.open(tmp_path / "roads.png").getcolors(1 << 24)}
    assert {ImageColor.getrgb(colour) for colour in (LOOKS["motorway"].colour, BRIDGE)} <= colours
