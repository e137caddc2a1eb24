"""Small models on our own CUDA kernels: on the emulated grid, and with `pytest -m gpu` on hardware."""

import lzma

import numpy as np
import pytest
import rasterio

import gpu_roads
from gpu_roads.backend import onnx
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.inference import predict
from gpu_roads.methods.learned.inference.predict import RoadPrediction, run_model
from gpu_roads.methods.learned.inference.programs import program_of
from gpu_roads.methods.learned.models.loading import SHIPPED, load_model
from gpu_roads.ops import network
from gpu_roads.scene.grid import Box, Patch
from gpu_roads.scene.sample import standardising
from tests import drawing
from tests.models import write_model
from tests.ops.test_network import LAYERS, check_layer
from tests.stored.test_version_1 import STORED


@pytest.mark.parametrize("form", LAYERS)
@pytest.mark.parametrize(("shape", "with_skip"), [((2, 3), False), ((19, 35), True)])
def test_each_kind_of_layer_equals_the_reference(cuda, form, shape, with_skip):
    check_layer(cuda, form, shape, with_skip)


@pytest.mark.parametrize("variant", network.VARIANTS, ids=str)
@pytest.mark.parametrize("form", LAYERS[:2])
def test_each_variant_equals_the_reference(cuda, form, variant):
    if variant.shared_bytes(network.Geometry(*form)) > cuda.shared_bytes:
        pytest.skip("this GPU has too little shared memory for the variant")
    check_layer(cuda, form, (37, 19), True, variant)


@pytest.mark.parametrize("kib", [48, 64, 99, 163, 227])
def test_each_gpu_gets_variants_that_fit_it(kib):
    for layer, *_ in program_of(load_model(None).content).steps:
        assert layer.usual_variant(kib << 10) in layer.variants(kib << 10)


def assert_alike(found, wanted):
    assert np.abs(found.levels / 255 - wanted.levels / 255).max() <= 0.02
    if wanted.width_at is not None:
        places = np.arange(0, wanted.levels.size, 37)
        assert found.width_at(places) == pytest.approx(wanted.width_at(places), rel=0.02)
    if wanted.main_at is not None:
        assert found.main_at(places) == pytest.approx(wanted.main_at(places), abs=0.1)


def assert_agrees_with_onnx_runtime(cuda, cpu, model, image):
    patch = Patch(image, np.ones(image.shape[1:], np.uint8), Box(0, 0, *image.shape[:0:-1]))
    mix = standardising(image.mean(axis=(1, 2)), image.std(axis=(1, 2)))
    with cuda.task():
        found, wanted = (run_model(Tile.of(backend, patch), model, mix, int8=False) for backend in (cuda, cpu))
        assert_alike(found._replace(levels=cuda.download(found.levels)), wanted)
    return wanted.levels


def test_the_shipped_model_agrees_with_onnx_runtime(cuda, cpu, town):
    levels = assert_agrees_with_onnx_runtime(cuda, cpu, load_model(None), town.image[:, 200:328, 200:360])
    assert (levels.min(), levels.max() > 240) == (0, True)


def test_a_model_of_the_first_release_does_too(cuda, cpu, town, tmp_path):
    (tmp_path / "old.onnx").write_bytes(lzma.decompress((STORED / "model.onnx.xz").read_bytes()))
    assert program_of(load_model(tmp_path / "old.onnx").content) is not None
    assert_agrees_with_onnx_runtime(cuda, cpu, load_model(tmp_path / "old.onnx"), town.image[:, :64, :64])


@pytest.mark.parametrize("name", ["massachusetts", "dubai"])
def test_real_crops_give_the_cpus_probabilities_and_from_them_its_network(cuda, data, monkeypatch, name):
    """The two halves are compared apart. One level of rounding can open a pinhole in a mask, and so move a road."""
    with rasterio.open(sorted((data / name / "val/images").iterdir())[3]) as dataset:
        image = dataset.read(window=((100, 388), (100, 388)))
    on_gpu = {}

    def with_the_gpus_answer(tile, *arguments, **options):
        seen, places = run_model(tile, *arguments, **options), np.arange(tile.valid.size)
        if tile.backend.name == "cuda":
            on_gpu[tile.box] = RoadPrediction(
                cuda.download(seen.levels).copy(), *(at and at(places).take for at in seen[1:])
            )
            return seen
        assert_alike(on_gpu[tile.box], seen)
        return on_gpu.pop(tile.box)

    monkeypatch.setattr(predict, "run_model", with_the_gpus_answer)
    found, wanted = (
        gpu_roads.extract(image, gsd=1, device=one, workers=1, set={"int8": False}) for one in ("cuda", "cpu")
    )
    assert (on_gpu, len(found)) == ({}, len(wanted))
    assert drawing.shared(found, wanted, 0.01) == 1


def test_the_default_needs_no_onnx_runtime_on_the_gpu_and_reuses_its_buffers(emulated_gpu, monkeypatch, tmp_path):
    monkeypatch.setattr(onnx, "_missing_provider", lambda: "onnxruntime-gpu is not installed")
    image = drawing.photo([[(0, 20), (96, 30)]], 9, (48, 96))
    assert len(gpu_roads.extract(image, gsd=1, device="cuda")) == 1
    program = program_of(load_model(None).content)
    assert emulated_gpu.launches.count("convolve") == len(program.steps)
    assert len({step.buffer for step in program.steps}) <= 5
    assert max(emulated_gpu.downloads) < 4000
    with pytest.raises(gpu_roads.InputError, match="onnxruntime-gpu"):
        gpu_roads.extract(image, gsd=1, device="cuda", model=write_model(tmp_path / "mine.onnx"))


@pytest.mark.parametrize("shape", [("n", 3, "h", "w"), (1, 3, 64, 64)])
def test_other_models_take_onnx_runtimes_provider(emulated_gpu, tmp_path, shape):
    model = write_model(tmp_path / "mine.onnx", shape=shape, normalisation="standard")
    image = drawing.photo([[(0, 40), (120, 50)]], 9, (96, 120))
    found, wanted = (gpu_roads.extract(image, gsd=1, device=one, model=model) for one in ("cuda", "cpu"))
    assert (len(found), drawing.shared(found, wanted, 0.01), "convolve" in emulated_gpu.launches) == (1, 1, False)


def test_a_graph_that_was_changed_is_not_taken_for_ours():
    import onnx as files

    for operator, other in (("Relu", "Elu"), ("Add", "Mul"), ("Sigmoid", "Tanh")):
        model = files.load(SHIPPED)
        next(node for node in model.graph.node if node.op_type == operator).op_type = other
        assert program_of(model.SerializeToString()) is None


def test_bench_times_the_model_both_ways(emulated_gpu):
    from gpu_roads.diagnostics.model_timing import time_model

    assert min(time_model(32, 1).values()) > 0
