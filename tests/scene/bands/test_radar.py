"""Knowing radar by its name, and power by its speckle."""

import numpy as np
import pytest

import gpu_roads
from gpu_roads.scene.opening import open_scene
from tests import drawing
from tests.drawing import GRID, lines, on_map


def power(looks, seed=0):
    ground = np.where(drawing.mask(GRID, 10, (400, 400)), 0.016, 0.1)
    return np.float32(ground * np.random.default_rng(seed).gamma(looks, 1 / looks, ground.shape))


@pytest.mark.parametrize(
    ("name", "sensor"),
    [
        ("S1A_IW_20260611T051234_DVP_RTC10_G_gpuned_ABCD.tif", "sar"),
        ("s1b-iw-grd-vv-20260611t051234-001.tiff", "sar"),
        ("OPERA_L2_RTC-S1_T064-135523-IW2.tif", "sar"),
        ("CAPELLA_C09_SP_GEO_HH_20260611.tif", "sar"),
        ("ICEYE_X7_GRD_SM_36535.tif", "sar"),
        ("2026-06-11-05-12-34_UMBRA-04_GEC.tif", "sar"),
        ("harbour_VH.TIF", "sar"),
        ("harbour-hh_db.tif", "sar"),
        ("S2A_T33UVR_pan.tif", "optical"),
        ("s1a.tif", "optical"),
        ("umbral_street.tif", "optical"),
        ("hh_district_pan.tif", "optical"),
        ("capella/savvy.tif", "optical"),
    ],
)
def test_radar_is_known_by_its_name_and_says_so(tmp_path, name, sensor):
    scene = open_scene(drawing.save(tmp_path / name, power(4)))
    assert (scene.sensor, "its name says" in " ".join(scene.guesses)) == (sensor, sensor == "sar")


def test_a_photograph_stays_one_whatever_its_name(tmp_path):
    assert open_scene(drawing.save(tmp_path / "ortho_HH.tif", drawing.photo(GRID))).sensor == "optical"


@pytest.mark.parametrize("looks", [1, 2, 4, 10, 30])
@pytest.mark.parametrize(
    ("scale", "convert"), [("power", np.abs), ("amplitude", np.sqrt), ("db", lambda p: 10 * np.log10(p))]
)
def test_the_scale_is_told_from_speckle_alone(tmp_path, looks, scale, convert):
    assert open_scene(drawing.save(tmp_path / "a_VV.tif", convert(power(looks, looks)))).radar_scale == scale


def test_power_with_no_bright_target_gives_its_roads(tmp_path):
    network = gpu_roads.extract(drawing.save(tmp_path / "a_VV.tif", power(4)))
    assert drawing.quality(network, on_map(lines(*GRID))) > 0.95
