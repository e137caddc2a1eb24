"""The kernels that read samples, against GDAL and plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasterio.enums import Resampling
from rasterio.io import MemoryFile
from scipy.special import expit, softmax

from gpu_roads.ops import channels, samples
from gpu_roads.ops.samples import FILLED, GAP, Placing, Rule

seeds = st.integers(0, 10_000)


@pytest.mark.parametrize(
    ("shape", "how"),
    [
        ((20, 30), "average"),
        ((25, 37), "average"),
        ((7, 11), "average"),
        ((150, 301), "bilinear"),
        ((55, 99), "bilinear"),
    ],
)
def test_resampling_is_gdals(cpu, shape, how):
    pixels = np.random.default_rng(0).uniform(0, 255, (2, 60, 90)).astype(np.float32)
    with MemoryFile() as file, file.open(driver="GTiff", count=2, height=60, width=90, dtype="float32") as dataset:
        dataset.write(pixels)
        wanted = dataset.read(out_shape=shape, resampling=Resampling[how])
    placing = Placing(0, 90 / shape[1], 0, 0, 60 / shape[0])
    found, flags = samples.resample(cpu, pixels, np.zeros((60, 90), np.uint8), placing, shape, "f4", how == "bilinear")
    assert not flags.any()
    np.testing.assert_allclose(found, wanted, atol=0.01)


@given(seeds, st.floats(0.2, 6), st.floats(-1, 1), st.booleans())
def test_no_gap_reaches_a_resampled_pixel(cpu, seed, step, shear, bilinear):
    flags = (np.random.default_rng(seed).random((30, 41)) < 0.4).astype(np.uint8)
    pixels = np.where(flags, np.nan, 7).astype(np.float32)[None]
    found, left = samples.resample(cpu, pixels, flags, Placing(-3, step, shear, 33, -step), (19, 23), "f4", bilinear)
    np.testing.assert_allclose(found[0], np.where(left & GAP, 0, 7), rtol=1e-5)


def test_a_pixel_is_filled_only_if_all_under_it_are_and_a_filled_gap_stays_both(cpu):
    flags = np.array([[FILLED, FILLED, FILLED, 0, GAP | FILLED, GAP, GAP, 0]], np.uint8)
    found = samples.resample(cpu, np.ones((1, 1, 8), np.uint8), flags, Placing(0, 2, 0, 0, 1), (1, 5), "u1", False)[1]
    assert found.tolist() == [[FILLED, 0, GAP | FILLED, 0, GAP]]


@given(seeds, st.sampled_from(["uint8", "uint16", "float32"]))
def test_rules_mark_the_pixels_that_match_in_all_bands(cpu, seed, kind):
    pixels = np.random.default_rng(seed).choice([0, 1, 4, 255], (2, 50, 67)).astype(kind)
    impossible = [Rule((value,), 128) for value in (-9999, 0.5, 65536, np.nan, 1e39)]
    flags = np.full((50, 67), 64, np.uint8)
    samples.flag_samples(cpu, pixels, (Rule((0,), GAP), Rule((255, 2), FILLED, 1), *impossible), flags)
    assert np.array_equal(
        flags, 64 + GAP * (pixels == 0).all(axis=0) + FILLED * ((pixels[0] == 255) & (pixels[1] == 1))
    )


def test_floats_that_are_no_measurement_are_gaps(cpu):
    flags = np.zeros((1, 5), np.uint8)
    samples.flag_samples(cpu, np.array([[[1, np.nan, 1, -3e38, -1e9]], [[1, 1, np.inf, 1, 0]]], np.float32), (), flags)
    assert flags.tolist() == [[0, GAP, GAP, GAP, 0]]


@given(seeds, st.integers(1, 5), st.booleans())
def test_class_levels_are_the_road_classes_probability(cpu, seed, classes, logits):
    answer = np.random.default_rng(seed).normal(0, 9 if logits else 0.5, (classes, 7, 13)).astype(np.float32)
    probability = answer if not logits else softmax(answer, axis=0) if classes > 1 else expit(answer)
    found = channels.class_levels(cpu, answer, range(0, classes, 2), logits=logits)
    assert np.abs(found - 255 * probability[::2].sum(axis=0).clip(0, 1)).max() < 0.8


@given(seeds, st.integers(1, 3), st.sampled_from([(3, "uint8"), (1, "float32")]))
def test_edge_directions_are_those_of_the_structure_tensor(cpu, seed, step, form):
    rng = np.random.default_rng(seed)
    pixels, (y, x) = rng.integers(0, 256, (form[0], 40, 50)).astype(form[1]), rng.integers((40, 50))
    rows, cols = ((at + step * np.arange(-10, 11)).clip(0, last) for at, last in ((y, 39), (x, 49)))
    down, across = np.gradient(pixels.sum(axis=0, dtype=float)[np.ix_(rows, cols)])
    wanted = -((across + 1j * down) ** 2).sum() / (across**2 + down**2).sum()
    found = channels.edge_directions(cpu, pixels, np.ones((40, 50), np.uint8), np.array([y * 50 + x]), step)
    assert found[0] == pytest.approx(wanted, abs=1e-4)
