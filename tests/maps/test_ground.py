"""A network knows the ground that it saw, and nothing beyond it is called missing."""

import json

import numpy as np
import pyogrio
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine

import gpu_roads
from gpu_roads.network import ground
from gpu_roads.support.vectors.features import LINES
from gpu_roads.support.vectors.reading import read_features
from tests import drawing
from tests.drawing import GRID, NORTH_UP, UTM, lines, on_map

STREETS = drawing.mask(GRID, 8, (400, 400))
CLOUD = shapely.box(150, 150, 260, 260)  # over 220 m of road
# The scene shows the west of the old map, less the cloud and one street.
SEEN_KM, GONE_KM = 2.4 - 0.22, 0.4


@pytest.fixture
def place(tmp_path):
    drawing.save(tmp_path / "mask.tif", drawing.mask(GRID[1:], 8, (400, 400)))
    drawing.save_vectors(tmp_path / "cloud.gpkg", [on_map(CLOUD)])
    drawing.save_vectors(tmp_path / "old.gpkg", on_map(lines(*GRID, [(400, 200), (1400, 200)])))


@pytest.mark.usefixtures("place")
@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb", "shp", "parquet", "osm", "osm.pbf"])
def test_every_format_keeps_it_for_changes_and_scores(command, suffix):
    roads = f"roads.{suffix}"
    assert command("vectorize", "mask.tif", "--mask", "cloud.gpkg", "--set", "block_m=130", "-o", roads).status == 0
    found = command("changes", roads, "old.gpkg", "--json")
    assert (found.json["missing_km"], found.json["new_km"]) == pytest.approx((GONE_KM, 0), abs=0.02)
    assert "old.gpkg: 1.2" in found.err
    scores = command("evaluate", roads, "old.gpkg", "--json").json
    assert (scores["reference_km"], scores["correctness"]) == pytest.approx((SEEN_KM, 1), abs=0.01)
    assert command("evaluate", "old.gpkg", roads, "--json").json["roads_km"] == pytest.approx(SEEN_KM, abs=0.01)
    assert command("evaluate", roads, "old.gpkg", "--everywhere", "--json").json["reference_km"] == pytest.approx(
        3.4, abs=0.01
    )
    assert gpu_roads.changes(roads, "old.gpkg", everywhere=True).km["missing"] == pytest.approx(1.62, abs=0.04)


@pytest.mark.usefixtures("place")
def test_an_aoi_narrows_it_and_an_empty_network_has_it_too(command, tmp_path):
    drawing.save_vectors(tmp_path / "south.gpkg", [on_map(shapely.box(0, 100, 2000, 400))])
    network = gpu_roads.vectorize("mask.tif", mask="cloud.gpkg")
    assert gpu_roads.changes(network, "old.gpkg", aoi="south.gpkg").km["missing"] == 0
    assert gpu_roads.changes(gpu_roads.vectorize("mask.tif", aoi="south.gpkg"), "old.gpkg").km["missing"] == 0
    blank = gpu_roads.vectorize(0 * STREETS, transform=NORTH_UP, crs=UTM)
    assert gpu_roads.changes(blank, "old.gpkg").km["missing"] == pytest.approx(2.4, abs=0.01)
    drawing.save(tmp_path / "unseen.tif", np.full((400, 400), np.nan, np.float32))
    assert command("vectorize", "unseen.tif").status == 0
    assert set(gpu_roads.changes("roads.gpkg", "old.gpkg").km.values()) == {0}
    for roads, reference in (("roads.gpkg", "old.gpkg"), ("unseen.tif", "mask.tif")):
        assert command("evaluate", roads, reference).refused("on the ground that", "--everywhere")


def test_a_road_along_the_edge_of_a_cloud_is_not_new(tmp_path):
    cloud = drawing.save_vectors(tmp_path / "cloud.gpkg", [on_map(shapely.box(100, 202, 190, 260))])
    network = gpu_roads.vectorize(STREETS, transform=NORTH_UP, crs=UTM, mask=cloud)
    old_map = drawing.save_vectors(tmp_path / "old.gpkg", on_map(lines(GRID[0], [(0, 202.5), (400, 202.5)], *GRID[2:])))
    assert gpu_roads.changes(network, old_map, max_shift=0).km["new"] == 0


@given(st.integers(0, 2**16), st.sampled_from([64, 192, 512]), st.sampled_from([None, 128, 170]))
def test_it_is_the_valid_area_however_the_scene_is_cut_up(seed, tile_size, block_m):
    left, top = np.random.default_rng(seed).integers(-40, 330, 2)
    image = STREETS.astype(np.float32)
    image[max(top, 0) : top + 120, max(left, 0) : left + 90] = np.nan
    turned = NORTH_UP @ Affine.rotation(seed % 90)
    network = gpu_roads.vectorize(image, transform=turned, crs=UTM, tile_size=tile_size, set={"block_m": block_m})
    wanted = on_map(shapely.box(0, 0, 400, 400) - shapely.box(left, top, left + 90, top + 120), turned)
    assert network.ground.is_valid
    assert wanted.buffer(3).contains(network.ground) and network.ground.contains(wanted.buffer(-3))


@pytest.mark.usefixtures("place")
def test_it_follows_a_file_into_another_crs_but_not_beyond_its_roads(command, caplog):
    assert command("vectorize", "mask.tif").status == 0
    roads, record = pyogrio.read_dataframe("roads.gpkg", layer="roads"), pyogrio.read_info("roads.gpkg", layer="roads")
    pyogrio.write_dataframe(roads.to_crs(3857), "moved.gpkg", dataset_metadata=record["dataset_metadata"])
    assert gpu_roads.changes("moved.gpkg", "old.gpkg").km["missing"] == pytest.approx(GONE_KM, abs=0.02)
    pyogrio.write_dataframe(
        pyogrio.read_dataframe("old.gpkg"), "edited.gpkg", dataset_metadata=record["dataset_metadata"]
    )
    assert gpu_roads.evaluate("edited.gpkg", "old.gpkg").reference_km == pytest.approx(3.4, abs=0.01)
    assert "that ground is not used" in caplog.text


def test_fused_and_merged_networks_have_that_of_all_their_scenes(tmp_path):
    image = drawing.photo(GRID, 9)
    scenes = [
        drawing.save(
            tmp_path / f"in/{left}.tif", image[..., left:right], transform=NORTH_UP @ Affine.translation(left, 0)
        )
        for left, right in ((0, 170), (120, 280), (280, 400))
    ]
    fused = gpu_roads.extract(scenes[:2], method="ridge")
    assert shapely.hausdorff_distance(fused.ground, on_map(shapely.box(0, 0, 280, 400))) < 0.01
    drawing.save(tmp_path / "in/blank.tif", drawing.photo([]), transform=NORTH_UP @ Affine.translation(0, 400))
    options = {"method": "ridge", "workers": 1, "set": {"block_m": 150}}
    gpu_roads.batch(tmp_path / "in", tmp_path / "out", merge=tmp_path / "all.fgb", **options)
    merged = ground.Ground.in_record(read_features(tmp_path / "all.fgb", LINES).record).area
    assert shapely.hausdorff_distance(merged, on_map(shapely.box(0, 0, 400, 800))) < 0.01


def test_a_ground_that_had_to_be_simplified_is_still_used(tmp_path, monkeypatch):
    monkeypatch.setattr(ground, "MOST_VERTICES", 40)
    specks = shapely.buffer(shapely.points([(x, y + 12) for x in (40, 145, 265, 360) for y in (70, 200, 330)]), 25)
    clouds = drawing.save_vectors(tmp_path / "clouds.gpkg", on_map(specks))
    network = gpu_roads.vectorize(STREETS, transform=NORTH_UP, crs=UTM, mask=clouds)
    old_map = drawing.save_vectors(tmp_path / "old.gpkg", on_map(lines(*GRID, [(400, 200), (1400, 200)])))
    assert gpu_roads.evaluate(network, old_map).reference_km < 2.5


def test_the_record_of_a_speckled_ground_is_bounded(monkeypatch):
    monkeypatch.setattr(ground, "MOST_VERTICES", 2000)
    specks = shapely.buffer(shapely.points(np.random.default_rng(0).random((400, 2)) * 5000), 8)
    area = shapely.box(0, 0, 5000, 5000) - shapely.union_all([*specks, shapely.box(1000, 1000, 2000, 2000)])
    stored = ground.placed_ground([area], lambda xy: xy, None).as_record()
    found = ground.Ground.in_record(json.loads(json.dumps(stored))).area
    assert shapely.get_num_coordinates(found) <= 2400
    assert shapely.symmetric_difference(found, area).area < 0.01 * area.area
