"""The default thresholds follow the model's confidence in a scene."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from gpu_roads.methods.learned.calibration import ConfidenceStatistics
from tests import drawing
from tests.drawing import NORTH_UP
from tests.models import write_model

OURS = {"gpu_roads_format": "1", "max_upsampling": "4"}
FAINT = (0.68, 0.43)


def stripes(folder, profile=FAINT, every=60, shape=(240, 210), notes=OURS, contrast=9):
    """Level roads `every` m apart, and a model that gives their middles and sides the probabilities of `profile`."""
    across = (np.arange(shape[0]) - every // 2) % every
    probability = np.select([(across >= 2) & (across < 4), across < 6], profile, 0.002)
    logits = np.log(probability / (1 - probability))
    image = np.broadcast_to(100 + contrast * (logits - logits.min())[:, None], (3, *shape)).astype(np.float32)
    model = write_model(folder / "model.onnx", weights=[[logits.std(), 0, 0]], bias=[logits.mean()], **notes)
    return drawing.save(folder / "stripes.tif", image), model


def thresholds(network):
    used = network.metadata["configuration"][0]["learned"]
    return used["threshold"], used["low_threshold"]


@pytest.mark.parametrize(
    ("profile", "used", "roads"),
    [
        ((0.9, 0.6), (0.75, 0.45), 4),
        (FAINT, (0.6, 0.36), 4),
        ((0.62, 0.33), (0.75, 0.45), 0),
        ((0.2, 0.1), (0.75, 0.45), 0),
    ],
)
def test_faint_roads_count_where_all_are_faint_and_the_guess_is_printed(tmp_path, caplog, profile, used, roads):
    scene, model = stripes(tmp_path, profile)
    with caplog.at_level(logging.INFO):
        network = gpu_roads.extract(scene, model=model)
    assert (thresholds(network), len(network)) == (used, roads)
    assert ("probability of 0.6 and not 0.75" in caplog.text) == (used[0] < 0.75)


@pytest.mark.parametrize("look", [{"every": 400, "shape": (400, 210), "contrast": 16}, {"contrast": 3.4}])
def test_a_lone_faint_line_and_the_streaks_of_an_even_scene_are_no_roads(tmp_path, look):
    scene, model = stripes(tmp_path, **look)
    assert len(gpu_roads.extract(scene, model=model)) == 0


@pytest.mark.parametrize(
    ("stated", "notes", "used"),
    [
        ({"threshold": 0.75}, OURS, (0.75, 0.45)),
        ({"low_threshold": 0.2}, OURS, (0.75, 0.2)),
        ({}, OURS | {"threshold": "0.7"}, (0.7, 0.45)),
        ({}, {}, (0.75, 0.45)),
    ],
)
def test_stated_thresholds_and_those_of_other_models_stay(tmp_path, stated, notes, used):
    scene, model = stripes(tmp_path, notes=notes)
    assert thresholds(gpu_roads.extract(scene, model=model, set=stated)) == used


def test_neither_the_tiles_nor_the_recorded_thresholds_change_the_network(tmp_path):
    scene, model = stripes(tmp_path, (0.74, 0.5), shape=(1140, 700))
    whole = gpu_roads.extract(scene, model=model)
    stated = dict(zip(("threshold", "low_threshold"), thresholds(whole), strict=True))
    assert (stated["threshold"] < 0.75, len(whole)) == (True, 19)
    for other in (gpu_roads.extract(scene, model=model, **how) for how in ({"tile_size": 256}, {"set": stated})):
        assert (thresholds(other), other.length_m.tolist()) == (thresholds(whole), whole.length_m.tolist())


@pytest.mark.parametrize(("gsd", "used"), [(5, (0.75, 0.45)), (10, (0.56, 0.34))])
def test_the_thresholds_fall_in_coarse_pixels(tmp_path, gsd, used):
    blank = drawing.photo([], shape=(32, 32), noise=0)
    scene = drawing.save(tmp_path / "coarse.tif", blank, transform=NORTH_UP @ drawing.Affine.scale(gsd))
    assert thresholds(gpu_roads.extract(scene)) == used
    assert thresholds(gpu_roads.extract(scene, set={"threshold": 0.6})) == (0.6, 0.45)
    assert thresholds(gpu_roads.extract(scene, model=write_model(tmp_path / "mine.onnx"))) == (0.75, 0.45)


@given(st.lists(st.integers(0, 255), max_size=50), st.integers(1, 2000))
def test_more_empty_ground_never_lowers_the_thresholds(levels, empty):
    some, more = (ConfidenceStatistics.of(np.uint8(levels + [0] * count)).threshold_share for count in (0, empty))
    assert 0.8 <= some <= more <= 1
