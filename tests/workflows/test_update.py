"""Updating the old map of a drawn town."""

import base64
import io
import re
import sqlite3
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import osmium
import pytest
import shapely
from PIL import Image
from rasterio import Affine

import gpu_roads
from gpu_roads.maps.alignment import LocalShift, ShiftField
from gpu_roads.maps.comparison import frame_around
from gpu_roads.maps.reading import read_map
from gpu_roads.maps.updating.additions import Candidates, unmapped
from gpu_roads.maps.updating.contradictions import show_no_road
from gpu_roads.maps.updating.old_map import OldMap
from gpu_roads.maps.updating.ranking import Ranking
from gpu_roads.network.graph import SOURCE_ID
from gpu_roads.scene.opening import open_scene
from gpu_roads.support.crs import WGS84, reproject
from gpu_roads.workflows.update import run
from gpu_roads.workflows.update.trials import Detector, Trial, Trials
from tests import drawing
from tests.drawing import NORTH_UP, UTM, lines, on_map
from tests.maps.town import in_degrees, save_geojson, save_osm

STOPS = (0, 60, 220, 380, 540, 600)
MAPPED = [
    list(pair)
    for a in STOPS[1:-1]
    for way in ([(a, b) for b in STOPS], [(b, a) for b in STOPS])
    for pair in pairwise(way)
]
# A street across two blocks, and a dead end.
NEW = [[(60, 140), (220, 140), (380, 140)], [(540, 460), (440, 460)]]
PATH, RAILWAY, GONE = [(140, 380), (140, 540)], [(220, 300), (540, 300)], [(220, 540), (320, 440)]
SHIFT = np.array([7, -5])  # of the map, in pixels


def shifted(paths):
    return [np.add(path, SHIFT) for path in paths]


@cache
def photo():
    return drawing.photo([*MAPPED, *NEW, PATH, RAILWAY], 8, (600, 600))


@pytest.fixture
def scene(tmp_path):
    return drawing.save(tmp_path / "in/scene.tif", photo())


WAYS = shifted([*MAPPED, GONE, PATH, RAILWAY])
TAGS = [{"highway": "residential", "name": "A street"}] * (len(MAPPED) + 1) + [
    {"highway": "cycleway"},
    {"railway": "rail"},
]


@pytest.fixture
def old(tmp_path):
    return save_geojson(tmp_path / "old.geojson", WAYS, [own | {"way": number} for number, own in enumerate(TAGS)])


def in_metres(geometries):
    return shapely.transform(geometries, lambda xy: reproject(xy, WGS84, UTM))


def adds_the_new_streets(geometries, status):
    assert drawing.shared(in_metres(geometries[status == "added"]), on_map(lines(*shifted(NEW))), 2.5) > 0.93
    return True


def test_new_streets_are_joined_to_an_untouched_map(command, scene, old, tmp_path):
    before = old.read_bytes()
    about = command("update", scene, old, "-o", "new.gpkg", "--minutes", 0, "--json").json
    geometries, columns, _ = drawing.read_layer(tmp_path / "new.gpkg")
    is_added = columns["status"] == "added"
    assert adds_the_new_streets(geometries, columns["status"])
    assert (about["shift_east_m"], about["shift_north_m"]) == pytest.approx((-7, -5), abs=0.5)
    assert shapely.hausdorff_distance(in_metres(geometries[~is_added]), in_metres(in_degrees(WAYS))).max() < 0.01
    assert list(columns["way"][~is_added]) == list(range(len(WAYS)))
    assert (np.isnan(columns["way"][is_added]).all(), set(columns["name"][is_added])) == (True, {None})
    assert None not in columns["highway"][is_added] and (np.diff(columns["confidence"][is_added]) <= 0).all()
    assert list(np.flatnonzero(columns["status"] == "contradicted")) == [len(MAPPED)]
    network = gpu_roads.read(tmp_path / "new.gpkg", snap=0)
    assert (drawing.parts(network), network.junction_count) == (1, 16 + 4)
    with sqlite3.connect(tmp_path / "new.gpkg") as database:
        [(style,)] = database.execute("SELECT styleQML FROM layer_styles WHERE useAsDefault")
        counts = {
            one.get("label"): database.execute(f"SELECT count(*) FROM roads WHERE {one.get('filter')}").fetchone()[0]
            for one in ElementTree.fromstring(style).iter("rule")
        }
    assert counts == Counter(columns["status"])
    assert (old.read_bytes(), sorted(one.name for one in tmp_path.iterdir())) == (
        before,
        ["in", "new.gpkg", "old.geojson"],
    )


@pytest.mark.parametrize("cover", ["trees", "cloud", "mask"])
def test_a_road_that_is_hidden_is_not_contradicted(old, tmp_path, cover):
    image, options, rng = photo().copy(), {}, np.random.default_rng(0)
    if cover == "mask":
        options["mask"] = on_map(shapely.box(230, 410, 350, 530))
    else:
        crowns = np.reshape((45, 75, 40), (3, 1, 1)) * rng.uniform(0.4, 1.5, (40, 40)).repeat(3, 0).repeat(3, 1)
        image[:, 410:530, 230:350] = crowns if cover == "trees" else 245
    updated = gpu_roads.update(drawing.save(tmp_path / "scene.tif", image), old, minutes=0, **options)
    assert "contradicted" not in updated.status


@pytest.mark.parametrize("degrees", [0, 30, 90, 135])
def test_a_faint_road_is_no_contradiction_but_a_line_across_it_is(tmp_path, degrees):
    along, across = (drawing.through((100, 100), turn, 120) for turn in (degrees, degrees + 90))
    image = drawing.photo([along], 4, (200, 200), ground=(120, 110, 90), road=(140, 130, 110), noise=2)
    scene = open_scene(drawing.save(tmp_path / "scene.tif", image))
    assert show_no_road(scene, drawing.lines(along, across)).tolist() == [False, True]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_change_refers_to_the_real_nodes_and_ways(scene, tmp_path, sign):
    old = save_osm(tmp_path / "old.osm", WAYS, TAGS, sign=sign)
    gpu_roads.update(scene, old, minutes=0, output=tmp_path / "new.osc")
    known, (create, modify) = ElementTree.parse(old).getroot(), ElementTree.parse(tmp_path / "new.osc").getroot()
    nodes = {one.get("id") for one in create.iter("node")}
    assert not {(one.tag, one.get("id")) for one in create} & {(one.tag, one.get("id")) for one in known}
    assert all(int(one.get("id")) < 0 for one in create) and len(modify) == 4
    for way in modify:
        before, refs = known.find(f"way[@id='{way.get('id')}']"), [one.get("ref") for one in way.iter("nd")]
        assert [ref for ref in refs if ref not in nodes] == [one.get("ref") for one in before.iter("nd")]
        assert [one.attrib for one in way.iter("tag")] == [one.attrib for one in before.iter("tag")]
        assert create.find(f"way/nd[@ref='{refs[1]}']") is not None
    assert sum(1 for _ in osmium.FileProcessor(tmp_path / "new.osc")) == len(create) + len(modify)


def test_a_whole_osm_file_keeps_all_else_and_routes_over_old_and_new(scene, tmp_path, osrm):
    shop = '<node id="900" lon="15.001" lat="47.85"><tag k="shop" v="bakery"/></node>'
    relation = '<relation id="7"><member type="way" ref="3" role=""/><tag k="type" v="route"/></relation>'
    old = save_osm(tmp_path / "old.osm", WAYS, TAGS, arrange=lambda nodes, ways: [*ways, *nodes, shop, relation])
    updated = gpu_roads.update(scene, old, minutes=0)
    assert osrm(updated, "roads.osm.pbf", *shifted([(60, 140), (380, 140)]))[0] == pytest.approx(320, abs=6)
    before, after = (
        {(one.type_str(), one.id): dict(one.tags) for one in osmium.FileProcessor(file)}
        for file in (old, tmp_path / "roads.osm.pbf")
    )
    assert before.items() <= after.items()


def test_a_map_of_another_kind_routes_too(scene, old, osrm):
    updated = gpu_roads.update(scene, old, minutes=0)
    assert osrm(updated, "roads.osm.pbf", *shifted([(60, 140), (380, 140)]))[0] == pytest.approx(320, abs=6)


@pytest.mark.parametrize("overlap", [0, 60])
def test_a_folder_of_scenes_adds_each_street_once(old, tmp_path, overlap):
    for name, left, right in (("west", 0, 300 + overlap), ("east", 300 - overlap, 600)):
        drawing.save(
            tmp_path / f"in/{name}.tif", photo()[..., left:right], transform=NORTH_UP @ Affine.translation(left, 0)
        )
    updated = gpu_roads.update(tmp_path / "in", old, minutes=0)
    assert adds_the_new_streets(updated.geometries, updated.status)
    assert (len(updated.length_m), updated.length_m.sum()) == (3, pytest.approx(420, abs=15))


def test_a_large_scene_is_tried_on_a_sample_and_goes_on_after_a_stop(scene, old, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(run, "_SAMPLE_M", 250.0)
    monkeypatch.setattr(run, "_SAMPLE_SQUARES", 3)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "_contradicted", stop)
        gpu_roads.update(scene, old, minutes=0, output=tmp_path / "new.gpkg")
    assert not (tmp_path / "new.gpkg").exists()
    monkeypatch.delattr("gpu_roads.engine.run.run")  # nothing is extracted twice
    updated = gpu_roads.update(scene, old, minutes=0, output=tmp_path / "new.gpkg")
    assert adds_the_new_streets(updated.geometries, updated.status)
    assert not (tmp_path / "new.gpkg.work").exists()


@pytest.mark.usefixtures("brief_calibration")
def test_it_learns_and_keeps_the_model_that_does_best(command, scene, old, tmp_path):
    result = command("update", scene, old, "--minutes", 0.02, "--save-model", "best.onnx", "--workers", 1)
    assert (result.status, "learning from" in result.err) == (0, True)
    geometries, columns, _ = drawing.read_layer(tmp_path / "updated.gpkg")
    assert adds_the_new_streets(geometries, columns["status"])
    assert gpu_roads.extract(scene, model=tmp_path / "best.onnx").length_km > 5


def test_without_the_extra_it_says_so_and_does_the_rest(command, scene, old, monkeypatch):
    monkeypatch.setattr(run, "find_spec", lambda _: None)
    result = command("update", scene, old)
    assert ("gpu-roads[train]" in result.err, "3 roads" in result.out) == (True, True)


def test_the_report_lists_additions_best_first_and_keeps_text_as_text(scene, tmp_path):
    old = save_geojson(tmp_path / "<b>.geojson", WAYS, [own | {"note": "<script>"} for own in TAGS])
    updated = gpu_roads.update(scene, old, minutes=0, report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert ("<script>" in page, "<b>" in page, "note: &lt;script&gt;" in page) == (False, False, True)
    assert re.findall(r"\d\. confidence ([\d.]+)", page) == [f"{one:.2f}" for one in updated.confidence]
    pictures = [
        np.asarray(Image.open(io.BytesIO(base64.b64decode(one))), int) for one in re.findall(r'base64,([^"]+)', page)
    ]
    assert len(pictures) == 4
    for picture in pictures[:3]:  # the road runs through its middle, and is drawn over on the right
        assert (
            np.abs(picture[120, 120] - (152, 152, 158)).max() < 30 < np.abs(picture[120, 362] - picture[120, 120]).max()
        )


def test_what_cannot_work_is_refused_and_leaves_nothing(command, scene, old, tmp_path):
    turned = [shapely.affinity.rotate(line, 35, (300, 300)) for line in lines(*MAPPED)]
    save_geojson(tmp_path / "turned.geojson", turned, [{}] * len(MAPPED))
    save_geojson(tmp_path / "far.geojson", np.add(MAPPED, 9000), [{}] * len(MAPPED))
    files = set(tmp_path.iterdir())
    assert command("update", scene, "far.geojson").refused("far.geojson", "has no road on")
    assert command("update", scene, "turned.geojson").refused("turned.geojson", "nowhere", "--max-shift")
    assert command("update", scene, old, "-o", old, "--overwrite").refused("is also an input")
    assert command("update", scene, old, "-o", "new.osc").refused("new.osc", ".osm.pbf")
    assert command("update", scene, scene).refused("holds no lines")
    assert command("update", scene, old, "--minutes", 0, "--save-model", "m.onnx").refused("m.onnx", "no model")
    assert command("update", scene, old, "--least-confidence", 2).refused("least_confidence")
    assert set(tmp_path.iterdir()) == files


def test_a_shift_that_varies_is_followed_past_a_square_that_errs():
    def true(xy):
        return np.column_stack([4 + xy[:, 1] / 1000, -xy[:, 0] / 800])

    streets = [[(a, 0), (a, 800)] for a in (100, 350, 700)] + [[(0, a), (800, a)] for a in (150, 400, 650)]
    squares = {}
    for place in np.ndindex(8, 8):
        old = drawing.graph_of(lines(*np.add(streets, np.multiply(place, 800)))).densified(50)
        squares[place] = LocalShift.of(old.moved(old.xy + true(old.xy) + 18 * (place == (3, 4))), old, 30)
    xy = np.random.default_rng(0).uniform(400, 6000, (200, 2))
    assert np.abs(ShiftField.of(squares, 800).at(xy) - true(xy)).max() < 1


def old_map_of(path, ways, tags):
    whole = read_map(save_geojson(path, ways, tags))
    return OldMap.near(whole, shapely.box(-1e6, -1e6, 1e6, 1e6), frame_around(whole))


def candidates_along(paths, old, confidence=0.9):
    found = shapely.transform(on_map(lines(*paths)), lambda xy: old.frame.into(xy, UTM))
    graph = drawing.graph_of(found).densified(20)
    graph = replace(
        graph,
        confidence=np.full(len(graph), confidence, np.float32),
        attributes={"highway": np.zeros(len(graph), np.int8), SOURCE_ID: graph.chains.of_edge},
    )
    return Candidates.of(unmapped(graph, old, None), old)


@pytest.mark.parametrize("level", [{"bridge": "yes"}, {"tunnel": "yes"}, {"layer": "1"}])
def test_a_new_road_joins_a_bridge_or_a_tunnel_only_where_the_map_stops(tmp_path, level):
    ways = [[(0, 0), (100, 0)], [(100, 0), (200, 0)], [(200, 0), (300, 0)]]
    street = {"highway": "residential"}
    old = old_map_of(tmp_path / "old.geojson", ways, [street, street | level, street | level])
    found = candidates_along([[(300, 0), (500, 0)], [(200, 15), (200, 200)], [(250, 10), (250, 200)]], old)
    assert found.graph.xy[found.is_joint] == pytest.approx(old.steps.xy[-1:])


@pytest.mark.parametrize(("hidden", "lacking"), [(10, 10), (5, 100), (100, 5), (200, 200)])
def test_clear_streets_stay_likely_however_many_are_hidden_or_lacking(tmp_path, hidden, lacking):
    streets = [[(40 * at, 0), (40 * at, 200)] for at in range(1, hidden + lacking + 1)]
    ways = [[(0, 0), (40 * len(streets) + 40, 0)], *streets[:hidden]]
    old = old_map_of(tmp_path / "old.geojson", ways, [{"highway": "residential"}] * len(ways))
    real, trial = (candidates_along(streets, one) for one in (old, replace(old, is_hidden=np.arange(len(ways)) > 0)))
    ranking = Ranking.fitted(real, trial)
    assert len(real) == lacking
    assert ranking(real).min() > 0.5
    assert ranking.lacking == pytest.approx(lacking / hidden, rel=0.5)


@pytest.mark.parametrize(
    ("recall", "added_m", "kept"), [(0.72, 900, "tuned"), (0.4, 600, "as it came"), (0.75, 3000, "as it came")]
)
def test_the_tuned_model_gives_way_only_to_one_that_is_clearly_better(tmp_path, recall, added_m, kept):
    old = old_map_of(tmp_path / "old.geojson", [[(0, 0), (1000, 0)]], [{"highway": "residential"}])
    tried = [
        Trial(Detector(name, None, 1.0), Ranking(), *found, None)
        for name, found in (("tuned", (recall, added_m)), ("as it came", (0.75, 900)))
    ]
    trials = Trials([], [], old, replace(old, is_hidden=np.array([True])), None, tmp_path)
    assert trials.best(tried).detector.name == kept
