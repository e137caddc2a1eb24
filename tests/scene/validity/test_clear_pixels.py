"""Cloud, snow, glint and open sea do not set a scene's statistics."""

import numpy as np
import pytest
import shapely
from rasterio import Affine
from scipy.ndimage import gaussian_filter

import gpu_roads
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.sample import draw_sample
from tests import drawing
from tests.conftest import METHODS
from tests.drawing import on_map

# The level of each kind of cover, its own grain, and the share of the scene that it takes.
COVERS = {"cloud": (8000, 0, 0.4), "glint": (9000, 300, 0.2), "snow": (5000, 4, 0.6), "sea": (300, 1.5, 0.7)}


def covered(town, kind):
    """The town in 11 bits with its right side covered, and the column up to which it is clear."""
    level, grain, share = COVERS[kind]
    side = town.image.shape[2]
    cover = gaussian_filter(1.0 * (np.arange(side) > (1 - share) * side), 6)
    own = level + grain * np.random.default_rng(0).standard_normal(town.image.shape[1:])
    return ((town.image * 7.0 + 250) * (1 - cover) + own * cover).astype(np.uint16), int((1 - share) * side) - 30


def moments(path, image, resolution=1.0, pixel_m=1.0):
    place = drawing.NORTH_UP @ Affine.scale(pixel_m)
    scene = open_scene(drawing.save(path, image, transform=place, names=RGB, nodata=0))
    return draw_sample(Grid(scene, resolution, RGB), 0).moments


def assert_same_moments(path, image, clear):
    (mean, deviation), (clear_mean, clear_deviation) = (moments(path, part) for part in (image, image[..., :clear]))
    assert np.abs(mean - clear_mean).max() < 0.1 * clear_deviation.min()
    assert deviation == pytest.approx(clear_deviation, rel=0.1)


@pytest.mark.parametrize("kind", COVERS)
def test_the_moments_are_those_of_the_clear_ground(town, tmp_path, kind):
    assert_same_moments(tmp_path / "scene.tif", *covered(town, kind))


@pytest.mark.parametrize("level", [2200, 8000])
@pytest.mark.parametrize("scrap", ["alone", "at the border", "at no data"])
def test_scraps_of_a_cloud_do_not_count_either(tmp_path, level, scrap):
    image = np.random.default_rng(0).normal(1000, 100, (3, 330, 400))
    image[:, :, 260:] = level
    image[:, {"alone": np.s_[100:130], "at the border": np.s_[322:], "at no data": np.s_[96:104]}[scrap], 160:230] = (
        level
    )
    if scrap == "at no data":
        image[:, 104:112] = 0
    assert_same_moments(tmp_path / "scene.tif", image.astype(np.uint16), 128)


@pytest.mark.parametrize("resolution", [1.0, 0.8, 0.5, 0.25])
@pytest.mark.parametrize("land", [48, 160])
@pytest.mark.parametrize(("noise", "resampling"), [(0.5, 0), (4, 0), (8, 0), (12, 0.8), (38, 1)])
def test_land_beside_a_dark_sea_is_no_cloud(tmp_path, land, noise, resampling, resolution):
    rng = np.random.default_rng(0)
    image = 55 + noise * gaussian_filter(rng.standard_normal((3, 400, 400)), (0, resampling, resampling))
    image[..., :land] = 200 + 100 * gaussian_filter(rng.standard_normal((400, land)), 1)
    mean, deviation = moments(tmp_path / "scene.tif", image.astype(np.uint16), resolution)
    assert (mean, deviation) == (pytest.approx(200, rel=0.05), pytest.approx(28, rel=0.1))


@pytest.mark.parametrize("ripple", [0.7, 0.85, 1.0])
def test_land_beside_a_rippled_sea_is_no_cloud(tmp_path, ripple):
    rng = np.random.default_rng(0)
    sea = gaussian_filter(rng.standard_normal((400, 400)), ripple)
    sea = 30 + 5 * sea / np.diff(sea, 2).std()
    sea[:, :130] = 200 + 17 * gaussian_filter(rng.standard_normal((400, 130)), 0.7)
    sea[:, :130] += 400 * gaussian_filter(rng.standard_normal((400, 130)), 6)
    mean, deviation = moments(tmp_path / "scene.tif", np.tile(sea, (3, 1, 1)).astype(np.uint16))
    assert np.percentile(sea[:, :130], 99) < (mean + 3 * deviation).min()


# The side of a chip, its pixel size, and the resolution at which it is worked on.
CHIPS = [(side, 10, 2.5) for side in (48, 64, 88, 100, 128, 200)] + [(100, 1, 1), (128, 1, 0.5), (64, 3, 3)]


@pytest.mark.parametrize(("side", "pixel_m", "resolution"), CHIPS)
@pytest.mark.parametrize("clear", [0.4, 0.5, 0.67, 0.8])
def test_a_cloud_does_not_count_in_a_chip(tmp_path, side, pixel_m, resolution, clear):
    image = np.random.default_rng(0).normal(1000, 100, (3, side, side))
    image[..., int(side * clear) :] = 8000
    mean, deviation = moments(tmp_path / "scene.tif", image.astype(np.uint16), resolution, pixel_m)
    assert (mean, deviation) == (pytest.approx(1000, rel=0.02), pytest.approx(100, rel=0.1))


@pytest.mark.parametrize(("side", "pixel_m", "resolution"), CHIPS)
@pytest.mark.parametrize("noise", [2, 8])
def test_a_chip_of_a_coast_keeps_its_land(tmp_path, side, pixel_m, resolution, noise):
    rng, land = np.random.default_rng(0), int(side * 0.4)
    image = rng.normal(55, noise, (3, side, side))
    image[..., :land] = 200 + 100 * gaussian_filter(rng.standard_normal((side, land)), 1)
    mean, deviation = moments(tmp_path / "scene.tif", image.astype(np.uint16), resolution, pixel_m)
    assert np.percentile(image[..., :land], 99) < (mean + 3 * deviation).min()


@pytest.mark.parametrize(("dtype", "fill"), [(np.uint16, 0), (np.float32, np.nan)])
def test_a_chip_of_data_in_an_empty_scene_is_tested_as_a_chip(tmp_path, dtype, fill):
    image = np.full((3, 400, 400), fill, float)
    image[:, 101:165, 102:166] = np.random.default_rng(0).normal(1000, 100, (3, 64, 64))
    image[:, 101:165, 145:166] = 8000
    assert moments(tmp_path / "scene.tif", image.astype(dtype), 2.5, 10)[0] == pytest.approx(1000, rel=0.02)


@pytest.mark.parametrize("size", [3, 4, 8])
def test_a_billowing_cloud_is_no_land_in_a_sea(tmp_path, size):
    rng = np.random.default_rng(0)
    image = np.tile(1000 + 100 * gaussian_filter(rng.standard_normal((400, 400)), 1), (3, 1, 1))
    billows = gaussian_filter(rng.standard_normal((400, 160)), size)
    image[..., 240:] = 8000 + 200 * size * billows / billows.std()
    assert_same_moments(tmp_path / "scene.tif", image.astype(np.uint16), 208)


@pytest.mark.parametrize("width", [6, 12, 20])
def test_bright_roads_on_even_ground_are_neither_cloud_nor_land_in_a_sea(tmp_path, width):
    image = np.random.default_rng(0).normal(60, 6, (3, 400, 400)) + 90 * (
        drawing.mask(drawing.GRID, width, (400, 400)) > 0
    )
    mean, deviation = moments(tmp_path / "scene.tif", image.astype(np.uint8))
    assert (mean, deviation) == (pytest.approx(image.mean(), rel=0.02), pytest.approx(image.std(), rel=0.02))


@pytest.mark.parametrize("side", [100, 200, 300])
@pytest.mark.parametrize("pixel_m", [0.5, 0.8, 1, 2])
@pytest.mark.parametrize("first", [32, 38, 44])
def test_a_wide_road_in_a_chip_is_no_cloud(tmp_path, side, pixel_m, first):
    image = np.random.default_rng(0).normal(60, 3, (3, side, side))
    image[..., first : first + int(24 / pixel_m)] += 90
    mean, _ = moments(tmp_path / "scene.tif", image.astype(np.uint8), pixel_m, pixel_m)
    assert mean == pytest.approx(image.mean(), rel=0.02)


@pytest.mark.parametrize("shape", [(515, 515), (3, 2000), (2000, 3)])
def test_patches_narrower_than_a_block_do_no_harm(tmp_path, shape):
    image = np.random.default_rng(0).normal(1000, 100, (3, *shape))
    image[:, 300:, 300:] = 8000
    assert moments(tmp_path / "scene.tif", image.astype(np.uint16))[0] == pytest.approx(1000, rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_clear_ground_keeps_its_roads_beside_a_cloud(town, method):
    image, clear = covered(town, "cloud")
    ground = on_map(shapely.box(0, 0, clear, image.shape[1]))

    def quality(pixels):
        network = gpu_roads.extract(
            pixels, transform=drawing.NORTH_UP, crs=town.crs, method=method, bands="red=1,green=2,blue=3"
        )
        found, truth = (
            shapely.get_parts(shapely.intersection(roads, ground)) for roads in (network.geometries(), town.roads)
        )
        return drawing.quality(found, truth)

    assert quality(image) > 0.9 * quality(image[..., :clear]) > 0.4
