"""What was stored in format version 2 still opens, and so does a work folder of version 1.

The networks are of the drawn interchange. The checkpoint is of the drawn grid; its filters were made copies of each
layer's first one, and its momenta zero, so that the file is small.
"""

import shutil

import pytest

import gpu_roads
from gpu_roads.engine.execution.work_folder import WorkFolder
from tests import drawing
from tests.drawing import GRID, INTERCHANGE, lines, on_map
from tests.network.traffic.test_traffic import interchange
from tests.stored.unpacking import STORED, unpacked


def test_networks_keep_their_overpasses_and_speeds(tmp_path):
    for file in (unpacked("v2/roads.gpkg", tmp_path), STORED / "v2/roads.geojson", STORED / "v2/roads.osm.pbf"):
        scores = gpu_roads.evaluate(file, interchange())
        assert min(scores.apls, scores.apls_time) > 0.97


def test_a_work_folder_gives_its_blocks(tmp_path):
    folder = shutil.copytree(STORED / "v1/work", tmp_path / "work")
    roads, ports, ground = WorkFolder(folder, {"scene": "interchange"}, interchange())[0]
    assert drawing.share_near(roads, on_map(lines(*INTERCHANGE)), 5) > 0.99
    assert ("motorway" in roads.highway, len(ports.own), ground) == (True, 0, None)


@pytest.mark.usefixtures("brief_calibration")
def test_a_checkpoint_resumes(command, tmp_path):
    pytest.importorskip("torch")
    drawing.save(tmp_path / "grid.tif", drawing.photo(GRID, 9))
    drawing.save_vectors(tmp_path / "grid.geojson", on_map(lines(*GRID)))
    unpacked("v2/model.onnx.checkpoint", tmp_path)
    train = ("train", "grid.tif", "grid.geojson", "--batch-size", 2, "--workers", 1, "--steps", 4)
    assert command(*train, "--seed", 1).refused("other seed")
    assert "step 4 of 4" in command(*train).err
