"""Laying out tiles, and the chunks that are decoded for them."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from gpu_roads.engine import tasks
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.pixels import reader
from tests import drawing


@given(st.integers(1, 5000), st.integers(1, 5000), st.integers(1, 4))
def test_tiles_cover_a_scene_once_and_keep_the_workers_busy(rows, cols, workers):
    grid = Grid(SimpleNamespace(extent_m=(cols, rows), aoi=None, coverage=None), 1.0, ("pan",))
    tiles = tasks.plan_tiles(
        SimpleNamespace(grid=grid, options=SimpleNamespace(tile_size=None)), largest=2048, workers=workers
    )
    covered = np.zeros((rows, cols), np.uint8)
    for tile in tiles:
        covered[tile.inside(grid.box)] += 1
        assert 0 < min(tile.shape) <= max(tile.shape) <= 2048
    assert (covered == 1).all()
    assert len(tiles) >= workers or min(rows, cols) < 1024 or 2 * min(rows, cols) < max(rows, cols) + 128


@pytest.mark.parametrize("key", ["aoi", "coverage"])
def test_only_the_cells_that_touch_the_wanted_ground_are_laid_out(key):
    wanted = {"aoi": None, "coverage": None} | {key: shapely.Polygon([(10, 10), (490, 10), (10, 380)])}
    grid = Grid(SimpleNamespace(extent_m=(500, 500), **wanted), 2.0, ("pan",))
    assert grid.cells(100) == [
        (0, 0, 100, 100),
        (100, 0, 200, 100),
        (200, 0, 250, 100),
        (0, 100, 100, 200),
        (100, 100, 200, 200),
    ]


@pytest.mark.parametrize(
    ("method", "tile_size"), [("learned", 320), ("spectral", 448), ("ridge", 128), ("learned", 1280)]
)
def test_each_chunk_is_decoded_once_and_goes_with_its_last_tile(tmp_path, monkeypatch, method, tile_size):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo([[(0, 100), (1300, 900)]], 9, (1100, 1300)))
    monkeypatch.setattr(reader, "CHUNK", 256)
    monkeypatch.setattr("gpu_roads.scene.sample._PATCHES", 2)
    decoded, left, decode, release = Counter(), [], reader.decode, reader.release
    monkeypatch.setattr(
        reader, "decode", lambda *place: (decoded.update(reader._cells_under(*place[1:3])), decode(*place))[1]
    )
    monkeypatch.setattr(
        reader, "release", lambda one: (left.extend(key for key in reader._chunks if key[0] == one.token), release(one))
    )
    assert len(gpu_roads.extract(scene, method=method, tile_size=tile_size, workers=1))
    assert (set(decoded.values()), left) == ({1}, [])
