"""Scores, changes and the report."""

import json
import shutil

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from bench.maps import street_map
from gpu_roads.evaluation.matching import capsule_intervals
from gpu_roads.evaluation.stretches import cut, routing_graph
from gpu_roads.support.crs import reproject
from tests import drawing
from tests.drawing import GRID, UTM, lines, on_map


@pytest.fixture
def saved(tmp_path):
    def save(name, /, *paths, **options):
        return drawing.save_vectors(tmp_path / name, on_map(lines(*paths)) if paths else [], **options)

    return save


def test_buffer_and_segment_measures_of_a_worked_example(saved):
    reference = saved("reference.gpkg", [(0, 0), (100, 0), (1000, 0)])
    roads = saved("roads.gpkg", [(0, 3), (400, 3)], [(600, 3), (1000, 3)], [(0, 100), (200, 100)])
    scores = gpu_roads.evaluate(roads, reference)
    assert (scores.completeness, scores.correctness) == pytest.approx((0.808, 0.8), abs=1e-4)  # each end reaches 4 m on
    assert scores.quality == pytest.approx(0.808 * 0.8 / (0.808 + 0.8 - 0.808 * 0.8), abs=1e-4)
    assert (scores.rmse_m, scores.segment_rmse_m, scores.gaps_per_km, scores.redundancy) == pytest.approx(
        (3, 3, 1, -0.01), abs=2e-3
    )
    assert (scores.segment_completeness, scores.segment_completeness_by_length) == pytest.approx(
        ((1 + 7 / 9) / 2, 0.8), abs=1e-4
    )
    assert (scores.segment_correctness, scores.segment_correctness_by_length) == pytest.approx((2 / 3, 0.8), abs=1e-4)


def test_a_segment_matches_only_up_to_the_distance_and_angle(saved):
    reference = saved("reference.gpkg", [(0, 0), (100, 0)])
    assert gpu_roads.evaluate(
        saved("slant.gpkg", [(0, 0), (100, 10)]), reference
    ).segment_completeness == pytest.approx(0.5, abs=2e-3)
    assert gpu_roads.evaluate(saved("steep.gpkg", [(40, -10), (60, 10)]), reference).segment_completeness == 0


@given(st.integers(0, 9999), st.floats(0.5, 30))
def test_matched_length_equals_that_inside_a_geos_buffer(seed, buffer):
    first, second = (lines(*paths) for paths in np.random.default_rng(seed).uniform(0, 200, (2, 6, 3, 2)))
    graph = routing_graph(first, None)
    pieces, inside = cut(graph, capsule_intervals(graph, routing_graph(second, None), buffer))
    zone = shapely.multilinestrings(second).buffer(buffer, quad_segs=256)
    assert pieces.lengths[inside].sum() == pytest.approx(
        shapely.length(shapely.intersection(first, zone)).sum(), abs=0.1
    )


def test_routing_measures_see_a_break_that_buffers_miss(saved):
    reference = saved("reference.gpkg", [(0, 0), (290, 0)])
    same, broken = (
        gpu_roads.evaluate(roads, reference)
        for roads in (reference, saved("broken.gpkg", [(0, 0), (124, 0)], [(126, 0), (290, 0)]))
    )
    assert (same.apls, same.topo, broken.completeness) == pytest.approx((1, 1, 1), abs=1e-6)
    # Of seven control points, three lie on one side and four on the other.
    assert broken.apls_reference_onto_roads == pytest.approx((3 * 2 + 4 * 3) / (7 * 6), abs=1e-4)
    assert broken.topo_precision > 0.95
    assert 0.35 < broken.topo_recall < 0.65


def test_large_networks_are_sampled_by_seed(tmp_path):
    streets = street_map(3000)
    reference = drawing.save_vectors(tmp_path / "reference.gpkg", streets)
    roads = drawing.save_vectors(tmp_path / "roads.gpkg", streets[np.arange(len(streets)) % 7 > 0])
    first, again, other = (gpu_roads.evaluate(roads, reference, seed=seed) for seed in (0, 0, 1))
    assert first == again
    assert 0 < abs(first.apls - other.apls) < 0.05


def test_other_crs_heights_parts_and_empty_features_are_read(saved, tmp_path, caplog):
    degrees = shapely.transform(on_map(lines(*GRID)), lambda xy: reproject(xy, UTM, "EPSG:4326"))
    features = [
        shapely.force_3d(shapely.multilinestrings(degrees[:4]), 9),
        shapely.LineString(),
        None,
        shapely.GeometryCollection(list(degrees[4:])),
    ]
    reference = drawing.save_vectors(tmp_path / "reference.geojson", features, crs="EPSG:4326")
    scores = gpu_roads.evaluate(saved("roads.gpkg", *GRID), reference)
    assert (scores.quality, scores.rmse_m, scores.reference_km) == pytest.approx((1, 0, 2.401), abs=1e-3)
    assert "no readable geometry" in caplog.text


def test_an_openstreetmap_extract_gives_its_roads(tmp_path):
    nodes = "".join(f'<node id="{n}" lat="0" lon="{n / 1000}"/>' for n in range(1, 5))
    ways = "".join(
        f'<way id="{n}"><nd ref="{n}"/><nd ref="{n + 1}"/><tag k="{k}" v="{v}"/></way>'
        for n, k, v in ((1, "highway", "primary"), (2, "waterway", "river"), (3, "highway", "footway"))
    )
    (tmp_path / "map.osm").write_text(f'<?xml version="1.0"?><osm version="0.6">{nodes}{ways}</osm>')
    assert gpu_roads.evaluate(tmp_path / "map.osm", tmp_path / "map.osm").reference_km == pytest.approx(0.111, abs=1e-3)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_what_cannot_be_compared_is_named(command, saved, tmp_path):
    roads, empty, bare = saved("roads.gpkg", *GRID), saved("empty.gpkg"), saved("bare.gpkg", *GRID, crs=None)
    saved("two.gpkg", *GRID, layer="rivers")
    saved("two.gpkg", *GRID, layer="streets")
    points = drawing.save_vectors(tmp_path / "points.gpkg", [shapely.Point(0, 0)])
    far, metres = saved("far.gpkg", *GRID, crs="EPSG:32634"), saved("metres.geojson", *GRID, crs=None)
    (tmp_path / "text.gpkg").write_text("hello")
    cases = {
        empty: "no lines",
        points: "no lines",
        "two.gpkg": "several layers",
        bare: "no CRS",
        far: "do not overlap",
        metres: "not the degrees",
        "text.gpkg": "cannot be read",
        "gone.gpkg": "no such file",
    }
    for verb in ("evaluate", "changes"):
        for reference, words in cases.items():
            assert command(verb, roads, reference).refused(reference, words)
    assert command("evaluate", roads, "two.gpkg:streets", "--json").json["quality"] == pytest.approx(1)
    assert command("evaluate", roads, bare, "--crs", UTM, "--json").json["quality"] == pytest.approx(1)
    assert command("evaluate", roads, roads, "--buffer", -1).refused("--buffer")
    nothing = command("evaluate", empty, roads, "--json")
    assert (nothing.json["completeness"], nothing.json["rmse_m"], "holds no roads" in nothing.err) == (0, None, True)


def test_folders_are_pooled_by_name_within_each_scenes_valid_area(command, saved, tmp_path):
    for folder in ("found", "true"):
        (tmp_path / folder).mkdir()
    image = drawing.photo([])
    image[..., 200:] = 0
    for name in "ab":
        saved(f"true/{name}.geojson", [(0, 50), (400, 50)])
        drawing.save(tmp_path / f"images/{name}.tif", image, nodata=0)
    saved("found/a.gpkg", [(0, 50), (200, 50)])
    result = command(
        "evaluate", "found", "true", "--aoi", "images", "--json", "--report", "all.html", "--image", "images"
    )
    assert (result.json["completeness"], result.json["apls"], result.json["scenes"]) == pytest.approx(
        (0.5, 0.5, 2), abs=0.01
    )
    assert "no result" in result.err
    assert "Completeness" in command("evaluate", "found", "true").out


def test_two_masks_get_accuracy_and_kappa(tmp_path):
    found, wanted = np.zeros((2, 100, 100), np.uint8)
    found[42:52], wanted[40:50] = 255, 1
    shifted = drawing.NORTH_UP @ drawing.Affine.translation(0, 10)
    for roads in (
        drawing.save(tmp_path / "same.tif", found),
        drawing.save(tmp_path / "other.tif", np.pad(found, 20)[30:, 20:], transform=shifted),
    ):
        scores = gpu_roads.evaluate(roads, drawing.save(tmp_path / "wanted.tif", wanted))
        accuracy, chance = (0.96, 0.82) if roads.stem == "same" else (1 - 4 / 90, (10**2 + 80**2) / 90**2)
        assert (scores.overall_accuracy, scores.kappa, scores.rmse_m) == pytest.approx(
            (accuracy, (accuracy - chance) / (1 - chance), 2), abs=0.01
        )


def test_planted_changes_are_found_under_a_constant_shift(command, tmp_path):
    streets = street_map(400)
    kind = np.random.default_rng(0).choice(
        ["unchanged", "new", "missing", "moved"], len(streets), p=(0.76, 0.08, 0.08, 0.08)
    )
    now = streets.copy()
    now[kind == "moved"] = shapely.offset_curve(streets[kind == "moved"], 13)
    drawing.save_vectors(
        tmp_path / "now.gpkg", shapely.transform(now[kind != "missing"], lambda xy: np.add(xy, (9, -6)))
    )
    names = [f"{one} street" for one in kind[kind != "new"]]
    drawing.save_vectors(tmp_path / "old.gpkg", streets[kind != "new"], name=names, change=np.arange(len(names)))
    summary = command("changes", "now.gpkg", "old.gpkg", "--json").json
    assert (summary["shift_east_m"], summary["shift_north_m"]) == pytest.approx((9, -6), abs=0.1)
    found, columns, _ = drawing.read_layer(tmp_path / "changes.gpkg", "changes")
    for one in np.unique(kind):
        own = columns["change"] == one
        assert drawing.shared(found[own], now[kind == one], 1.0) > 0.95
        assert summary[f"{one}_km"] == pytest.approx(shapely.length(found[own]).sum() / 1000, rel=0.01)
        assert (
            columns["length_m"][own & (columns["name"] == (None if one == "new" else f"{one} street"))].sum()
            > 950 * summary[f"{one}_km"]
        )
    assert np.isnan(columns["old_change"][columns["change"] == "new"]).all()


def test_ground_outside_the_aoi_is_never_missing(saved, tmp_path):
    aoi = drawing.save_vectors(tmp_path / "aoi.gpkg", [on_map(shapely.box(0, 0, 400, 250))])
    old, roads = saved("old.gpkg", *GRID), saved("roads.gpkg", *GRID[:2], *([(x, 0), (x, 250)] for x in (80, 210, 320)))
    assert gpu_roads.changes(roads, old).km["missing"] == pytest.approx(0.85, abs=0.01)
    assert gpu_roads.changes(roads, old, aoi=aoi).km == pytest.approx(
        {"new": 0, "missing": 0, "moved": 0, "unchanged": 1.55}, abs=0.01
    )
    nothing = gpu_roads.changes(saved("empty.gpkg"), old)
    nothing.write(tmp_path / "changes.parquet")
    assert nothing.km["missing"] == pytest.approx(2.4, abs=0.01)


def test_the_report_works_in_a_browser_and_keeps_names_as_text(saved, tmp_path):
    sync_api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium, which .ci/run installs")
    trap = "<img src=x onerror=alert(1)>"
    roads = saved(f"{trap}{{{{data}}}}.gpkg", *GRID[:5], [(0, 0), (60, 60)], layer="roads")
    reference = saved("reference.gpkg", *GRID, name=[f"</script>{trap}"] * 6)
    gpu_roads.evaluate(
        roads,
        reference,
        report=tmp_path / "report.html",
        image=drawing.save(tmp_path / "scene.tif", drawing.photo(GRID)),
    )
    count = """colour => {
        const canvas = document.querySelector("canvas");
        const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        let count = 0;
        for (let i = 0; i < data.length; i += 4) count += colour.every((v, k) => Math.abs(data[i + k] - v) < 14);
        return count;
    }"""
    with sync_api.sync_playwright() as browser:
        page, events = (
            browser.chromium.launch(executable_path=chromium).new_page(viewport={"width": 1142, "height": 800}),
            [],
        )
        for name in ("pageerror", "dialog"):
            page.on(name, lambda event: events.append(event))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())

        def pixels():
            page.wait_for_selector("canvas[data-state=drawn]")
            return [
                page.evaluate(count, colour) for colour in ([86, 180, 233], [213, 94, 0], [240, 228, 66], [78, 104, 62])
            ]

        before = pixels()
        assert min(before) > 50
        assert trap in page.inner_text("h1")
        page.mouse.click(342 + 400 + 120 * 1.875, 280)
        assert page.inner_text("#picked") == f"Missed. name: </script>{trap}"
        page.uncheck("#layer0")
        page.uncheck("#scene")
        assert [value > 50 for value in pixels()] == [False, True, True, False]
        page.mouse.move(700, 400)
        page.mouse.wheel(0, -600)
        page.wait_for_selector("canvas[data-state=drawing]")
        assert pixels()[1] == 0
        assert (events, page.locator("img").count()) == ([], 0)


@pytest.mark.parametrize("spelling", ["feature", "Feture", None])
@pytest.mark.parametrize("count", [1, 3])
def test_a_feature_with_a_misspelt_type_is_read_and_named(command, tmp_path, spelling, count):
    features = [
        {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[0, n / 100], [0.01, n / 100]]}}
        for n in range(3)
    ]

    def evaluate():
        (tmp_path / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return command("evaluate", "map.geojson", "map.geojson", "--json")

    clean = evaluate()
    for feature in features[-count:]:
        feature.update(type=spelling) if spelling else feature.pop("type")
    assert (evaluate().json, clean.err) == (clean.json, "")
    assert f"map.geojson: {count} features, from number {4 - count} on" in evaluate().err
    features[0]["geometry"]["type"] = "LineStrng"
    assert "left out 1 features with no readable geometry, from number 1 on" in evaluate().err
    for feature in features:
        feature["geometry"]["coordinates"] = [["0", "0"], ["0.01", "0"]]
    assert evaluate().refused("map.geojson", "none of its 3 features")
    features[0] = features[1]["geometry"]
    assert evaluate().refused("map.geojson", "number 1 of its features is no feature")
