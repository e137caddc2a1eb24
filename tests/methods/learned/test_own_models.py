"""Models that users bring: their scaling, windows, classes and bands."""

import json

import numpy as np
import pytest

import gpu_roads
from tests import drawing
from tests.drawing import GRID, lines, on_map
from tests.models import write_model

# Halfway between the ground's red and the road's, in each way of scaling. A model cuts there, and at no other scale.
CUT = {"raw": 115.0, "unit": 115 / 255, "imagenet": (115 / 255 - 0.485) / 0.229}
FIXED = (1, 3, 96, 128)


def red_model(path, scaling, operator="Identity", shape=FIXED, road=0, classes=1, band=0, **notes):
    steep = 0.5 if scaling == "raw" else 60.0
    weights, bias = np.zeros((classes, shape[1])), np.zeros(classes)
    weights[road, band], bias[road] = steep, -steep * CUT[scaling]
    return write_model(path, operator, shape, weights=weights, bias=bias, **notes)


@pytest.fixture
def scene(tmp_path):
    return drawing.save(tmp_path / "grid.tif", drawing.photo(GRID, 9))


def is_the_grid(network):
    return drawing.quality(network, on_map(lines(*GRID)), 1.5) > 0.98 and network.junction_count == 9


@pytest.mark.parametrize("scaling", CUT)
@pytest.mark.parametrize("shape", [FIXED, ("n", 3, "h", "w")])
@pytest.mark.parametrize(("operator", "classes"), [("Identity", 1), ("Sigmoid", 1), ("Identity", 2), ("Softmax", 2)])
def test_each_scaling_size_and_output_gives_the_roads(scene, tmp_path, scaling, shape, operator, classes):
    model = red_model(tmp_path / "m.onnx", scaling, operator, shape, classes - 1, classes)
    assert is_the_grid(gpu_roads.extract(scene, model=model, set={"normalisation": scaling}))


def test_windows_do_not_depend_on_the_tiles(scene, tmp_path):
    model = red_model(tmp_path / "m.onnx", "unit", normalisation="unit")
    whole, tiled = (gpu_roads.extract(scene, model=model, tile_size=side) for side in (4096, 70))
    assert np.array_equal(whole.xy, tiled.xy)


def test_deepness_metadata_is_read_and_nothing_is_guessed_but_the_output(command, scene, tmp_path):
    notes = {
        "model_type": "Segmentor",
        "class_names": {"0": "non_road", "1": "building", "2": "Road"},
        "resolution": 50,
        "standardization_mean": [0.485, 0.456, 0.406],
        "standardization_std": [0.229, 0.224, 0.225],
    }
    notes = {key: json.dumps(value) for key, value in notes.items()}
    model = red_model(tmp_path / "m.onnx", "imagenet", road=2, classes=3, **notes)
    assert command("extract", scene, "--set", f"model={model}").err.count("overrides that") == 1
    network = gpu_roads.extract(scene, model=model)
    assert (is_the_grid(network), network.metadata["configuration"][0]["learned"]["resolution_m"]) == (True, 0.5)
    assert is_the_grid(gpu_roads.extract(scene, config=network.metadata["configuration"][0]))


def test_four_bands_of_sixteen_bits(command, tmp_path):
    image = drawing.photo(GRID, 9, ground=(90, 90, 90, 78), road=(90, 90, 90, 152)).astype(np.uint16) * 40
    scene = drawing.save(tmp_path / "deep.tif", image, names=["blue", "green", "red", "nir"])
    model = red_model(tmp_path / "m.onnx", "unit", shape=(1, 4, 64, 64), band=3, normalisation="unit")
    assert is_the_grid(gpu_roads.extract(scene, model=model, set={"full_scale": 255 * 40}))
    assert is_the_grid(gpu_roads.extract(scene, model=model))
    said = command("extract", scene, "--set", f"model={model}").err
    assert ("near infrared" in said, "stretched to 0 to 1" in said) == (True, True)
    colour = drawing.save(tmp_path / "rgb.tif", drawing.photo(GRID))
    assert command("extract", colour, "--set", f"model={model}", "--overwrite").refused("rgb.tif", "no band nir")


def test_a_model_with_no_metadata_keeps_its_first_contract(command, scene, tmp_path):
    assert "standardised" in command("extract", scene, "--set", f"model={write_model(tmp_path / 'mine.onnx')}").err
    assert drawing.read_layer(tmp_path / "roads.gpkg")[1]["width_m"] == pytest.approx(9, abs=1)


def test_models_that_cannot_work_get_one_line(command, scene, tmp_path):
    (tmp_path / "text.onnx").write_text("hello")
    unit = {"normalisation": "unit"}
    cases = {
        "text.onnx": "no ONNX model",
        "gone.onnx": "no such file",
        write_model(tmp_path / "five.onnx", shape=("n", 5, "h", "w"), **unit): "input_bands",
        write_model(tmp_path / "fixed.onnx", shape=(1, 3, 224, 224)): "normalisation=imagenet",
        write_model(tmp_path / "last.onnx", shape=(1, 224, 224, 3)): "(n, bands, rows, columns)",
        write_model(tmp_path / "batch.onnx", shape=(8, 3, 64, 64)): "batch of 1",
        write_model(tmp_path / "pooled.onnx", "GlobalAveragePool"): "to float32 [1, 1, 1, 1]",
        write_model(tmp_path / "nan.onnx", "Sqrt"): "not numbers",
        red_model(tmp_path / "classes.onnx", "unit", classes=3, class_names="a,b,c", **unit): "(0 a, 1 b, 2 c)",
        red_model(tmp_path / "beyond.onnx", "unit", classes=3, road_class="3", **unit): "0 to 2",
        write_model(tmp_path / "mean.onnx", mean="1,2"): "one for each",
        write_model(tmp_path / "word.onnx", normalisation="odd"): "metadata",
        write_model(tmp_path / "future.onnx", gpu_roads_format="2"): "upgrade",
        write_model(tmp_path / "stride.onnx", stride="0"): "metadata",
    }
    for model, words in cases.items():
        assert command("extract", scene, "--set", f"model={model}").refused(model, words)
