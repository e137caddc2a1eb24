"""The shipped model on our own CPU kernel, against ONNX Runtime and the package `onnx`."""

import dataclasses
import hashlib
import subprocess
import sys

import numpy as np
import onnx
import pytest

from gpu_roads.backend.cpu import SIMD
from gpu_roads.methods.base import Tile
from gpu_roads.methods.learned.inference.predict import run_model
from gpu_roads.methods.learned.models import loading as models
from gpu_roads.methods.learned.models.architectures import SMALL
from gpu_roads.methods.learned.models.layers import plain_network
from gpu_roads.methods.learned.models.spec import TABLE_KEY, json_in
from gpu_roads.scene.grid import Box, Patch
from gpu_roads.scene.sample import standardising


def test_what_is_assumed_of_the_shipped_model_is_what_a_trial_finds(monkeypatch):
    assumed = models.load_model(None)
    assert assumed.sha256 == models.SHIPPED_SHA256 not in models.ONCE_SHIPPED
    monkeypatch.setattr(models, "SHIPPED_SHA256", "")
    assert dataclasses.astuple(models._load.__wrapped__(models.SHIPPED.resolve())) == dataclasses.astuple(assumed)


@pytest.mark.parametrize("change", ["no table", "saved anew"])
def test_the_table_gives_the_layers_that_the_package_onnx_reads(change):
    content, model = models.SHIPPED.read_bytes(), onnx.load(models.SHIPPED)
    assert models.load_model(None).spec.layers == SMALL.layers
    if change == "no table":  # as earlier releases wrote it
        assert model.metadata_props.pop().key == TABLE_KEY
    else:
        model.doc_string = "This moves every weight."
    by_table, by_graph = plain_network(content), plain_network(model.SerializeToString())
    assert by_table.packing == by_graph.packing
    for ours, theirs in zip(by_table.layers, by_graph.layers, strict=True):
        assert ours[2:] == theirs[2:]
        assert np.array_equal(ours.weights, theirs.weights) and np.array_equal(ours.bias, theirs.bias)


@pytest.mark.parametrize("length", [0, 30, -5000, -1])
def test_a_file_that_is_cut_short_has_no_table(length):
    assert json_in(models.SHIPPED.read_bytes()[:length], TABLE_KEY) is None


@pytest.mark.parametrize("has_scales", [True, False])
def test_both_ways_to_run_the_quantised_model_agree_with_the_model_in_floats(cpu, town, has_scales):
    """One with no scales, as earlier models have it, goes to ONNX Runtime."""
    image, model = town.image[:, 200:456, 200:520], models.load_model(None)
    if not has_scales:
        model = dataclasses.replace(model, quantised=model.quantised._replace(scales=()))
    tile = Tile.of(cpu, Patch(image, np.ones(image.shape[1:], np.uint8), Box(0, 0, *image.shape[:0:-1])))
    mix = standardising(image.mean(axis=(1, 2)), image.std(axis=(1, 2)))
    found, wanted = (run_model(tile, model, mix, int8=int8) for int8 in (True, False))
    assert np.abs(found.levels / 255 - wanted.levels / 255).mean() < 0.005
    on_roads = np.flatnonzero(wanted.levels > 200)
    assert np.mean(found.levels.ravel()[on_roads] > 150) > 0.99
    assert np.median(np.abs(found.width_at(on_roads) / wanted.width_at(on_roads) - 1)) < 0.05
    assert np.abs(found.main_at(on_roads) - wanted.main_at(on_roads)).mean() < 0.2 * wanted.main_at(on_roads).std()


@pytest.mark.skipif(SIMD == "portable", reason="without AVX2, ONNX Runtime runs the quantised model")
def test_the_default_loads_neither_onnx_nor_its_runtime(town_file):
    script = "import sys, gpu_roads;"
    script += "print(len(gpu_roads.extract(sys.argv[1])) > 0, not {'onnx', 'onnxruntime'}.isdisjoint(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script, town_file], text=True).split() == ["True", "False"]


def test_each_model_that_was_ever_shipped_is_known():
    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=models.SHIPPED.parent)

    try:
        commits = git("log", "--diff-filter=AM", "--format=%H", "--", models.SHIPPED.name).decode().split()
    except (OSError, subprocess.CalledProcessError):
        commits = []
    if not commits:
        pytest.skip("needs the project's git history")
    shipped = {hashlib.sha256(git("show", f"{commit}:./{models.SHIPPED.name}")).hexdigest() for commit in commits}
    assert shipped <= {models.SHIPPED_SHA256, *models.ONCE_SHIPPED}
