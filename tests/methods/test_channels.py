"""The grey images: the choice of a channel, its fit to the roads' colour, and the filters on it."""

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gpu_roads
from gpu_roads.methods import filters, radiometry
from gpu_roads.ops.channels import grey_levels
from tests import drawing
from tests.drawing import GRID

images = st.builds(
    lambda seed, rows, cols: np.random.default_rng(seed).integers(0, 256, (rows, cols), np.uint8),
    st.integers(0, 2**32 - 1),
    st.integers(1, 20),
    st.integers(1, 20),
)


@given(images)
def test_the_filters_equal_scipys(image):
    assert np.array_equal(filters.eroded(np, image, bright=False), ndimage.minimum_filter(image, 3, mode="nearest"))
    assert np.array_equal(filters.eroded(np, image, bright=True), ndimage.maximum_filter(image, 3, mode="nearest"))
    wanted = ndimage.convolve(image.astype(float), np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="nearest")
    assert filters.smoothed(np, image, 1) == pytest.approx(wanted, abs=0.5)


def test_equalising_makes_a_histogram_flat():
    levels = np.random.default_rng(0).normal(90, 25, 100_000).clip(0, 255).astype(np.uint8)
    flat = radiometry.equalising(np.bincount(levels, minlength=256))[levels]
    assert np.percentile(flat, (10, 50, 90)) == pytest.approx((25.5, 127.5, 229.5), abs=3)


@given(images)
def test_further_weights_take_off_a_distance(cpu, image):
    bands, weights = np.stack([image, image[::-1]]), np.array([[0.5, 0.3, 90], [0.4, 0, -50], [0.1, -0.3, 20]])
    level, *off = np.tensordot(weights[:, :2], bands, 1) + weights[:, 2, None, None]
    found = grey_levels(cpu, bands, np.ones(image.shape, np.uint8), weights)
    assert found == pytest.approx((level - np.hypot(*off)).clip(0, 255), abs=0.501)


def levels_in(folder, image, places, **values):
    """The grey levels that `tum` searches, at places (row, column) in pixels of 2 m."""
    gpu_roads.extract(drawing.save(folder / "scene.tif", image), method="tum", debug_dir=folder, set=values)
    (path,) = (path for name in ("paved", "cool", "bright") if (path := folder / f"{name}.tif").exists())
    with rasterio.open(path) as dataset:
        return [float(np.median(dataset.read(1)[place])) for place in places]


def test_the_fitted_colour_shows_a_road_as_well_as_a_white_roof_and_better_than_a_blue_one(tmp_path):
    image = drawing.photo(GRID, 9)
    image[:, 10:40, 10:40], image[:, 10:40, 110:140] = 250, np.reshape((90, 140, 250), (3, 1, 1))
    places = [np.s_[60:80, 39:41], np.s_[8:18, 8:18], np.s_[8:18, 58:68]]
    for fit in (False, True):
        (folder := tmp_path / str(fit)).mkdir()
        road, white, blue = levels_in(folder, image, places, fit_colour=fit)
        assert road > 160
        assert (blue < road and white < road + 25) == fit


@pytest.mark.parametrize("method", ["spectral", "ridge", "intermap", "tum", "footprint"])
def test_a_scene_with_no_road_is_not_stretched_until_it_shows_some(method):
    assert gpu_roads.extract(drawing.photo([]), gsd=1, method=method).length_km == 0


@pytest.mark.parametrize(("method", "key"), [("spectral", "choice"), ("footprint", "channel"), ("tum", "channels")])
def test_what_the_survey_took_for_road_is_printed(caplog, method, key):
    with caplog.at_level("INFO", "gpu_roads"):
        gpu_roads.extract(drawing.photo(GRID), gsd=1, method=method)
    assert f"(`{key}` changes that)" in caplog.text
