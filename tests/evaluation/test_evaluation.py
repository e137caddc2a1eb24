"""Scores of a network against a reference."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from bench.maps import street_map
from gpu_roads.maps.matching import capsule_intervals
from gpu_roads.maps.stretches import cut
from tests import drawing
from tests.drawing import GRID, UTM, lines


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
    graph = drawing.graph_of(first)
    pieces, inside = cut(graph, capsule_intervals(graph, drawing.graph_of(second), buffer))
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


def test_what_cannot_be_compared_is_named(command, saved, tmp_path):
    roads, empty, bare = saved("roads.gpkg", *GRID), saved("empty.gpkg"), saved("bare.gpkg", *GRID, crs=None)
    saved("two.gpkg", *GRID, layer="rivers")
    saved("two.gpkg", *GRID, layer="lanes")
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
    assert command("evaluate", roads, "two.gpkg:lanes", "--json").json["quality"] == pytest.approx(1)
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


@pytest.mark.parametrize("kind", ["uint8", "int16", "float32", "complex64"])
def test_a_scene_of_any_sample_type_is_an_area(tmp_path, kind):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo([], shape=(100, 100))[:1].astype(kind))
    roads, reference = (
        drawing.save_vectors(tmp_path / f"{end}.gpkg", drawing.on_map(lines([(0, 50), (end, 50)])))
        for end in (100, 400)
    )
    assert gpu_roads.evaluate(roads, reference, aoi=scene).completeness == pytest.approx(1)
