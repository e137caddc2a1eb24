"""A network at home in Python: routes, plots, and geometry in place of files."""

import geopandas
import matplotlib
import networkx
import numpy as np
import osmnx
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from tests import drawing
from tests.drawing import GRID, NORTH_UP, UTM, lines, on_map
from tests.maps.town import in_degrees, town

matplotlib.use("agg")
WEST = shapely.box(-50, -50, 150, 450)
AREAS = {
    "a frame in degrees": geopandas.GeoDataFrame({"name": ["https://a.b/?c=d"]}, geometry=in_degrees([WEST]), crs=4326),
    "a series": geopandas.GeoSeries([on_map(WEST)], crs=UTM).to_crs(3857),
    "a geometry": on_map(WEST),
    "a geometry in degrees": in_degrees([WEST])[0],
    "a box": on_map(WEST).bounds,
    "a box in degrees": shapely.total_bounds(in_degrees([WEST])),
    "a typed box": ", ".join(map(str, on_map(WEST).bounds)),
}


def streets(**columns):
    return gpu_roads.read(geopandas.GeoDataFrame(columns, geometry=on_map(lines(*town())), crs=UTM))


def at(x, y):
    return NORTH_UP @ (x, y)


@pytest.mark.parametrize(
    ("start", "end", "metres"),
    [((52, 10), (340, 348), 630), ((60, 50), (90, 50), 30), ((90, 50), (60, 50), 30), ((50, 50), (50, 50), 0)],
)
def test_a_route_runs_between_the_nearest_places_on_roads(start, end, metres):
    network = streets()
    route = network.route(at(*start), at(*end))
    assert (route.length_m, route.geometry.length, route.travel_time_s) == pytest.approx(
        (metres, metres, metres * 3.6 / 25), rel=1e-3
    )
    assert (
        shapely.distance(
            shapely.points([at(*start), at(*end)]), shapely.points(shapely.get_coordinates(route.geometry)[[0, -1]])
        ).max()
        < 2.1
    )
    assert network.route(*in_degrees([shapely.Point(start), shapely.Point(end)])).length_m == pytest.approx(
        route.length_m, abs=0.01
    )


@given(st.integers(0, 9999))
def test_routes_are_those_of_networkx_with_speeds_and_one_way_streets(seed):
    rng = np.random.default_rng(seed)
    network = streets(maxspeed=rng.choice([20, 50, 90], 8), oneway=rng.choice(["yes", "no", "-1"], 8))
    first, second = rng.choice(len(network.node_xy), 2, replace=False).tolist()
    graph, places = network.to_osmnx(), network.node_xy[[first, second]]
    if not networkx.has_path(graph, first, second):
        with pytest.raises(gpu_roads.InputError, match="no road leads"):
            network.route(*places)
        return
    for weight, theirs in (("travel_time_s", "travel_time"), ("length_m", "length")):
        wanted = networkx.shortest_path_length(graph, first, second, theirs)
        assert getattr(network.route(*places, weight=weight), weight) == pytest.approx(wanted, abs=0.1)


def test_a_route_passes_over_a_stray_piece_nearby_but_not_over_a_gap():
    network = gpu_roads.read(on_map(lines(*town(), [(70, 70), (90, 70)], [(700, 50), (900, 50)])), crs=UTM)
    assert network.route(at(80, 69), at(350, 50)).off_road_m == pytest.approx((19, 0), abs=0.1)
    with pytest.raises(gpu_roads.InputError, match="no road leads"):
        network.route(at(800, 50), at(350, 50))


def test_osmnxs_edges_are_read_as_one_road_each():
    edges = osmnx.graph_to_gdfs(streets().to_osmnx(), nodes=False)
    assert (len(edges), len(gpu_roads.read(edges))) == (80, 40)


def test_a_place_far_from_any_road_is_named():
    with pytest.raises(gpu_roads.InputError, match="longitude first"):
        streets().route((47.85, 15.0), (47.85, 15.001))


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson"])
def test_a_plot_lays_the_roads_on_their_scene(tmp_path, name):
    image = drawing.photo(GRID, 9)
    image[0, :60, :70] = 255
    gpu_roads.extract(drawing.save(tmp_path / "scene.tif", image)).write(tmp_path / name)
    network = gpu_roads.read(tmp_path / name)
    axes = network.plot(route=network.route(*network.node_xy[[0, 5]]))
    axes.figure.canvas.draw()
    shown = np.asarray(axes.figure.canvas.buffer_rgba())[::-1]
    places = (in_degrees if name == "a.geojson" else on_map)(shapely.points([(30, 30), (30, 370)]))
    corner, ground = (shown[int(y), int(x)] for x, y in axes.transData.transform(shapely.get_coordinates(places)))
    assert (corner[0], int(ground[0])) == (255, pytest.approx(78, abs=20))
    assert sum(len(one.get_segments()) for one in axes.collections) == len(network)
    assert not network.plot(False).images


@pytest.mark.parametrize("kind", AREAS)
def test_an_area_may_be_geometry(tmp_path, saved, kind):
    area, mask = AREAS[kind], drawing.save(tmp_path / "in/mask.tif", drawing.mask(GRID, 8, (400, 400)))
    inside, file = gpu_roads.vectorize(mask, aoi=area), saved("map.gpkg", *GRID)
    lengths = [
        inside.length_km,
        gpu_roads.extract(mask, config=inside.metadata["configuration"][0]).length_km,
        2.4 - gpu_roads.vectorize(mask, mask=area).length_km,
        gpu_roads.evaluate(file, file, aoi=area).reference_km,
        gpu_roads.changes(file, file, aoi=area).km["unchanged"],
    ]
    assert lengths == pytest.approx([0.85] * 5, abs=0.02)
    assert gpu_roads.read(file, aoi=area).length_km == pytest.approx(1.6, abs=0.01)


def test_a_batch_with_geometry_resumes_until_that_changes(tmp_path):
    drawing.save(tmp_path / "in/a.tif", drawing.photo(GRID, 9))
    runs = [
        gpu_roads.batch(tmp_path / "in", tmp_path / "out", aoi=AREAS[kind], workers=1)
        for kind in ("a box", "a box", "a series")
    ]
    assert [len(run.skipped) for run in runs] == [0, 1, 0]


def test_a_map_may_be_geometry_and_changes_become_a_frame():
    network, roads = streets(), on_map(lines(*town()))
    table = geopandas.GeoDataFrame({"lanes": geopandas.pd.array([2, None] * 4)}, geometry=roads, crs=UTM).to_crs(4326)
    for one in (table, table.geometry, list(roads), shapely.multilinestrings(in_degrees(town()))):
        assert (gpu_roads.evaluate(network, one).apls, gpu_roads.evaluate(one, network).apls) == pytest.approx((1, 1))
    found = gpu_roads.changes(network, table[:-1]).to_geopandas()
    assert (found.crs, found["change"].tolist().count("unchanged"), found["lanes"].sum()) == (table.crs, 7, 8)
    with pytest.raises(gpu_roads.InputError, match="the dict given: is no map or area"):
        gpu_roads.evaluate(network, {})


@pytest.mark.parametrize("name", ["extract", "batch", "vectorize", "evaluate", "changes", "convert", "train"])
def test_help_shows_an_example_and_then_the_basic_options(command, name):
    text = command(name, "--help").out
    assert text.index(f"Example:\n  gpu-roads {name} ") < text.index("Basic options:") < text.index("Reporting:")
