"""Radar scenes, context regions, and fusing scenes."""

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine
from scipy import ndimage

import gpu_roads
from bench.radar import radar_amplitude
from gpu_roads.support.crs import reproject
from tests import drawing
from tests.drawing import GRID, NORTH_UP, UTM, lines, on_map

ROADS, COARSE = on_map(lines(*GRID)), NORTH_UP @ Affine.scale(2.5)
LINE_METHODS = ("ridge", "intermap", "tum")


def radar(roads=ROADS, seed=0):
    return radar_amplitude(roads, (160, 160), COARSE, seed)


@pytest.mark.parametrize("method", [*LINE_METHODS, "footprint", "auto"])
def test_simulated_radar(method):
    network = gpu_roads.extract(radar(), transform=COARSE, crs=UTM, sensor="sar", method=method)
    assert drawing.quality(network, ROADS) > 0.85


@pytest.mark.parametrize("scale", ["amplitude", "power", "db", "complex"])
def test_each_kind_of_sample_is_recognised(command, tmp_path, scale):
    amplitude = 0.3 * radar()
    phase = np.exp(2j * np.pi * np.random.default_rng(0).random(amplitude.shape)).astype(np.complex64)
    image = {
        "amplitude": amplitude,
        "power": amplitude**2,
        "db": 20 * np.log10(amplitude),
        "complex": amplitude * phase,
    }[scale]
    scene = drawing.save(
        tmp_path / "scene.tif", image, transform=COARSE, names=None if scale == "complex" else ["Sigma0_VV"]
    )
    assert command("info", scene, "--json").json["radar_scale"] == scale
    plain = gpu_roads.extract(amplitude, transform=COARSE, crs=UTM, sensor="sar")
    assert drawing.shared(gpu_roads.extract(scene), plain, 1.0) > 0.99
    assert command("extract", scene, "--method", "learned").refused("radar")


def test_fine_single_look_samples_are_multilooked():
    rng = np.random.default_rng(0)
    echo = (rng.normal(size=(400, 400)) + 1j * rng.normal(size=(400, 400))) * np.sqrt(
        1 - 0.84 * drawing.cover(GRID, 10, (400, 400))
    )
    assert drawing.quality(gpu_roads.extract(echo.astype(np.complex64), gsd=1), lines(*GRID)) > 0.85


@pytest.mark.parametrize("method", LINE_METHODS)
def test_the_edge_of_a_radar_swath_is_no_road(method):
    image = radar()
    image[np.add(*np.indices(image.shape)) < 90] = 0
    network = gpu_roads.extract(image, transform=COARSE, crs=UTM, sensor="sar", method=method)
    assert drawing.share_near(network, ROADS, 5) > 0.95


@pytest.mark.parametrize("method", LINE_METHODS)
def test_water_and_shadows_are_no_roads(method):
    road, canal, shadow, layover = ([(x, 0), (x, 400)] for x in (60, 170, 300, 290))
    echo = np.ones((400, 400))
    for path, decibels in ((road, -8), (canal, -19), (shadow, -11), (layover, 10)):
        echo += drawing.cover([path], 12, echo.shape) * (10 ** (decibels / 10) - 1)
    image = np.sqrt(echo.clip(0.01) * np.random.default_rng(0).gamma(1, 1, echo.shape)).astype(np.float32)
    fooled, wary = (
        gpu_roads.extract(
            image, gsd=1, sensor="sar", radar_scale="amplitude", method=method, set={"reject_look_alikes": reject}
        )
        for reject in (False, True)
    )
    assert drawing.share_near(lines(canal, shadow), fooled, 6) > 0.75
    assert drawing.quality(wary, lines(road)) > 0.9


def test_the_simulated_town_has_shadows_layover_and_water_off_its_roads():
    bare, town = (radar_amplitude(ROADS[:2], (400, 400), COARSE, 0, town=has) for has in (False, True))
    off_road = np.s_[200:]
    bare, town = (20 * np.log10(ndimage.uniform_filter(one, 3)[off_road]) for one in (bare, town))
    assert bare.min() > -10
    assert np.mean(town < -15) > 0.01
    assert np.mean(town > 6) > 0.002 > np.mean(bare > 6)


@pytest.fixture(params=["polygons", "raster"])
def urban_west(request, tmp_path):
    if request.param == "raster":
        return drawing.save(
            tmp_path / "context.tif", np.array([[1, 2]], np.uint8), transform=NORTH_UP @ Affine.scale(200, 400)
        )
    halves = shapely.transform(
        on_map(shapely.box([0, 200], 0, [200, 400], 400)), lambda xy: reproject(xy, UTM, "EPSG:4326")
    )
    return drawing.save_vectors(
        tmp_path / "context.geojson", halves, crs="EPSG:4326", name=["a", "b"], landuse=["Urban", "open"]
    )


@pytest.mark.parametrize("method", LINE_METHODS)
def test_regions_have_their_own_parameters_and_roads_cross_their_border(method, urban_west, tmp_path):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo([*GRID[:4], GRID[5]], 9))
    network = gpu_roads.extract(scene, method=method, context=urban_west, tile_size=128)
    assert (drawing.parts(network), network.junction_count) == (1, 6)
    assert network.length_km == pytest.approx(2.0, rel=0.04)
    strict = {f"{method}.urban": {"contrast_high": 255, "grey_limit": 255}}
    east = gpu_roads.extract(scene, method=method, context=urban_west, set=strict)
    assert east.xy[:, 0].min() == pytest.approx(500_200, abs=8)


def test_context_is_estimated_from_the_scene(tmp_path):
    rng, road = np.random.default_rng(0), [(0, 100), (864, 100)]
    roofs = rng.choice([30, 90, 220], (24, 36)).repeat(8, axis=0).repeat(8, axis=1)
    crowns = rng.normal(65, 15, (48, 72)).repeat(4, axis=0).repeat(4, axis=1)
    ground = np.hstack([np.full((192, 288), 100), roofs, crowns])
    image = np.where(drawing.mask([road], 10, ground.shape), 240, ground)
    scene = drawing.save(tmp_path / "scene.tif", np.vstack([image, ground]).astype(np.uint8))
    network = gpu_roads.extract(scene, method="tum", context="auto", debug_dir=tmp_path)
    assert drawing.share_near(on_map(lines(road)), network, 5) > 0.8
    with rasterio.open(tmp_path / "context.tif") as dataset:
        assert dataset.read(1)[150, 20::48].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]


def test_a_wrong_context_is_explained(command, tmp_path):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo(GRID))
    square = on_map(shapely.box(0, 0, 99, 99))
    swamp = drawing.save_vectors(tmp_path / "swamp.gpkg", [square], kind=["swamp"])
    far = drawing.save_vectors(tmp_path / "far.gpkg", [square], crs="EPSG:32634", kind=["urban"])
    codes = drawing.save(tmp_path / "codes.tif", np.full((400, 400), 7, np.uint8))
    for context, words in ((swamp, "'swamp' is no region"), (far, "does not overlap"), (codes, "value 7")):
        assert command("extract", scene, "--context", context).refused(context.name, words)
    assert command("extract", scene, "--context", "auto", "--method", "spectral").refused("reads no context")


def test_fusion_finds_what_either_scene_hides_with_no_duplicates(tmp_path):
    optical = drawing.save(tmp_path / "optical.tif", drawing.photo(GRID[:5], 9))
    # The same ground in a CRS of feet, three metres off.
    feet = Affine.scale(1 / 0.3048) @ Affine.translation(2, 2) @ COARSE
    sar = drawing.save(
        tmp_path / "radar.tif",
        radar(ROADS[1:]),
        transform=feet,
        crs="+proj=utm +zone=33 +datum=WGS84 +units=ft",
        names=["HH"],
    )
    alone, fused = (gpu_roads.extract(scenes, method="tum") for scenes in (optical, [optical, sar]))
    assert drawing.quality(fused, ROADS) > max(0.95, drawing.quality(alone, ROADS) + 0.1)
    assert fused.length_km == pytest.approx(2.4, rel=0.04)
    assert (drawing.parts(fused), fused.junction_count) == (1, 9)
    assert np.median(fused.confidence) > np.median(alone.confidence)


@pytest.fixture
def halves(tmp_path):
    """Two scenes of one road. Each shows every other stretch of it, too short to count alone, and 3 m apart."""
    return [
        drawing.save(
            tmp_path / f"{first}.tif",
            drawing.photo([[(x, y), (x + 60, y)] for x in range(first, 900, 140)], 9, (200, 900), ground=70, road=170),
        )
        for first, y in ((20, 100), (90, 103))
    ]


STRICT = {"ridge": {"min_chain_m": 150}, "intermap": {"trim_m": 150}, "tum": {"min_distance_m": 150}}


@pytest.mark.parametrize("method", LINE_METHODS)
def test_lines_are_fused_before_they_are_connected(halves, method):
    values = STRICT[method] | {"block_m": 300}
    assert [gpu_roads.extract(scene, method=method, set=values).length_km for scene in halves] == [0, 0]
    fused = gpu_roads.extract(halves, method=method, set=values)
    assert drawing.quality(fused, on_map(lines([(20, 101), (900, 101)]))) > 0.8
    assert drawing.parts(fused) == 1


@pytest.mark.parametrize("method", ["tum", "ridge", "learned"])
def test_the_weights_and_the_buffer_of_a_fusion(method, tmp_path):
    scenes = [drawing.save(tmp_path / f"{y}.tif", drawing.photo([[(0, y), (400, y)]], 9)) for y in (200, 212)]

    def rows(**values):
        network = gpu_roads.extract(scenes, method=method, set=values)
        return sorted({round((NORTH_UP.f - shapely.centroid(road).y) / 4) * 4 for road in network.geometries()})

    assert rows() == [200, 212]
    assert rows(fusion_m=15, fusion_weights=(1, 0.6)) == [200]
    assert rows(fusion_m=15, fusion_weights=(0.6, 1)) == [212]
    with pytest.raises(gpu_roads.InputError, match="3 weights for 2 scenes"):
        rows(fusion_weights=(1, 1, 1))


def test_one_configuration_gives_each_sensor_its_own_values(tmp_path):
    scenes = (
        drawing.save(tmp_path / "a.tif", drawing.photo(GRID, 9)),
        drawing.save(tmp_path / "b.tif", radar(), transform=COARSE, names=["HH"]),
    )
    network = gpu_roads.extract(scenes, config="tum-fusion")
    assert [one["tum"]["grey_limit"] for one in network.metadata["configuration"]] == [150, 75]
    assert drawing.quality(network, ROADS) > 0.75


def test_each_fused_scene_can_have_its_sensor_named(command, tmp_path):
    scenes = (
        drawing.save(tmp_path / "a.tif", drawing.photo(GRID)),
        drawing.save(tmp_path / "b.tif", radar(), transform=COARSE),
    )
    assert command("extract", *scenes, "--sensor", "optical,SAR", "--json").json["method"] == "learned+intermap"
    assert command("extract", scenes[0], "--sensor", "optical,sar", "--overwrite").refused("--sensor")


def test_scenes_of_two_places_point_to_batch(command, tmp_path):
    scenes = [
        drawing.save(tmp_path / f"{x}.tif", drawing.photo(GRID), transform=NORTH_UP @ Affine.translation(x, 0))
        for x in (0, 400)
    ]
    assert command("extract", *scenes).refused("do not overlap", "batch")
