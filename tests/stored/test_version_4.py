"""Networks of format version 4 still open, and so do a work folder of version 3 and an updated map of version 1.

The first two are of the drawn roundabout, and the last is of the drawn town of `test_update`.
"""

import shutil
from collections import Counter

import shapely

import gpu_roads
from gpu_roads.engine.execution.work_folder import WorkFolder
from tests.network.traffic.test_directions import ring_of, roundabout
from tests.stored.unpacking import STORED, unpacked


def test_networks_keep_their_directions_and_pieces(tmp_path):
    for file in (unpacked("v4/roads.gpkg", tmp_path), STORED / "v4/roads.geojson", STORED / "v4/roads.osm.pbf"):
        network = gpu_roads.read(file)
        assert (network.oneway.sum(), shapely.is_ccw(ring_of(network)), network.component.sum()) == (4, True, 1)


def test_a_work_folder_gives_its_blocks_with_their_directions(tmp_path):
    folder = shutil.copytree(STORED / "v3/work", tmp_path / "work")
    roads = WorkFolder(folder, {"scene": "roundabout"}, roundabout())[0].roads
    assert [roads.attributes[name].sum() for name in ("oneway", "roundabout")] == [4, 4]


def test_an_updated_map_keeps_its_statuses(tmp_path):
    status = gpu_roads.read(unpacked("v1/updated.gpkg", tmp_path)).attributes["status"]
    assert Counter(status) == {"kept": 44, "added": 3, "contradicted": 1}
