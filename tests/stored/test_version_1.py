"""What was stored in format version 1 still opens.

The release that had that version wrote the files in `v1/` from the drawn grid. In the model and the checkpoint, each
layer's filters were then made copies of its first one, so that the files are small.
"""

import json
import lzma
import shutil
from pathlib import Path

import pytest

import gpu_roads
from gpu_roads.methods.learned.models.loading import SHIPPED, load_model
from gpu_roads.support.location import stamps
from tests import drawing
from tests.drawing import GRID, lines, on_map

STORED = Path(__file__).with_name("v1")


@pytest.fixture
def stored(tmp_path):
    drawing.save(tmp_path / "images/grid.tif", drawing.photo(GRID, 9))
    (tmp_path / "labels").mkdir()
    drawing.save_vectors(tmp_path / "labels/grid.geojson", on_map(lines(*GRID)))

    def unpack(name, target=None):
        target = tmp_path / (target or name)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(lzma.decompress((STORED / f"{name}.xz").read_bytes()))
        return target

    return unpack


def test_networks_and_changes_can_be_judged(stored, tmp_path):
    for file in (stored("roads.gpkg"), STORED / "roads.geojson", STORED / "changes.geojson"):
        assert gpu_roads.evaluate(file, tmp_path / "labels/grid.geojson").quality > 0.99
        assert gpu_roads.changes(tmp_path / "labels/grid.geojson", file).km["unchanged"] > 2.3


def test_a_recorded_configuration_runs(stored, tmp_path):
    configuration = json.loads((STORED / "configuration.json").read_text())
    assert gpu_roads.extract(tmp_path / "images/grid.tif", config=configuration).junction_count == 9


def test_a_finished_batch_stays_done_and_merges(stored, command, tmp_path):
    stored("roads.gpkg", "out/grid.gpkg")
    record = json.loads((STORED / "manifest.json").read_text().replace("FOLDER", str(tmp_path)))
    (tmp_path / "out/manifest").mkdir()
    (tmp_path / "out/manifest/grid.json").write_text(json.dumps(record | {"files": stamps(record["files"])}))
    result = command("batch", "images", "-o", "out", "--merge", "all.gpkg", "--json")
    assert (result.json["skipped"], len(drawing.read_layer(tmp_path / "all.gpkg")[0])) == (["grid"], 24)
    is_earlier = record["configuration"]["model"] != f"sha256:{load_model(None).sha256}"
    assert ("1 of its scenes were done with an earlier shipped model" in result.err) == is_earlier
    assert command("batch", "images", "-o", "out", "--dry-run", "--overwrite", "--json").json["pending"] == ["grid"]
    # A model that the user names counts by its content.
    named = ("--set", f"model={shutil.copy(SHIPPED, tmp_path / 'named.onnx')}", "--dry-run", "--json")
    assert command("batch", "images", "-o", "out", *named).json["pending"] == ["grid"] * is_earlier


@pytest.mark.usefixtures("brief_calibration")
def test_a_model_runs_and_fine_tunes_and_a_checkpoint_resumes(stored, command):
    pytest.importorskip("torch")
    train = ("train", "images", "labels", "--batch-size", 2, "--workers", 1, "--steps", 4)
    old = stored("model.onnx", "old.onnx")
    assert command("extract", "images/grid.tif", "--set", f"model={old}").status == 0
    assert command(*train, "--model", old, "-o", "tuned.onnx").status == 0
    stored("model.onnx.checkpoint")
    assert "step 4 of 4" in command(*train, "--fine-tune").err
    assert not load_model("model.onnx").has_width  # so it is the checkpoint's network, not the shipped one


def test_benchmark_results_keep_their_keys(command):
    old = json.loads((STORED / "bench.json").read_text())
    new = command("bench", "--size", 256, "--repeats", 1, "--workers", 1, "--method", "ridge", "--json").json
    assert set(old) <= set(new)
    assert set(old["methods"]["ridge"]) <= set(new["methods"]["ridge"])
