"""The model file's contract, and training."""

import numpy as np
import onnx
import pytest
import shapely
from onnx import TensorProto, helper

import gpu_roads
from gpu_roads.methods.model import SHIPPED, load_model
from tests import drawing
from tests.drawing import GRID, NORTH_UP, lines, on_map


def write_model(path, operator="Sigmoid", shape=("n", 3, "h", "w"), **notes):
    """Bright is road."""
    weights = helper.make_tensor("weights", TensorProto.FLOAT, [1, shape[1], 1, 1], [2.0] * shape[1])
    bias = helper.make_tensor("bias", TensorProto.FLOAT, [1], [-6.0])
    nodes = [helper.make_node("Conv", ["x", "weights", "bias"], ["z"]), helper.make_node(operator, ["z"], ["y"])]
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, size)] for name, size in (("x", shape), ("y", None))
    ]
    model = helper.make_model(
        helper.make_graph(nodes, "bright", *ends, [weights, bias]),
        opset_imports=[helper.make_opsetid("", 17)],
        ir_version=8,
    )
    helper.set_model_props(model, notes)
    onnx.save(model, path)
    return path


@pytest.fixture
def scene(tmp_path):
    return drawing.save(tmp_path / "images/grid.tif", drawing.photo(GRID, 9))


def test_the_shipped_model_is_small_and_sees_no_farther_than_it_says(cpu):
    model = load_model(None)
    assert SHIPPED.stat().st_size < 5e6
    image = np.random.default_rng(0).normal(size=(3, 352, 352)).astype(np.float32)
    plain = cpu.network(model.content)(image)
    for place in range(168, 168 + model.stride):
        poked = image.copy()
        poked[:, place, place] += 1000
        reach = np.abs(np.argwhere(cpu.network(model.content)(poked)[0] != plain[0]) - place).max()
        assert 40 < reach <= model.receptive_radius


@pytest.mark.parametrize("gsd", [0.3, 0.6, 2.0])
def test_pixel_sizes_from_0_3_to_2_m(town, gsd):
    from PIL import Image

    grey = Image.fromarray(town.image[:, 100:500, 100:500].mean(axis=0).astype(np.float32)).resize(
        (round(400 / gsd),) * 2, Image.Resampling.LANCZOS
    )
    place = NORTH_UP @ drawing.Affine.translation(100, 100) @ drawing.Affine.scale(400 / grey.width)
    network = gpu_roads.extract(np.asarray(grey), transform=place, crs=town.crs)
    truth = shapely.intersection(town.roads, on_map(shapely.box(100, 100, 500, 500)))
    assert (network.method, drawing.quality(network, shapely.get_parts(truth)) > 0.85) == ("learned", True)


def test_a_users_model_is_used(command, scene, tmp_path):
    command("extract", scene, "--set", f"model={write_model(tmp_path / 'mine.onnx')}")
    assert drawing.read_layer(tmp_path / "roads.gpkg")[1]["width_m"] == pytest.approx(9, abs=1)


def test_wrong_models_get_one_line(command, scene, tmp_path):
    (tmp_path / "text.onnx").write_text("hello")
    cases = {
        "text.onnx": "no ONNX model",
        "gone.onnx": "no such file",
        write_model(tmp_path / "five.onnx", shape=("n", 5, "h", "w")): "takes",
        write_model(tmp_path / "fixed.onnx", shape=(1, 3, 224, 224)): "any size",
        write_model(tmp_path / "logits.onnx", "Identity"): "sigmoid",
        write_model(tmp_path / "future.onnx", gpu_roads_format="2"): "upgrade",
        write_model(tmp_path / "stride.onnx", stride="0"): "metadata",
    }
    for model, words in cases.items():
        assert command("extract", scene, "--set", f"model={model}").refused(model, words)


class TestTraining:
    @pytest.fixture
    def train(self, command, scene, tmp_path):
        pytest.importorskip("torch")
        (tmp_path / "labels").mkdir()
        drawing.save_vectors(tmp_path / "labels/grid.geojson", on_map(lines(*GRID)))
        return lambda *options, labels="labels": command(
            "train", "images", labels, "--batch-size", 2, "--workers", 1, "--json", *options
        )

    def test_the_onnx_file_computes_what_pytorch_does(self, cpu):
        torch = pytest.importorskip("torch")
        from gpu_roads.training.onnx_file import from_onnx, to_onnx

        net, image = from_onnx(SHIPPED).eval(), (drawing.photo(GRID, 9).astype(np.float32) - 90) / 25
        plain, functional = net(torch.tensor(image[None])).sigmoid(), torch.nn.functional
        valley = (functional.avg_pool2d(plain, 5, 1, 2, count_include_pad=False) - plain).relu()
        wanted = functional.interpolate((plain - 3 * valley).relu(), scale_factor=2, mode="bilinear")
        assert np.abs(cpu.network(to_onnx(net, {}))(image) - wanted[0].detach().numpy()).max() < 1e-3

    def test_it_learns_from_scratch_and_fine_tunes(self, train, scene):
        assert train("--steps", 1, "-o", "blank.onnx").json["quality"] < 0.3
        assert train("--steps", 150, "--rate", 0.02).json["quality"] > 0.7
        assert train("--steps", 2, "--fine-tune", "-o", "tuned.onnx").json["quality"] > 0.9
        assert gpu_roads.extract(scene, model="tuned.onnx").junction_count == 9

    def test_an_interrupted_run_resumes_to_the_same_model(self, train, tmp_path, monkeypatch):
        from gpu_roads.training import optimise, run

        train("--steps", 6, "-o", "whole.onnx")
        real, drawn = optimise.draw_batch, []

        def draw(*arguments, **options):
            drawn.append(1)
            if len(drawn) == 4:
                raise KeyboardInterrupt
            return real(*arguments, **options)

        monkeypatch.setattr(optimise, "draw_batch", draw)
        monkeypatch.setattr(run, "_SAVE_EVERY_S", 0)
        assert (train("--steps", 6).status, (tmp_path / "model.onnx").exists()) == (130, False)
        assert train("--steps", 6, "--seed", 1).refused("model.onnx.checkpoint", "other seed")
        assert "step 6 of 6" in train("--steps", 6).err
        assert len(drawn) == 7
        assert (tmp_path / "model.onnx").read_bytes() == (tmp_path / "whole.onnx").read_bytes()

    def test_wrong_data_gets_one_line(self, train, tmp_path):
        far = drawing.save_vectors(tmp_path / "far.gpkg", on_map(lines(*GRID)), crs="EPSG:32634")
        assert train(labels=far).refused("far.gpkg", "no road lies on")
        assert train("--model", write_model(tmp_path / "mine.onnx")).refused("mine.onnx", "other layers")
        drawing.save(tmp_path / "images/lonely.tif", drawing.photo(GRID))
        assert train().refused("lonely.tif", "no centrelines")
