"""More crops are cut where the model that training starts from is wrong."""

import numpy as np
import pytest

from gpu_roads.methods.learned.models.architectures import SMALL
from gpu_roads.methods.learned.models.loading import SHIPPED
from tests import drawing
from tests.drawing import lines, on_map

pytest.importorskip("torch")


@pytest.mark.parametrize("turns", [0, 1])
def test_missed_and_false_roads_count_by_their_length(turns):
    from gpu_roads.training.fit.hard_examples import hard_examples

    found = np.zeros((100, 70), bool)
    found[20:27, :30] = found[60:67] = True
    distance = np.abs(np.arange(100) - 21)[:, None] + np.zeros(70)
    wrong = np.rot90(hard_examples(np.rot90(found, turns), np.rot90(distance, turns), SMALL), -turns)
    assert np.flatnonzero(wrong[21]).tolist() == list(range(34, 70))
    assert (wrong[60:67].sum(), wrong.sum()) == (70, 70 + 36)


def test_an_error_that_the_teacher_shares_is_left_out():
    from gpu_roads.training.fit.hard_examples import hard_examples

    distance = np.abs(np.arange(100) - 21)[:, None] + np.zeros(70)
    found, teachers_roads = np.zeros((2, 100, 70), bool)
    found[60:67] = True
    teachers_roads[20:27, :30] = teachers_roads[60:67, :40] = True
    wrong = hard_examples(found, distance, SMALL, teachers_roads)
    assert np.flatnonzero(wrong[21]).tolist() == list(range(34))
    assert np.flatnonzero(wrong[60:67].any(axis=0)).tolist() == list(range(44, 70))


def test_crops_are_cut_at_the_roads_that_image_and_labels_do_not_share(tmp_path):
    from gpu_roads.training.data.dataset import TrainingSet
    from gpu_roads.training.data.pairs import Pair
    from gpu_roads.training.fit.batches import _place
    from gpu_roads.training.fit.hard_examples import mine_hard_examples
    from gpu_roads.training.models.onnx_file import from_onnx
    from gpu_roads.training.models.teacher import Teacher

    right, unlabelled, unseen = ([(0, row), (250, row)] for row in (40, 120, 200))
    image = drawing.save(tmp_path / "scene.tif", drawing.photo([right, unlabelled], 9, (250, 250)))
    roads = drawing.save_vectors(tmp_path / "roads.geojson", on_map(lines(right, unseen)))
    dataset, rng = TrainingSet(drawing.labelled([Pair(image, roads)]), SMALL), np.random.default_rng(0)
    assert {_place(dataset, rng) for _ in range(50)} == {"road", "any"}

    mine_hard_examples(dataset, from_onnx(SHIPPED), [], "cpu")
    assert {_place(dataset, rng) for _ in range(50)} == {"road", "any", "hard"}
    rows = dataset.pieces[0].on_hard_examples[:, 1]
    counts = [np.count_nonzero(np.abs(rows - row) < 10) for row in (40, 120, 200)]
    assert counts == pytest.approx([0, 250, 250], rel=0.4)

    mine_hard_examples(dataset, from_onnx(SHIPPED), [Teacher(SHIPPED, 1.0, "cpu")], "cpu")
    assert dataset.pieces[0].hard_length == 0
