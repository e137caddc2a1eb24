"""Large layers reach a GeoPackage by way of Arrow, which must not show in the file."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import shapely

from gpu_roads.support import tables
from gpu_roads.support.arrow import arrow_stream

COLUMNS = {
    "id": np.arange(4) << 40,
    "small": np.arange(4, dtype=np.int32),
    "length_m": np.linspace(0, 1, 8)[::2],
    "name": np.array(["Straße", "", "路", "a"], object),
}
LINES = shapely.linestrings(np.random.default_rng(0).uniform(0, 500, (4, 3, 2)))


def content(path, columns, crs):
    with tables.table_writer(path, crs, {"made": "here"}) as append:
        for _ in range(2):
            append([tables.Layer(name, "LineString", LINES, columns) for name in ("first", "second")])
    with closing(sqlite3.connect(path)) as database:
        database.execute("UPDATE gpkg_contents SET last_change = ''")
        database.execute("UPDATE gpkg_metadata_reference SET timestamp = '2000-01-01T00:00:00.000Z'")
        schema = sorted(database.execute("SELECT name, type, sql FROM sqlite_master"))
        return schema, [
            database.execute(f"SELECT * FROM {name}").fetchall() for name, kind, _ in schema if kind == "table"
        ]


@pytest.mark.parametrize("crs", ["EPSG:32633", None])
def test_the_file_is_the_same_either_way(tmp_path, monkeypatch, crs):
    wanted = content(tmp_path / "plain.gpkg", COLUMNS, crs)
    monkeypatch.setattr(tables, "_ROWS_FOR_ARROW", 1)
    monkeypatch.delattr("pyogrio.raw.write")
    assert content(tmp_path / "arrow.gpkg", COLUMNS, crs) == wanted


@pytest.mark.parametrize(
    "values", [np.ma.masked_array([1, 2], [0, 1]), np.array([1, np.nan]), np.array(["a", None]), np.zeros(2, "M8[s]")]
)
def test_nulls_and_dates_take_the_plain_way(values):
    assert arrow_stream({"id": np.arange(2), "other": values}) is None


def test_a_full_disk_at_any_point_leaves_no_file(tmp_path):
    script = """
import pathlib, resource, numpy as np, shapely
from gpu_roads.errors import GpuRoadsError
from gpu_roads.support.tables import Layer, write_layers
layer = Layer("roads", "Point", shapely.points(np.arange(40_000).reshape(-1, 2)), {"id": np.arange(20_000)})
write_layers(whole := pathlib.Path("whole.gpkg"), [layer], None, {})
for share in (0.95, 0.7, 0.3, 0.01):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * whole.stat().st_size),) * 2)
    try:
        write_layers(pathlib.Path("cut.gpkg"), [layer], None, {})
    except GpuRoadsError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.count("cut.gpkg: could not be written") == 4
    assert [path.name for path in tmp_path.iterdir()] == ["whole.gpkg"]
