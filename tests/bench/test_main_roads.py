"""The head for main roads is fitted to a finished model."""

import numpy as np
import pytest

from gpu_roads.methods.learned.models.loading import SHIPPED

torch = pytest.importorskip("torch")


def test_the_regression_finds_the_odds_whatever_the_features_scale():
    from bench.main_roads import _regression

    rng = np.random.default_rng(0)
    features = rng.normal((5, 0, -2), (2, 0.5, 1), (20_000, 3))
    is_main = rng.logistic(size=len(features)) < features @ (0.4, -1, 0) - 3
    weights, bias = _regression(torch.tensor(features).float(), torch.tensor(is_main).float())
    assert [*weights.tolist(), bias.item()] == pytest.approx([0.4, -1, 0, -3], rel=0.1, abs=0.05)


def test_the_head_leaves_the_other_outputs_of_the_bytes_as_they_are(cpu, town):
    from dataclasses import replace

    from gpu_roads.methods.learned.inference.predict import byte_program, run_program
    from gpu_roads.methods.learned.models.layers import MAIN_CHANNEL
    from gpu_roads.methods.learned.models.loading import load_model

    if (program := byte_program(load_model(SHIPPED))) is None:
        pytest.skip("needs AVX2")
    image = np.ascontiguousarray(town.image[:, 200:328, 200:360])
    arguments = image, np.ones(image.shape[1:], np.uint8), np.eye(3, 4)
    whole, without = (
        run_program(cpu, one, *arguments) for one in (program, replace(program, steps=program.steps[:-1]))
    )
    assert np.array_equal(whole[..., :MAIN_CHANNEL], without[..., :MAIN_CHANNEL])
    assert whole[..., MAIN_CHANNEL].std() > 1
