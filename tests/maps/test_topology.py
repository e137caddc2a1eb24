"""Where the lines of a drawn map meet."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_roads
from tests import drawing
from tests.drawing import lines
from tests.maps.town import STREETS, in_degrees, is_the_town, town

MAIN = [(0, 100), (200, 100)]


def degrees_of(file, **options):
    return sorted(gpu_roads.read(file, **options).node_degree.tolist())


@settings(max_examples=40)
@given(st.integers(0, 9999), st.sampled_from([0, 0.004, 0.02, 0.08]), st.booleans())
def test_a_town_whose_ends_are_a_little_off_is_whole(seed, off, as_degrees):
    rng, stops = np.random.default_rng(seed), (0, *STREETS, 400)
    blocks = [[(x, a), (x, b)] for x in STREETS for a, b in pairwise(stops)]
    paths = [np.array(path)[:: rng.choice((1, -1))] + rng.uniform(-off, off, (2, 2)) for path in blocks]
    paths += [[(0, y), (400, y)] for y in STREETS]
    paths = [paths[number] for number in rng.permutation(len(paths))]
    network = gpu_roads.read(in_degrees(paths), crs=4326) if as_degrees else gpu_roads.read(lines(*paths), crs="metres")
    assert is_the_town(network) and len(network) == 40


@pytest.mark.parametrize(
    ("others", "levels", "wanted"),
    [
        ([[(90, 0), (90, 100)]], [0, 0], [1, 1, 1, 3]),
        ([[(90, 0), (90, 99)]], [0, 0], [1, 1, 1, 1]),
        ([[(90, 0), (90, 100)]], [0, 1], [1, 1, 1, 3]),  # a bridge comes down
        ([[(90, 0), (90, 100)]], [1, 0], [1, 1, 1, 1]),  # a road ends beneath one
        ([[(90, 0), (90, 100)], [(90, 100), (90, 200)]], [1, 0, 0], [1, 1, 1, 1, 2]),
        ([[(90, 0), (90, 100)], [(90, 100), (90, 200)]], [0, 1, 1], [1, 1, 1, 1, 2]),
        ([[(200.03, 100), (300, 100)]], [1, 0], [1, 1, 2]),
    ],
)
def test_ends_are_joined_and_bridges_stay_apart(saved, others, levels, wanted):
    assert degrees_of(saved("map.gpkg", MAIN, *others, bridge=["yes" if one else "no" for one in levels])) == wanted


def test_a_common_vertex_is_no_junction_where_one_road_passes_over(saved):
    file = saved("map.gpkg", [(0, 100), (90, 100), (200, 100)], [(90, 0), (90, 100), (90, 200)], bridge=["yes", "no"])
    assert degrees_of(file, join_crossings=True) == [1] * 4
    assert gpu_roads.evaluate(file, saved("apart.gpkg", MAIN, [(90, 0), (90, 200)])).apls == pytest.approx(1)


def test_a_loop_joins_itself_and_snap_sets_the_reach(saved):
    file = saved("map.gpkg", [(0, 0), (100, 0), (100, 50), (50, 50), (50, 0.8)])
    assert (degrees_of(file), degrees_of(file, snap=1)) == ([1, 1], [1, 3])


def test_crossings_get_a_warning_and_an_option_that_joins_them(command, saved):
    saved("truth.gpkg", *town())
    saved("map.gpkg", *town((0, 400)))
    plain, joined = (
        command("evaluate", "truth.gpkg", "map.gpkg", "--json", *more) for more in ([], ["--join-crossings"])
    )
    assert plain.json["apls"] < 0.3 and "warning: map.gpkg: its roads cross in 16 places" in plain.err
    assert (joined.json["apls"], joined.err) == (pytest.approx(1), "")


def test_untouched_vertices_keep_their_coordinates():
    paths = in_degrees([MAIN, [(90, 0), (80, 50), (90, 99.9)]])
    kept = {tuple(xy) for xy in gpu_roads.read(paths, crs=4326).xy}
    assert [tuple(xy) in kept for xy in shapely.get_coordinates(paths)] == [True] * 4 + [False]
    assert drawing.parts(gpu_roads.read(paths, crs=4326)) == 1
