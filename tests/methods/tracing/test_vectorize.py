"""Masks and probabilities into networks."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import gpu_roads
from tests import drawing
from tests.drawing import GRID, lines


def vectorize(mask, **options):
    return gpu_roads.vectorize(mask, **{"gsd": 1} | options)


@pytest.mark.parametrize(
    ("dtype", "road"),
    [("bool", 1), ("uint8", 1), ("uint8", 255), ("uint16", 65535), ("int16", 100), ("float32", 1), ("float64", 255)],
)
def test_every_kind_of_mask_gives_the_grid(dtype, road):
    network = vectorize(drawing.mask(GRID, 8, (400, 400)).astype(dtype) * np.array(road, dtype))
    assert sorted(network.node_kind) == ["X"] * 9 + ["end"] * 12
    assert network.length_km == pytest.approx(2.4, abs=0.002)
    assert network.width_m == pytest.approx(8, abs=0.5)
    assert drawing.shared(network, lines(*GRID), 0.6) == 1


@given(st.floats(3, 40), st.floats(0, 180), st.floats(40, 90))
def test_one_crossing_is_one_node_however_wide(width, turn, between):
    roads = [drawing.through((250, 250), degrees) for degrees in (turn, turn + between)]
    network = vectorize(drawing.mask(roads, width, (500, 500)))
    assert sorted(network.node_kind) == ["X", "end", "end", "end", "end"]
    assert network.node_xy[network.node_kind == "X"][0] == pytest.approx((250, 250), abs=2 + width / 8)
    assert np.abs(network.node_xy[network.node_kind == "end"] - 250).max(axis=1) == pytest.approx(250, abs=0.01)
    assert drawing.share_near(network, lines(*roads), 1 + width / 10) > 0.97
    assert np.median(network.width_m) == pytest.approx(width, rel=0.1, abs=0.6)


def test_a_background_tagged_as_nodata_is_background(tmp_path):
    mask = drawing.save(tmp_path / "mask.tif", drawing.mask(GRID, 8, (400, 400)), nodata=0)
    assert gpu_roads.vectorize(mask).length_km == pytest.approx(2.4, abs=0.005)


def test_a_ragged_mask_has_no_spurs_or_loops():
    rng, road = np.random.default_rng(0), [(0, 40), (400, 70)]
    mask = (
        drawing.cover([road], 12, (110, 400))
        + rng.normal(0, 0.3, (110, 400)) * (drawing.cover([road], 16, (110, 400)) > 0)
    ) > 0.5
    assert vectorize(mask).length_m == pytest.approx([401], rel=0.02)


def test_a_gap_is_bridged_only_where_the_probability_supports_it():
    probability = 0.9 * drawing.cover([[(0, 40), (300, 40)], [(0, 120), (300, 120)]], 8, (160, 300))
    probability[:80, 130:170] *= 0.35
    probability[80:, 130:170] *= 0.05
    probability[60:100, 250:258] = 0.3  # weak, and joined to nothing
    network = vectorize(probability)
    assert sorted(network.length_m.round(-1)) == [130, 130, 300]
    assert sorted(network.confidence) == pytest.approx([0.82, 0.9, 0.9], abs=0.03)


def test_a_road_that_the_sample_misses_is_found():
    mask = np.zeros((5000, 5000), np.uint8)
    mask[1030:1036, 1030:1080] = 255
    assert len(vectorize(mask)) == 1


@pytest.mark.parametrize("pixels", [0, 1, 2, 200 * 200])
def test_masks_with_next_to_nothing_or_everything_are_empty(pixels):
    assert len(vectorize((np.arange(200 * 200) < pixels).reshape(200, 200))) == 0


def test_over_65535_junctions_have_the_right_ids():
    y, x = np.indices((260 * 16, 260 * 16), np.uint16)
    network = vectorize((y % 16 == 8) | (x % 16 == 8), gsd=2)
    assert network.junction_count == 260 * 260
    assert np.array_equal(network.xy[network.offsets[1:] - 1], network.node_xy[network.to_node])
    assert np.abs(network.node_xy[network.node_degree == 4] % 16 - 8.5).max() < 0.01


def test_a_fine_mask_keeps_its_thin_roads():
    road = shapely.Point(300, 300).buffer(250).exterior
    assert vectorize(drawing.mask([road], 2, (600, 600)), gsd=0.3).length_m == pytest.approx(
        [0.3 * road.length], rel=0.01
    )


def test_what_is_no_mask_is_refused(command, tmp_path):
    mask = drawing.mask(GRID, 8, (400, 400))
    assert command("vectorize", drawing.save(tmp_path / "photo.tif", drawing.photo(GRID))).refused(
        "photo.tif", "colour image"
    )
    assert command(
        "vectorize", drawing.save(tmp_path / "heights.tif", np.float32(np.indices(mask.shape)[0] - 90))
    ).refused("heights.tif", "no mask")
    assert (
        command("vectorize", drawing.save(tmp_path / "grey.tif", np.stack([mask * 255] * 3)), "--json").json[
            "junctions"
        ]
        == 9
    )
    classes = drawing.save(tmp_path / "classes.tif", np.stack([1 - mask, mask]).astype(np.float32))
    unrelated = drawing.save(tmp_path / "two.tif", np.stack([mask, mask.T * 3]))
    assert command("vectorize", unrelated, "--overwrite").refused("--bands")
    assert command("vectorize", classes, "--bands", "pan=2", "--overwrite", "--json").json["junctions"] == 9
