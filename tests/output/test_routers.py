"""Real routers read what we write, and their routes take the ramp."""

import json
import sqlite3
import subprocess
from xml.etree import ElementTree

import numpy as np
import osmium
import pytest
import shapely
from PIL import Image, ImageColor

import gpu_roads
from gpu_roads.output.style import BRIDGE, LOOKS
from gpu_roads.support.crs import WGS84, reproject
from tests import drawing
from tests.conftest import ROOT
from tests.drawing import NORTH_UP, UTM
from tests.network.test_traffic import interchange, interchange_mask, node_at

ROUTER = ROOT / ".venv/router/bin/python"
# From the motorway just short of the bridge, to the cross road just beyond it. The ramps begin 450 m away.
START, END = (740, 290), (800, 350)
ROUTE = """
import json, sys, osrm
places = [tuple(place) for place in json.loads(sys.argv[1])]
route = osrm.OSRM(storage_config="roads.osrm", algorithm="CH", use_shared_memory=False).Route(
    osrm.RouteParameters(coordinates=places)
)["routes"][0]
print(route["distance"])
"""


def in_degrees(*places):
    return reproject(np.array([NORTH_UP @ place for place in places]), UTM, WGS84)


@pytest.mark.parametrize(("name", "overpasses"), [("roads.osm", True), ("roads.osm.pbf", True), ("roads.osm", False)])
def test_osrm_does_not_turn_off_the_bridge(tmp_path, name, overpasses):
    if not ROUTER.exists():
        pytest.skip("OSRM needs Python 3.12 or later; `make test` installs it where there is one")
    interchange(overpasses=overpasses).write(tmp_path / name)

    def run(*arguments):
        done = subprocess.run([ROUTER, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    run("-m", "osrm", "extract", name, "-p", next(ROUTER.parents[1].rglob("car.lua")))
    run("-m", "osrm", "contract", "roads.osrm")
    metres = float(run("-c", ROUTE, json.dumps(in_degrees(START, END).tolist())))
    assert 800 < metres < 1300 if overpasses else metres == pytest.approx(120, abs=3)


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
        "highway": "motorway", "oneway": "no", "maxspeed": "100", "source:maxspeed": "estimate", "bridge": "yes",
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
    [(style, column)] = database.execute("SELECT styleQML, f_geometry_column FROM layer_styles WHERE useAsDefault")
    conditions = [rule.get("filter") for rule in ElementTree.fromstring(style).iter("rule")]
    drawn = [database.execute(f"SELECT count({column}) FROM roads WHERE {one}").fetchone()[0] for one in conditions]
    database.close()
    assert (sum(drawn[:-1]), drawn[-1]) == (len(interchange()), 2)
    colours = {colour for _, colour in Image.open(tmp_path / "roads.png").getcolors(1 << 24)}
    assert {ImageColor.getrgb(colour) for colour in (LOOKS["motorway"].colour, BRIDGE)} <= colours
