"""The public functions do all that their commands do, under the same names."""

import inspect

import numpy as np
import pytest
import shapely
import typer.main

import gpu_roads
from gpu_roads.cli import app
from gpu_roads.config import MapOptions, Options, TrainOptions, UpdateOptions
from tests import drawing
from tests.drawing import GRID, NORTH_UP, UTM


@pytest.mark.parametrize(
    "name", ["extract", "vectorize", "batch", "evaluate", "changes", "convert", "info", "train", "update"]
)
def test_each_option_of_a_command_is_a_keyword_of_its_function(name):
    options = [one for one in typer.main.get_command(app).commands[name].params if one.param_type_name == "option"]
    keywords = {max(option.opts, key=len).removeprefix("--").replace("-", "_") for option in options}
    known = set(inspect.signature(getattr(gpu_roads, "extract" if name == "vectorize" else name)).parameters)
    if "options" in known:
        known |= set(
            (
                TrainOptions
                if name == "train"
                else MapOptions
                if "--crs" in str([one.opts for one in options])
                else Options
            ).model_fields
        )
    known |= {*Options.model_fields, *UpdateOptions.model_fields} if name == "update" else set()
    assert keywords and keywords - known <= {"json", "quiet"}


def test_a_network_can_be_streamed_to_a_file_and_is_then_never_whole(tmp_path, monkeypatch):
    mask, options = drawing.mask(GRID, 8, (400, 400)), {"transform": NORTH_UP, "crs": UTM, "set": {"block_m": 130}}
    network = gpu_roads.vectorize(mask, **options)
    monkeypatch.delattr("gpu_roads.engine.delivery.joined")
    summary = gpu_roads.vectorize(mask, output=tmp_path / "roads.gpkg", profile=True, **options)
    assert (summary.roads, summary.junctions, summary.length_km) == (24, 9, pytest.approx(network.length_km))
    assert (summary.profile["write"] > 0, "9 junctions" in str(summary)) == (True, True)
    assert np.array_equal(shapely.get_coordinates(drawing.read_layer(tmp_path / "roads.gpkg")[0]), network.xy)
    for more, words in (({"output": tmp_path / "roads.gpkg"}, "exists already"), ({"profile": True}, "`output`")):
        with pytest.raises(gpu_roads.InputError, match=words):
            gpu_roads.vectorize(mask, **options, **more)
