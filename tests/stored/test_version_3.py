"""What was stored in format version 3 still opens, and so does a work folder of version 2.

The networks are of the drawn interchange, with a cloud over the south end of its cross road. The checkpoint is of the
grid beside it, and was made small as that of version 2 was.
"""

import shutil

import pytest
import shapely

import gpu_roads
from gpu_roads.engine.execution.work_folder import WorkFolder
from tests import drawing
from tests.drawing import INTERCHANGE, lines, on_map
from tests.network.traffic.test_traffic import interchange
from tests.stored.unpacking import STORED, unpacked


def test_networks_keep_their_ground(tmp_path):
    old_map = drawing.save_vectors(tmp_path / "old.gpkg", on_map(lines(*INTERCHANGE)))
    for file in (unpacked("v3/roads.gpkg", tmp_path), STORED / "v3/roads.geojson", STORED / "v3/roads.osm.pbf"):
        assert gpu_roads.changes(file, old_map).km["missing"] == 0
        assert gpu_roads.changes(file, old_map, everywhere=True).km["missing"] == pytest.approx(0.1, abs=0.01)


def test_a_work_folder_gives_its_blocks_with_their_ground(tmp_path):
    folder = shutil.copytree(STORED / "v2/work", tmp_path / "work")
    roads, ports, ground = WorkFolder(folder, {"scene": "interchange"}, interchange())[1]
    assert (drawing.share_near(roads, on_map(lines(*INTERCHANGE)), 5) > 0.99, len(ports.own) > 0) == (True, True)
    assert shapely.hausdorff_distance(ground, shapely.box(800, 0, 1600, 600) - shapely.box(700, 500, 900, 600)) < 2


@pytest.mark.usefixtures("brief_calibration")
def test_a_checkpoint_resumes(command, tmp_path):
    for name in ("model.onnx.checkpoint", "grid.tif"):
        unpacked(f"v3/{name}", tmp_path)
    train = ("train", "grid.tif", STORED / "v3/grid.geojson", "--batch-size", 2, "--workers", 1, "--steps", 4)
    assert command(*train, "--bands", "pan=1").refused("other --bands")
    assert "step 4 of 4" in command(*train).err
