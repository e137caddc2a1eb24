"""A GeoPackage of a network is filled without GDAL, which must not show in the file."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pyogrio
import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st

from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from gpu_roads.network.roads import Placement, joined, node_columns, road_columns
from gpu_roads.output.formats import network_writer
from gpu_roads.support.tables import Layer, write_layers
from tests.conftest import ROOT


def network(count, crs="EPSG:32633", seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 5000, (count, 1, 2)) + rng.normal(0, 40, (count, 3, 2))
    graph = Graph.of(Lines.of_geometries(shapely.linestrings(xy)) if count else Lines.empty())
    return Placement(lambda points: points + np.array([5e5, 5e6]), crs, False, "Straße", {"made": "here"}).finish(graph)


def write(path, parts, encoded):
    """Returns the whole network. `encoded` tells which parts come as a worker sends them."""
    numbered, nodes = [], 0
    with network_writer(path, parts[0]) as writer:
        for part, is_encoded in zip(parts, encoded, strict=True):
            numbered.append(replace(part, from_node=part.from_node + nodes, to_node=part.to_node + nodes))
            writer.write(numbered[-1], writer.encode(part) if is_encoded else None)
            nodes += len(part.node_xy)
    return joined(numbered)


def content(path):
    """All but the style, the times and the inside of the R-trees."""
    with closing(sqlite3.connect(path)) as database:
        database.execute("UPDATE gpkg_contents SET last_change = ''")
        for side in ("min_x", "min_y", "max_x", "max_y"):  # GDAL keeps 16 digits
            database.execute(f"UPDATE gpkg_contents SET {side} = round({side}, 6)")
        database.execute("UPDATE gpkg_metadata_reference SET timestamp = '2000-01-01T00:00:00.000Z'")
        schema = sorted(database.execute("SELECT name, type, sql FROM sqlite_master WHERE name != 'layer_styles'"))
        tables = [name for name, kind, _ in schema if kind == "table" and not name.startswith(("rtree", "sqlite"))]
        rows = [database.execute(f"SELECT * FROM {name}").fetchall() for name in tables]
        return schema, [[row for row in own if "layer_styles" not in row] for own in rows]


@pytest.mark.parametrize("crs", ["EPSG:32633", None])
def test_the_file_is_the_one_that_gdal_writes(tmp_path, crs):
    parts = [network(count, crs, count) for count in (0, 70, 3, 0, 9)]
    whole = write(tmp_path / "ours.gpkg", parts, [False, True, False, True, True])
    roads = Layer("roads", "LineString", whole.geometries(), road_columns(whole))
    nodes = Layer("nodes", "Point", shapely.points(whole.node_xy), node_columns(whole))
    write_layers(tmp_path / "gdal.gpkg", [roads, nodes], crs, whole.metadata)
    assert content(tmp_path / "ours.gpkg") == content(tmp_path / "gdal.gpkg")


@given(st.lists(st.sampled_from([0, 1, 25, 51, 52, 400]), min_size=1, max_size=3))
@example([2601, 1])
def test_the_index_is_sound_finds_what_is_in_a_box_and_can_be_edited(tmp_path, counts):
    path = tmp_path / "roads.gpkg"
    whole = write(path, [network(count, seed=seed) for seed, count in enumerate(counts)], [n % 2 for n in counts])
    box = (501_000, 5_001_000, 503_000, 5_002_500)
    found = pyogrio.raw.read(path, layer="roads", bbox=box, columns=["id"])[3][0]
    assert sorted(found) == np.flatnonzero(shapely.intersects(whole.geometries(), shapely.box(*box))).tolist()
    with closing(sqlite3.connect(path)) as database:
        for name, count in (("roads", len(whole)), ("nodes", len(whole.node_xy))):
            check = f"SELECT rtreecheck('rtree_{name}_geom'), count(*) FROM rtree_{name}_geom"
            assert database.execute(check).fetchone() == ("ok", count)
            database.execute(f"DELETE FROM {name} WHERE fid % 3 != 0")
            database.execute(f"INSERT INTO rtree_{name}_geom VALUES (-1, 0, 1, 0, 1)")
            assert database.execute(check).fetchone() == ("ok", count // 3 + 1)
            database.execute(f"DELETE FROM {name}")
            assert database.execute(check).fetchone() == ("ok", 1)


def test_with_no_room_for_temporary_files_the_writer_encodes(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    write(tmp_path / "roads.gpkg", [network(5)], [True])
    assert pyogrio.read_info(tmp_path / "roads.gpkg", "roads")["features"] == 5


@pytest.mark.parametrize("way", ["gdal", "rows", "encoded"])
def test_a_full_disk_at_any_point_leaves_no_file(tmp_path, way):
    script = """
import pathlib, resource, sys
from gpu_roads.errors import GpuRoadsError
from tests.output.test_geopackage import *
folder, way, roads = pathlib.Path(sys.argv[1]), sys.argv[2], network(5000)
def save(path):
    if way == "gdal":
        write_layers(path, [Layer("roads", "LineString", roads.geometries(), road_columns(roads))], None, {})
    else:
        write(path, [roads], [way == "encoded"])
save(whole := folder / "whole.gpkg")
for share in (0.999, 0.95, 0.7, 0.3, 0.01):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * whole.stat().st_size),) * 2)
    try:
        save(folder / "cut.gpkg")
    except GpuRoadsError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path, way], cwd=ROOT, text=True)
    assert printed.count("cut.gpkg: could not be written") == 5
    assert [path.name for path in tmp_path.iterdir()] == ["whole.gpkg"]
