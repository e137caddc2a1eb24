"""Bubbles, pinches and waves, and what masks of surfaces add to them."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_roads
from gpu_roads.network.faces import Faces
from gpu_roads.network.forming import carriageways, loops, pipeline, smoothing
from gpu_roads.ops import skeleton
from tests import drawing
from tests.drawing import GRID, lines


def noded(*paths, degrees=0):
    return drawing.graph_of(
        shapely.get_parts(shapely.affinity.rotate(shapely.union_all(lines(*paths)), degrees, (0, 0)))
    )


@given(st.integers(0, 1000))
def test_faces_are_those_of_geos(seed):
    paths = np.random.default_rng(seed).uniform(0, 200, (8, 2, 2))
    polygons = shapely.get_parts(shapely.polygonize([shapely.union_all(lines(*paths))]))
    areas = shapely.area(shapely.polygons(shapely.get_exterior_ring(polygons)))
    found = Faces.of(noded(*paths), 1e6).area
    assert np.sort(found[found > 5]) == pytest.approx(np.sort(areas[areas > 5]), abs=3)


@given(st.floats(20, 120), st.floats(1, 4), st.floats(0, 180))
def test_a_bubble_becomes_its_middle_and_keeps_its_side_street(length, half, degrees):
    sides = [[(-200, 0), (0, 0), (10, y), (length, y), (length + 10, 0), (300, 0)] for y in (half, -half)]
    graph = loops.close_bubbles(noded(*sides, [(15, half), (15, 100)], degrees=degrees), 8)
    assert sorted(graph.degree[graph.degree != 2]) == [1, 1, 1, 3]
    across = (graph.xy @ [1, 1j] * np.exp(-1j * np.radians(degrees))).imag
    assert np.abs(across[across < 50]).max() < max(0.6 * half, 1.5)


@pytest.mark.parametrize(("length", "width"), [(400, 6), (60, 30)])
def test_carriageways_and_blocks_are_no_bubbles(length, width):
    graph = noded([(-50, 0), (length + 50, 0)], [(0, 0), (0, width), (length, width), (length, 0)])
    assert loops.close_bubbles(graph, 7) is graph


@given(st.floats(5, 80), st.floats(0, 180))
def test_carriageways_that_touch_stay_two(pinch, degrees):
    sides = [[(-300, y), (-25, y), (0, 0), (pinch, 0), (pinch + 25, y), (400, y)] for y in (6, -6)]
    graph = carriageways.part_carriageways(noded(*sides, degrees=degrees).densified(12), 100)
    assert np.abs((graph.xy @ [1, 1j] * np.exp(-1j * np.radians(degrees))).imag) == pytest.approx(6, abs=0.1)
    assert graph.chains.lengths == pytest.approx([700, 700], abs=0.1)


def mended(*paths, degrees=0):
    params = pipeline.NetworkParams(pinch_m=100, border_m=0, smooth_passes=0)
    return pipeline.clean(noded(*paths, degrees=degrees), params, shapely.box(-1e3, -1e3, 1e3, 1e3))


@given(st.floats(55, 95), st.floats(7, 12), st.floats(0, 180))
def test_a_short_second_line_beside_a_road_goes(length, apart, degrees):
    graph = mended([(-300, 0), (300, 0)], [(0, 0), (10, apart), (length - 6, apart)], degrees=degrees)
    assert graph.chains.lengths == pytest.approx([600])


@given(st.floats(130, 400), st.floats(7, 12), st.floats(0, 180))
def test_a_carriageway_that_ends_blind_merges_into_the_other(length, apart, degrees):
    graph = mended([(-300, 0), (600, 0)], [(0, 0), (20, apart), (length, apart)], degrees=degrees)
    assert sorted(graph.degree[graph.degree != 2]) == [1, 1, 3, 3]


@given(st.floats(60, 130), st.floats(0, 180))
def test_a_carriageway_goes_on_over_a_gap(gap, degrees):
    graph = mended([(-300, 0), (500, 0)], [(-300, 11), (0, 11)], [(gap, 11), (500, 11)], degrees=degrees)
    assert graph.chains.lengths == pytest.approx([800, 800], abs=2)


@pytest.mark.parametrize(
    "others",
    [
        [[(0, 0), (0, 80)], [(10, 0), (10, 80)]],  # two halves that end together
        [[(0, 0), (0, 25), (70, 25)]],  # a lane behind a row of houses
        [[(0, 0), (0, 60), (40, 60), (40, 12)]],  # a street that ends at the road's fence
    ],
)
def test_other_dead_ends_stay(others):
    paths = [(-300, 0), (300, 0)], *others
    assert mended(*paths).lengths.sum() == pytest.approx(noded(*paths).lengths.sum(), abs=1)


def test_waves_go_and_curves_and_corners_stay():
    along = np.arange(0, 400, 5.0)
    arc = 60 * np.column_stack([np.cos(along / 120), np.sin(along / 120)])
    wavy = np.column_stack([along, 0.8 * np.sin(along / 5)])
    straight, curve, corner = (
        smoothing.even_out(drawing.graph_of(lines(path)).densified(5), 30).xy
        for path in (wavy, arc, [(0, 0), (100, 0), (100, 100)])
    )
    assert np.abs(straight[(straight[:, 0] > 30) & (straight[:, 0] < 365), 1]).max() < 0.35
    assert np.hypot(*curve.T) == pytest.approx(60, abs=0.1)
    assert np.hypot(*(corner - (100, 0)).T).min() < 0.5


@given(st.floats(0, 180), st.floats(4, 19), st.floats(0, 1))
def test_a_vehicle_is_filled_and_a_median_or_an_island_is_not(cpu, degrees, length, shift):
    def holed(length, width):
        hole = shapely.affinity.rotate(shapely.box(80 + shift, 80, 80 + shift + 2 * length, 80 + 2 * width), degrees)
        return np.uint8(200 * ~shapely.contains_xy(hole, *np.indices((200, 233))[::-1]))

    assert skeleton.fill_vehicles(cpu, holed(length, 2.5), 128, 44, 5.9).min() == 200
    for kept in (holed(30, 2.5), holed(7, 7)):
        assert np.array_equal(skeleton.fill_vehicles(cpu, kept, 128, 44, 5.9), kept)


@settings(max_examples=10)
@given(st.floats(0, 180))
def test_lorries_in_a_mask_leave_a_straight_road(degrees):
    road, turn = drawing.through((120, 120), degrees), np.exp(1j * np.radians(degrees))
    ends = (
        np.array([[x + y * 1j, x + 13 + y * 1j] for x, y in ((-70, 3), (-30, -4), (10, 0), (45, 4))]) * turn
        + 120
        + 120j
    )
    lorries = drawing.mask(2 * np.stack([ends.real, ends.imag], axis=2), 5, (480, 480))
    network = gpu_roads.vectorize(
        drawing.mask([np.multiply(road, 2)], 36, (480, 480)) & ~lorries, gsd=0.5, tile_size=128
    )
    assert (len(network), drawing.share_near(network, lines(np.multiply(road, 2)), 2) > 0.9) == (1, True)


@settings(max_examples=10)
@given(st.integers(216, 310), st.integers(1, 3))
def test_seams_in_a_mask_part_no_road(at, width):
    mask = drawing.mask(GRID, 8, (400, 400))
    mask[:, at : at + width] = mask[at - 10 : at - 10 + width] = 0
    network = gpu_roads.vectorize(mask, gsd=1)
    assert (len(network), network.junction_count, drawing.parts(network)) == (24, 9, 1)


def test_a_dead_end_short_of_a_road_stays_one():
    mask = drawing.mask([[(0, 50), (200, 50)], [(100, 68), (100, 200)]], 8, (200, 200))
    assert drawing.parts(gpu_roads.vectorize(mask, gsd=1)) == 2


@pytest.mark.parametrize("has_exit", [False, True])
@pytest.mark.parametrize("degrees", [0, 25, 45])
def test_a_road_runs_straight_on_beside_a_car_park(degrees, has_exit):
    def turned(shape):
        return shapely.affinity.rotate(shape, degrees, (150, 150))

    road, way_out = map(turned, lines([(-200, 150), (500, 150)], [(150, 150), (150, 500)]))
    mask = drawing.mask([road, *[way_out] * has_exit], 8, (300, 300))
    mask |= shapely.contains_xy(turned(shapely.box(100, 150, 200, 195)), *np.indices(mask.shape)[::-1])
    network = gpu_roads.vectorize(mask, gsd=1)
    assert (network.junction_count, drawing.parts(network)) == (has_exit, 1)
    assert drawing.share_near(network, lines(road, *[way_out] * has_exit), 2.5) > 0.97
