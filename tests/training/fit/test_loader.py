"""The batches and the teachers' predictions that the steps learn from."""

import multiprocessing
import threading
from itertools import islice, repeat
from types import SimpleNamespace

import pytest

from gpu_roads.methods.learned.models.architectures import SMALL
from tests import drawing
from tests.drawing import GRID, lines, on_map

torch = pytest.importorskip("torch")


@pytest.fixture
def loader_of(tmp_path):
    from gpu_roads.training.data.dataset import TrainingSet
    from gpu_roads.training.data.pairs import find_pairs
    from gpu_roads.training.fit.loader import Loader

    image = drawing.save(tmp_path / "grid.tif", drawing.photo(GRID, 9))
    roads = drawing.save_vectors(tmp_path / "grid.geojson", on_map(lines(*GRID)))
    dataset = TrainingSet(drawing.labelled(find_pairs(image, roads)), SMALL)
    return lambda *teachers: Loader([dataset], [1], teachers, batch_size=2, seed=0, device="cpu")


@pytest.mark.parametrize("steps", [range(3, 3), range(3, 5), range(3, 16)])
def test_threads_make_the_same_batches_in_order_and_teachers_take_turns(loader_of, steps):
    loader, threads = loader_of(lambda image: image + 0, lambda image: image + 1), torch.get_num_threads()
    for step, alone, ahead in zip(steps, loader.of_steps(steps, 0), loader.of_steps(steps, 2), strict=True):
        torch.testing.assert_close(alone, ahead)
        torch.testing.assert_close(ahead.soft_target, ahead.batch.teacher_image + step % 2)
    assert torch.get_num_threads() == threads


def test_a_teacher_that_fails_ends_the_batches_and_their_threads(loader_of):
    def fail(image):
        raise MemoryError

    loader = loader_of(fail)
    before = set(threading.enumerate())
    with pytest.raises(MemoryError):
        next(loader.of_steps(range(10**6), 2))
    assert set(threading.enumerate()) <= before


def test_the_last_steps_keep_the_statistics_of_the_batch_norms(loader_of):
    from gpu_roads.training.fit.optimiser import Trainer
    from gpu_roads.training.models.network import RoadNet

    net = RoadNet(SMALL)
    trainer = Trainer(net, steps=20, rate=0.01, device="cpu")
    trainer.step, norm = 16, net.norms["a4"]
    seen = [
        (norm.running_mean.sum().item(), norm.weight.sum().item())
        for _ in trainer.run(loader_of().of_steps(range(16, 20), 0))
    ]
    assert [len(set(values)) for values in zip(*seen, strict=True)] == [2, 4]


def test_teachers_see_the_crops_without_photometric_distortion(loader_of):
    loader = loader_of(lambda image: image)
    same = [
        torch.equal(*pair)
        for batch, soft_target, _ in loader.of_steps(range(20), 0)
        for pair in zip(batch.image, soft_target, strict=True)
    ]
    assert 0.5 < sum(same) / len(same) < 0.95


def test_processes_make_the_same_batches_in_half_floats_and_end_with_them(loader_of):
    loader, steps = loader_of(lambda image: image + 0, lambda image: image + 1), range(3, 10**8)
    made = loader.from_processes(steps, 2)
    for step in steps[:5]:
        torch.testing.assert_close(next(made), loader.of_step(step), rtol=1e-3, atol=5e-3)
    made.close()
    assert not multiprocessing.active_children()


def test_a_limit_of_time_sets_the_steps_and_the_rate_falls_by_its_end(loader_of, monkeypatch):
    from gpu_roads.training.fit import optimiser
    from gpu_roads.training.models.network import RoadNet

    rates, batch = [], loader_of().of_step(0)
    monkeypatch.setattr(optimiser, "time", SimpleNamespace(monotonic=lambda: 2.0 * len(rates)))
    monkeypatch.setattr(optimiser.Trainer, "_update", lambda _, rate: rates.append(rate))
    first, second = (optimiser.Trainer(RoadNet(SMALL), steps=10**8, rate=1, device="cpu", seconds=20) for _ in range(2))
    list(islice(first.run(repeat(batch)), 4))
    second.restore(first.state())
    assert len(list(second.run(repeat(batch)))) == 6
    assert (max(rates), rates[-1]) == pytest.approx((1, 1 / 7))


def test_processes_cut_up_the_same_pieces(tmp_path, monkeypatch):
    from gpu_roads.training.data import dataset
    from gpu_roads.training.data.pairs import find_pairs

    for seed in range(3):
        drawing.save(tmp_path / f"images/{seed}.tif", drawing.photo(GRID, 9, (200 + seed, 300), seed=seed))
    pairs = find_pairs(tmp_path / "images", drawing.save_vectors(tmp_path / "grid.geojson", on_map(lines(*GRID))))
    monkeypatch.setattr(dataset, "_SCENES_PER_PROCESS", 1)
    alone, apart = (dataset.TrainingSet(drawing.labelled(pairs), SMALL, cores) for cores in (1, 2))
    assert [piece.shape for piece in apart.pieces] == [(200, 300), (201, 300), (202, 300)]
    assert [apart.planes(one).tobytes() for one in apart.pieces] == [
        alone.planes(one).tobytes() for one in alone.pieces
    ]
