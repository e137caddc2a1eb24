"""`gpu-roads train`, from labels to a model file."""

import dataclasses
from dataclasses import replace

import numpy as np
import pytest

import gpu_roads
from gpu_roads.methods.learned.models.architectures import SMALL
from gpu_roads.methods.learned.models.loading import load_model
from tests import drawing
from tests.drawing import GRID, lines, on_map
from tests.models import write_model

torch = pytest.importorskip("torch")


@pytest.fixture
def scene(tmp_path):
    return drawing.save(tmp_path / "images/grid.tif", drawing.photo(GRID, 9))


@pytest.fixture
def train(command, scene, tmp_path, brief_calibration):
    (tmp_path / "labels").mkdir()
    drawing.save_vectors(tmp_path / "labels/grid.geojson", on_map(lines(*GRID)))
    return lambda *options, labels="labels": command(
        "train", "images", labels, "--batch-size", 2, "--workers", 1, "--json", *options
    )


@pytest.mark.parametrize("size", ["small", "large", "first", "small main"])
def test_the_onnx_file_computes_what_pytorch_does_and_gives_the_network_back(cpu, size, tmp_path):
    from gpu_roads.methods.learned.models.architectures import ARCHITECTURES
    from gpu_roads.training.models.network import RoadNet
    from gpu_roads.training.models.onnx_file import from_onnx, to_onnx

    torch.manual_seed(0)
    spec = dataclasses.replace(ARCHITECTURES[size.split()[0]], has_main="main" in size)
    net, functional = RoadNet(spec), torch.nn.functional
    image = (drawing.photo(GRID, 9, (128, 160)).astype(np.float32) - 90) / 25
    for norm in net.norms.values():
        norm.momentum = 1.0
    net(torch.tensor(image[None]))  # gives the batch norms real statistics
    (tmp_path / "m.onnx").write_bytes(to_onnx(net, {}))
    seen = {}
    with torch.no_grad():
        prediction = from_onnx(tmp_path / "m.onnx").folded()(torch.tensor(image[None]), seen)
        main = [functional.interpolate(net.main(seen["d8"]), scale_factor=2)] if spec.has_main else []
    plain = prediction.logits.sigmoid()
    valley = (functional.avg_pool2d(plain, 5, 1, 2, count_include_pad=False) - plain).relu()
    wanted = [functional.interpolate((plain - 3 * valley).relu(), scale_factor=2, mode="bilinear")]
    wanted += [prediction.log_width.exp()] if size != "first" else []
    wanted += main
    assert not from_onnx(tmp_path / "m.onnx").spec.has_main  # training would leave that head behind
    found = cpu.network(to_onnx(net, {}))(image, [tuple(one.shape[1:]) for one in wanted])
    assert wanted[0].std() > 0.005
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs[0].numpy(), rtol=2e-3, atol=1e-3)


def test_masks_are_labels_and_real_surfaces_teach_widths(train, tmp_path):
    from gpu_roads.training.data.dataset import LEVELS_PER_WIDTH, Plane, TrainingSet
    from gpu_roads.training.data.pairs import find_pairs

    for folder, widths, words in (("even", 8, "buffered lines"), ("real", [6, 6, 6, 18, 18, 18], "real surfaces")):
        drawing.save(tmp_path / folder / "grid.tif", drawing.mask(GRID, widths, (400, 400)))
        result = train("--steps", 1, "--overwrite", labels=folder)
        assert (result.status, words in result.err) == (0, True)
        dataset = TrainingSet(drawing.labelled(find_pairs(tmp_path / "images", tmp_path / folder)), SMALL)
        planes = dataset.planes(dataset.pieces[0])
        assert dataset.pieces[0].road_length == pytest.approx(2400, rel=0.03)
        on_roads = planes[Plane.WIDTH][[70, 140], [140, 80]] / LEVELS_PER_WIDTH
        assert on_roads == pytest.approx([0, 0] if folder == "even" else [6, 18], abs=1)


@pytest.mark.parametrize(
    ("size", "teacher", "is_marked"), [("small", False, True), ("large", False, False), ("large", True, True)]
)
def test_a_large_models_errors_are_mined_only_beside_a_teacher(train, tmp_path, monkeypatch, size, teacher, is_marked):
    from gpu_roads.methods.learned.models.architectures import ARCHITECTURES
    from gpu_roads.training.fit import run
    from gpu_roads.training.models.network import RoadNet
    from gpu_roads.training.models.onnx_file import to_onnx

    marked = []
    monkeypatch.setattr(run, "mine_hard_examples", lambda *arguments: marked.append(arguments))
    (tmp_path / "start.onnx").write_bytes(to_onnx(RoadNet(ARCHITECTURES[size]), {}))
    teachers = ["--teacher", write_model(tmp_path / "bright.onnx")] if teacher else []
    assert train("--model", "start.onnx", "--steps", 1, *teachers).status == 0
    assert bool(marked) == is_marked


def test_a_large_model_trains_runs_and_teaches(train, imagenet, tmp_path):
    assert train("--size", "large", "--steps", 2, "-o", "large.onnx").status == 0
    assert load_model(tmp_path / "large.onnx").quantised is None
    teachers = [tmp_path / "large.onnx", write_model(tmp_path / "bright.onnx")]
    assert train("--teacher", teachers[0], "--teacher", teachers[1], "--steps", 2, "--workers", 2).status == 0
    assert all(load_model(one).sha256 in load_model(tmp_path / "model.onnx").metadata["recipe"] for one in teachers)
    assert train("--model", "large.onnx", "--size", "small", "--overwrite").refused("large.onnx", "--teacher")
    half_metre = write_model(tmp_path / "fine.onnx", resolution_m="0.5")
    assert train("--teacher", half_metre, "--overwrite").refused("fine.onnx", "cannot teach")


@pytest.mark.parametrize("design", ["small", "large", "first"])
def test_a_teacher_predicts_alike_in_pytorch_and_in_onnx_runtime(tmp_path, monkeypatch, design):
    from gpu_roads.methods.learned.models import architectures
    from gpu_roads.training.models import network, onnx_file, teacher

    torch.manual_seed(0)
    (path := tmp_path / "teacher.onnx").write_bytes(
        onnx_file.to_onnx(network.RoadNet(architectures.ARCHITECTURES[design]), {})
    )
    images, predictions = torch.randn(2, 3, 64, 64), []
    for is_fast in (False, True):
        monkeypatch.setattr(teacher, "has_fast_bfloat16", lambda _, is_fast=is_fast: is_fast)
        predictions.append(teacher.Teacher(path, 1.0, "cpu")(images))
    torch.testing.assert_close(*predictions, atol=1e-4, rtol=0)


def test_the_loss_is_least_where_the_student_leans_to_its_teacher(tmp_path):
    from gpu_roads.training.fit.batches import Batch
    from gpu_roads.training.fit.loss import road_loss
    from gpu_roads.training.models.network import Prediction
    from gpu_roads.training.models.teacher import Teacher

    bright, ones = torch.full((1, 3, 32, 32), 3.0), torch.ones(1, 1, 16, 16)
    soft_target = Teacher(write_model(tmp_path / "bright.onnx"), 1.0, "cpu")(bright)
    no_road = Batch(bright, distance=20 * ones, width=0 * ones, loss_mask=ones, teacher_image=bright)
    for teacher, best in ((None, -6), (soft_target, 0.5)):
        losses = {logit: road_loss(Prediction(logit * ones, None), no_road, SMALL, teacher) for logit in (-6, 0.5, 6)}
        assert min(losses, key=losses.get) == best


def test_it_learns_from_scratch_and_fine_tunes(train, scene):
    assert train("--steps", 1, "-o", "blank.onnx").json["quality"] < 0.3
    assert train("--steps", 150, "--rate", 0.02).json["quality"] > 0.7
    assert train("--steps", 2, "--fine-tune", "-o", "tuned.onnx").json["quality"] > 0.9
    assert gpu_roads.extract(scene, model="tuned.onnx").junction_count == 9


def test_an_interrupted_run_resumes_to_the_same_model(train, tmp_path, monkeypatch):
    from gpu_roads.training.fit import loader, optimiser

    train("--steps", 6, "-o", "whole.onnx")
    real, drawn = loader.draw_batch, []

    def draw(*arguments, **options):
        drawn.append(1)
        if len(drawn) == 4:
            raise KeyboardInterrupt
        return real(*arguments, **options)

    monkeypatch.setattr(loader, "draw_batch", draw)
    monkeypatch.setattr(optimiser, "_SAVE_EVERY_S", 0)
    assert (train("--steps", 6).status, (tmp_path / "model.onnx").exists()) == (130, False)
    assert train("--steps", 6, "--seed", 1).refused("model.onnx.checkpoint", "other seed")
    assert "step 6 of 6" in train("--steps", 6).err
    assert len(drawn) == 7
    assert (tmp_path / "model.onnx").read_bytes() == (tmp_path / "whole.onnx").read_bytes()


def test_minutes_and_steps_each_end_the_learning(train):
    assert train("--minutes", 0.001).json["steps"] < 100
    result = train("--minutes", 60, "--steps", 3, "--overwrite").json
    assert (result["steps"], result["crops_per_s"] > 0, 0 < result["waiting_share"] < 1) == (3, True, True)


def test_a_blend_starts_from_the_mean_of_two_models(train, tmp_path):
    from gpu_roads.methods.learned.models.architectures import FIRST
    from gpu_roads.methods.learned.models.loading import SHIPPED
    from gpu_roads.training.models.network import RoadNet
    from gpu_roads.training.models.onnx_file import from_onnx, to_onnx

    other, wanted = from_onnx(SHIPPED), from_onnx(SHIPPED).head.bias.detach() + 1
    other.head.bias.data += 2
    (tmp_path / "other.onnx").write_bytes(to_onnx(other, {}))
    (tmp_path / "first.onnx").write_bytes(to_onnx(RoadNet(FIRST), {}))
    assert train("--blend", "other.onnx").refused("other.onnx", "--fine-tune")
    assert train("--fine-tune", "--blend", "first.onnx").refused("first.onnx", "other layers")
    assert train("--fine-tune", "--blend", "other.onnx", "--steps", 1, "--rate", 1e-6).status == 0
    torch.testing.assert_close(from_onnx(tmp_path / "model.onnx").head.bias, wanted, atol=1e-3, rtol=0)


def test_wrong_data_gets_one_line(train, tmp_path):
    far = drawing.save_vectors(tmp_path / "far.gpkg", on_map(lines(*GRID)), crs="EPSG:32634")
    assert train(labels=far).refused("far.gpkg", "no road lies on")
    assert train("--model", write_model(tmp_path / "mine.onnx")).refused("mine.onnx", "other layers")
    drawing.save(tmp_path / "images/lonely.tif", drawing.photo(GRID))
    assert train().refused("lonely.tif", "no centrelines or mask")


def test_a_checkpoint_resumes_only_on_the_same_data(train, scene, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("gpu_roads.workflows.train.with_quantised_copy", stop)
        assert train("--steps", 1, "--bands", "red=1,green=2,blue=3").status == 130
    same = ("--steps", 1, "--bands", "Blue=3, green=2, red=1")
    assert train("--steps", 1, "--bands", "red=3,green=2,blue=1").refused("model.onnx.checkpoint", "other --bands;")
    for option in ("--gsd", "--nodata", "--road"):
        assert train(*same, option, 2).refused(f"other {option};")
    for file, word, change in (
        (tmp_path / "labels/grid.geojson", "labels", lambda path: drawing.save_vectors(path, on_map(lines(*GRID[1:])))),
        (scene, "pixels", lambda path: drawing.save(path, drawing.photo(GRID, 9, seed=1))),
    ):
        before = file.read_bytes()
        change(file)
        assert train(*same).refused(f"other {word};")
        file.write_bytes(before)  # as a copy to another machine would, with a new time
    resumed = train(*same)
    assert (resumed.status, "step 1 of 1" in resumed.err) == (0, False)


@pytest.mark.parametrize("metres", [0.5, 2.0])
def test_labels_and_synthetic_roads_keep_their_metres_in_any_models_pixels(scene, tmp_path, metres):
    from gpu_roads.training.augment.synthetic import paved_road
    from gpu_roads.training.data.crops import NO_ROAD, cut_crop
    from gpu_roads.training.data.dataset import LEVELS_PER_DISTANCE, LEVELS_PER_WIDTH, Plane, TrainingSet
    from gpu_roads.training.data.pairs import find_pairs

    mask = drawing.save(tmp_path / "mask.tif", drawing.mask(GRID, [6, 6, 6, 18, 18, 18], (400, 400)))
    dataset = TrainingSet(drawing.labelled(find_pairs(scene, mask)), replace(SMALL, resolution_m=metres))
    beside = dataset.planes(dataset.pieces[0])[:, round(140 / metres), round(92 / metres)]  # 12 m from a wide road
    assert dataset.pieces[0].shape == (400 / metres,) * 2
    assert beside[Plane.DISTANCE] / LEVELS_PER_DISTANCE == pytest.approx(12, abs=metres + 0.1)
    assert beside[Plane.WIDTH] / LEVELS_PER_WIDTH == pytest.approx(18, abs=1)
    crop = cut_crop(dataset, "any", 1, rng := np.random.default_rng(0))
    crop.distance = torch.full_like(crop.distance, NO_ROAD)
    paved_road(crop, rng)
    slope = np.hypot(*np.gradient(crop.distance.numpy()))
    assert np.median(slope[(crop.distance > 3) & (crop.distance < 15)]) == pytest.approx(metres, rel=0.1)


@pytest.mark.usefixtures("brief_calibration")
def test_python_trains_a_model_for_other_pixels_and_leaves_pytorch_as_it_was(scene, tmp_path):
    labels = drawing.save_vectors(tmp_path / "grid.geojson", on_map(lines(*GRID)))
    model, brief, steps = tmp_path / "coarse.onnx", {"batch_size": 2, "workers": 1, "steps": 2}, []
    before = torch.get_num_threads(), torch.get_rng_state().tolist()
    summary = gpu_roads.train(
        scene,
        labels,
        output=model,
        fine_tune=True,
        resolution_m=1.5,
        progress=lambda *step: steps.append(step),
        **brief,
    )
    assert (steps, summary.held_out, summary.quality > 0.9) == ([(1, 2), (2, 2)], False, True)
    assert (torch.get_num_threads(), torch.get_rng_state().tolist()) == before
    assert load_model(model).spec == replace(SMALL, resolution_m=1.5)
    assert gpu_roads.extract(scene, model=model).metadata["configuration"][0]["learned"]["resolution_m"] == 1.5
    gpu_roads.train([scene], [labels], output=tmp_path / "again.onnx", model=model, teacher=model, **brief)
    assert load_model(tmp_path / "again.onnx").spec.resolution_m == 1.5
    for options, words in (
        ({"teacher": model}, "cannot teach"),
        ({"steps": 0}, "steps"),
        ({"stepz": 1}, "did you mean steps"),
    ):
        with pytest.raises(gpu_roads.InputError, match=words):
            gpu_roads.train(scene, labels, output=tmp_path / "other.onnx", **options)
