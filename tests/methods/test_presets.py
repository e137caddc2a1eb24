"""Each paper's preset finds roads on scenes that are not its paper's."""

import numpy as np
import pytest
import shapely
from rasterio import Affine

import gpu_roads
from bench.radar import radar_amplitude
from bench.scoring import score
from gpu_roads.support.config_files import presets
from tests import drawing
from tests.drawing import GRID, NORTH_UP, UTM, lines, on_map

RADAR = [name for name in presets() if "-sar-" in name]
OPTICAL = [name for name in presets() if name not in (*RADAR, "accurate")]
COLOURS = {
    "pale on green": {},
    "dark on sand": {"ground": (190, 170, 130), "road": (60, 62, 68)},
    "dim": {"ground": 40, "road": 62, "noise": 2},
}


@pytest.mark.parametrize("colours", COLOURS)
@pytest.mark.parametrize("preset", OPTICAL)
def test_an_optical_preset_finds_streets_of_any_radiometry(preset, colours):
    network = gpu_roads.extract(drawing.photo(GRID, 9, **COLOURS[colours]), gsd=1, config=preset)
    assert drawing.quality(network, lines(*GRID)) > 0.75
    assert np.median(network.confidence) > 0.3


@pytest.mark.parametrize("gain", [0.01, 900])
@pytest.mark.parametrize("preset", RADAR)
def test_a_radar_preset_finds_streets_of_any_calibration(preset, gain):
    # The urban presets seek a street with the dark ground between its rows of houses.
    roads, place = on_map(lines(*GRID)), NORTH_UP @ Affine.scale(2.5)
    dark = shapely.get_parts(np.concatenate([shapely.offset_curve(roads, side) for side in (-8, 0, 8)]))
    image = gain * radar_amplitude(dark if "urban" in preset else roads, (160, 160), place, 0)
    network = gpu_roads.extract(image, transform=place, crs=UTM, config=preset)
    assert drawing.share_near(roads, network, 7.5) > 0.6
    assert np.median(network.confidence) > 0.3


@pytest.mark.parametrize("preset", RADAR)
def test_a_radar_preset_returns_roads_on_a_real_chip(data, preset):
    assert gpu_roads.extract(data / "sar/sar_hh.tif", config=preset).length_km > 0.3


@pytest.mark.parametrize("preset", OPTICAL)
def test_an_optical_preset_finds_roads_in_real_towns(data, preset):
    labels = sorted((data / "massachusetts/train/roads").glob("crop*"), key=lambda path: path.stat().st_size)
    towns = [data / "massachusetts/train/images" / f"{label.stem}.tif" for label in labels[-100::20]]
    assert score(towns, lambda image: gpu_roads.extract(image, config=preset)).quality > 0.15
