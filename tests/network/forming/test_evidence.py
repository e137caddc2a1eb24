"""Which doubtful roads and links stay."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from gpu_roads.network.forming import evidence
from gpu_roads.network.graph import FAINT, SEEN, SURE
from tests import drawing

AREA = shapely.box(-5000, -5000, 5000, 5000)
LEFT, RIGHT = [(-400, 0), (0, 0)], [(40, 0), (440, 0)]
GAP = [(0, 0), (40, 0)]


def graph_of(sure, faint, confidence=0.45, degrees=0):
    sure, faint = (
        shapely.affinity.rotate(shapely.multilinestrings(drawing.lines(*paths)), degrees, (0, 0)).geoms
        for paths in (sure, faint)
    )
    graph = drawing.graph_of([*sure, *faint])
    is_faint = shapely.dwithin(shapely.points(graph.middles), shapely.union_all(list(faint)), 0.1)
    return replace(
        graph,
        width=np.full(len(graph), 6.0),
        confidence=np.where(is_faint, confidence, 0.97),
        attributes={SEEN: np.where(is_faint, FAINT, SURE).astype(np.int8)},
    )


def faint_metres_kept(graph, chance):
    stretches = evidence.Stretches(graph, AREA, 1.0)
    is_faint = stretches.chains.mean(graph.confidence) < 0.9
    vars(stretches)["chance"] = np.where(is_faint, chance, 0.97)
    goes = stretches.doubted(0.4)
    assert not goes[~is_faint].any()
    return round(stretches.chains.lengths[is_faint & ~goes].sum())


def around(depth):
    return [(0, 0), (0, depth), (40, depth), (40, 0)]


@pytest.mark.parametrize(
    ("other_way", "chance", "kept"),
    [([], 0.2, 40), ([], 0.01, 0), ([around(200)], 0.2, 40), ([around(70)], 0.1, 0), ([around(70)], 0.6, 40)],
)
def test_the_less_likely_a_link_the_more_it_must_save(other_way, chance, kept):
    assert faint_metres_kept(graph_of([LEFT, RIGHT, *other_way], [GAP]), chance) == kept


@given(st.floats(0, 360))
def test_of_two_rival_links_one_stays(degrees):
    graph = graph_of([LEFT, RIGHT], [[(0, 0), (20, y), (40, 0)] for y in (15, -15)], degrees=degrees)
    assert faint_metres_kept(graph, 0.2) == 50


@given(st.floats(0, 360))
def test_the_shipped_scorer_keeps_a_faint_gap_and_drops_a_faint_scrap(degrees):
    graph = graph_of([LEFT, RIGHT], [GAP, [(0, 200), (20, 210), (30, 240)]], degrees=degrees)
    assert evidence.weigh(graph, AREA, 1.0, 0.4).lengths.sum() == pytest.approx(840)
