"""Paths over gaps, on drawn probabilities."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_roads.network.forming.gaps import Ends
from gpu_roads.network.graph import Graph
from gpu_roads.ops import gaps, skeleton
from tests import drawing

SHAPE, WHOLE = (120, 200), (0, 0, 200, 120)
SIDES, BEND = [[(0, 40), (80, 40)], [(120, 60), (200, 60)]], [[(80, 40), (90, 40), (110, 60), (120, 60)]]


def closed(cpu, hint, limits):
    levels = np.maximum(250 * drawing.cover(SIDES, 7, SHAPE), hint * drawing.cover(BEND, 7, SHAPE)).astype(np.uint8)
    cells = skeleton.hysteresis(cpu, levels, 128, 128, 0)
    ends = gaps.loose_ends(cpu, skeleton.thin(cpu, cells, 20), (0, 0), WHOLE, 4)
    return gaps.with_paths(cpu, levels, cells, ends, limits)


@pytest.mark.parametrize("length", [60, gaps.LONGEST_PATH])
def test_a_path_follows_a_faint_road_round_its_bend(cpu, length):
    cells = closed(cpu, 100, gaps.Limits(128, length, 25))
    assert cpu.label(cells)[1] == 1
    assert not cells[drawing.cover(SIDES + BEND, 13, SHAPE) == 0].any()


@pytest.mark.parametrize(("hint", "length", "doubt"), [(0, 60, 25), (100, 30, 25), (100, 60, 5), (100, 1, 25)])
def test_no_path_lacks_evidence_or_goes_beyond_its_limits(cpu, hint, length, doubt):
    assert closed(cpu, hint, gaps.Limits(128, length, doubt)) is None


@given(st.integers(0, 10_000), st.sampled_from([2, 4, 32]))
def test_loose_ends_are_those_of_the_traced_graph(cpu, seed, spacing):
    mask = drawing.cover(np.random.default_rng(seed).uniform(0, 200, (5, 3, 2)).tolist(), 5, SHAPE) > 0.5
    thinned = skeleton.thin(cpu, mask * np.uint8(255), 60)
    edges = skeleton.trace(cpu, thinned, thinned, (3, 1), WHOLE, spacing)
    xy = np.column_stack(np.divmod(edges.pixels, SHAPE[1])[::-1]).astype(float)
    ends = Ends.of(Graph(xy, edges.ends, 0 * edges.level, edges.level))
    wanted = np.hstack([ends.xy, ends.heading])[ends.length >= 8 - 1e-6]
    found = gaps.loose_ends(cpu, thinned, (3, 1), WHOLE, spacing)
    np.testing.assert_allclose(found, wanted[np.lexsort(wanted.T[:2])], atol=1e-4)
