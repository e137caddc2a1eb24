"""What the probabilities mean: thresholds in coarse pixels, and `confidence`."""

import numpy as np
import pytest

import gpu_roads
from gpu_roads.methods.learned import calibration
from tests import drawing
from tests.drawing import NORTH_UP
from tests.models import write_model

OURS = {"gpu_roads_format": "1", "max_upsampling": "4"}


def stripes(folder, probability, **notes):
    """Four level roads, and a model that gives them `probability`."""
    logits = calibration.logit(np.where((np.arange(240) - 30) % 60 < 6, probability, 0.002))
    image = np.broadcast_to(100 + 9 * (logits - logits.min())[:, None], (3, 240, 210)).astype(np.float32)
    model = write_model(folder / "model.onnx", weights=[[logits.std(), 0, 0]], bias=[logits.mean()], **notes)
    return gpu_roads.extract(drawing.save(folder / "stripes.tif", image), model=model)


def thresholds(network):
    used = network.metadata["configuration"][0]["learned"]
    return used["threshold"], used["low_threshold"]


@pytest.mark.parametrize("probability", [0.8, 0.95])
def test_confidence_is_scaled_for_our_models_alone(tmp_path, monkeypatch, probability):
    monkeypatch.setattr(calibration, "DEFAULT", calibration.PlattScaling(2, -1))
    odds = (probability / (1 - probability)) ** 2 / np.e
    assert stripes(tmp_path, probability, **OURS).confidence == pytest.approx([odds / (1 + odds)] * 4, abs=0.01)
    assert stripes(tmp_path, probability).confidence == pytest.approx([probability] * 4, abs=0.01)


def test_the_thresholds_do_not_follow_the_scene(tmp_path):
    faint, clear = (stripes(tmp_path, probability, **OURS) for probability in (0.55, 0.95))
    assert (thresholds(faint), len(faint), len(clear)) == (thresholds(clear), 0, 4)


@pytest.mark.parametrize(("gsd", "share"), [(3, 1), (10, 0.6)])
def test_the_thresholds_fall_in_coarse_pixels(tmp_path, gsd, share):
    blank = drawing.photo([], shape=(32, 32), noise=0)
    high, low = thresholds(gpu_roads.extract(blank, gsd=1))
    scene = drawing.save(tmp_path / "coarse.tif", blank, transform=NORTH_UP @ drawing.Affine.scale(gsd))
    assert thresholds(gpu_roads.extract(scene)) == pytest.approx((share * high, share * low), abs=0.006)
    assert thresholds(gpu_roads.extract(scene, set={"threshold": 0.6})) == (0.6, low)
    assert thresholds(gpu_roads.extract(scene, model=write_model(tmp_path / "mine.onnx"))) == (high, low)


@pytest.mark.parametrize(("gsd", "values", "used"), [(0.5, {}, 0.8), (0.6, {}, 1), (0.5, {"resolution_m": 1}, 1)])
def test_fine_scenes_are_seen_closer_unless_a_size_is_stated(gsd, values, used):
    network = gpu_roads.extract(drawing.photo([], shape=(64, 64)), gsd=gsd, set=values)
    assert network.metadata["configuration"][0]["learned"]["resolution_m"] == used
