"""What has changed against an old map."""

import numpy as np
import pytest
import shapely

import gpu_roads
from bench.maps import street_map
from tests import drawing
from tests.drawing import GRID, on_map


def test_planted_changes_are_found_under_a_constant_shift(command, tmp_path):
    streets = street_map(400)
    kind = np.random.default_rng(0).choice(
        ["unchanged", "new", "missing", "moved"], len(streets), p=(0.76, 0.08, 0.08, 0.08)
    )
    now = streets.copy()
    now[kind == "moved"] = shapely.offset_curve(streets[kind == "moved"], 13)
    drawing.save_vectors(
        tmp_path / "now.gpkg", shapely.transform(now[kind != "missing"], lambda xy: np.add(xy, (9, -6)))
    )
    names = [f"{one} street" for one in kind[kind != "new"]]
    drawing.save_vectors(tmp_path / "old.gpkg", streets[kind != "new"], name=names, change=np.arange(len(names)))
    summary = command("changes", "now.gpkg", "old.gpkg", "--json").json
    assert (summary["shift_east_m"], summary["shift_north_m"]) == pytest.approx((9, -6), abs=0.1)
    found, columns, _ = drawing.read_layer(tmp_path / "changes.gpkg", "changes")
    for one in np.unique(kind):
        own = columns["change"] == one
        assert drawing.shared(found[own], now[kind == one], 1.0) > 0.95
        assert summary[f"{one}_km"] == pytest.approx(shapely.length(found[own]).sum() / 1000, rel=0.01)
        assert (
            columns["length_m"][own & (columns["name"] == (None if one == "new" else f"{one} street"))].sum()
            > 950 * summary[f"{one}_km"]
        )
    assert np.isnan(columns["old_change"][columns["change"] == "new"]).all()


def test_ground_outside_the_aoi_is_never_missing(saved, tmp_path):
    aoi = drawing.save_vectors(tmp_path / "aoi.gpkg", [on_map(shapely.box(0, 0, 400, 250))])
    old, roads = saved("old.gpkg", *GRID), saved("roads.gpkg", *GRID[:2], *([(x, 0), (x, 250)] for x in (80, 210, 320)))
    assert gpu_roads.changes(roads, old).km["missing"] == pytest.approx(0.85, abs=0.01)
    assert gpu_roads.changes(roads, old, aoi=aoi).km == pytest.approx(
        {"new": 0, "missing": 0, "moved": 0, "unchanged": 1.55}, abs=0.01
    )
    nothing = gpu_roads.changes(saved("empty.gpkg"), old)
    nothing.write(tmp_path / "changes.parquet")
    assert nothing.km["missing"] == pytest.approx(2.4, abs=0.01)


@pytest.mark.parametrize("shift", [0, 12])
def test_both_carriageways_lie_on_one_wide_road(saved, shift):
    paths = [(0, 200), (400, 200)], [(100, 0), (100, 400)], [(300, 0), (300, 400)]
    roads = gpu_roads.vectorize(
        drawing.mask(paths, [36, 8, 8], (400, 400)), transform=drawing.NORTH_UP, crs=drawing.UTM
    )
    old = [np.add(paths[0], (0, side)) for side in (-10, 10)] + [np.add(path, (shift, 0)) for path in paths[1:]]
    found = gpu_roads.changes(roads, saved("old.gpkg", *old))
    assert found.shift_m == pytest.approx((-shift, 0), abs=0.5)
    assert [found.km[kind] for kind in ("new", "missing", "moved")] == [0, 0, 0]
