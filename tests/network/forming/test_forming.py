"""Forming a network from loose lines (Zhang 2006, chapter 5)."""

import numpy as np
import pytest
import shapely
import shapely.affinity
from hypothesis import given
from hypothesis import strategies as st

from gpu_roads import RoadNetwork
from gpu_roads.network import geometry, paths
from gpu_roads.network.forming import cleaning, duplicates, gaps, junctions, outline, pipeline
from gpu_roads.network.forming.pipeline import NetworkParams
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from gpu_roads.network.roads import Placement, joined
from tests import drawing

AREA = shapely.box(-1000, -1000, 1000, 1000)


def graph_of(*lines, confidence=1.0):
    return Graph.of(Lines.of_geometries(drawing.lines(*lines), 6.0, confidence))


def network_of(graph):
    return joined([Placement(lambda xy: xy, None, False, "test", {}).finish(graph)], RoadNetwork)


def kinds(graph):
    return sorted(network_of(graph).node_kind)


def test_near_ends_are_fused_at_their_mean():
    graph = gaps.fuse_ends(graph_of([(0, 0), (49, 0)], [(52, 0), (100, 0)], [(49, 3), (49, 60)]), 5)
    assert graph.xy[graph.degree == 3].tolist() == [[50, 1]]


def test_two_sources_that_see_the_same_line_are_not_welded():
    ends = np.array([[(0, 0), (9, 0)]] * 2, float)
    lines = Lines.of_segments(ends, np.ones(2), np.ones(2), {"source": np.array([0, 0, 1, 1])})
    assert len(Graph.of(lines).chains) == 2


def test_ends_side_by_side_are_not_fused():
    assert kinds(gaps.fuse_ends(graph_of([(0, 0), (50, 0)], [(0, 4), (50, 4)]), 5)) == ["end"] * 4


@pytest.mark.parametrize(
    ("other", "roads"),
    [([(70, 2), (120, 2)], 1), ([(90, 0), (140, 0)], 2), ([(70, 12), (120, 12)], 2), ([(70, 0), (90, 45)], 2)],
    ids=["in line", "too far", "outside the triangle", "turning away"],
)
def test_only_gaps_in_the_triangle_are_bridged(other, roads):
    assert len(network_of(gaps.bridge_gaps(graph_of([(0, 0), (50, 0)], other), 30, 15, 45))) == roads


def test_a_crossing_and_an_undershoot_become_nodes():
    graph = pipeline.connect(
        graph_of([(0, 0), (200, 0)], [(50, -50), (50, 50)], [(150, 8), (150, 60)]), NetworkParams()
    )
    network = network_of(graph)
    junction = network.node_degree > 2
    assert dict(zip(network.node_kind[junction], network.node_xy[junction].tolist(), strict=True)) == {
        "X": [50, 0],
        "T": [150, 0],
    }


def _linked(rail, link, confidence, degrees):
    """A road along the x axis, another road and a link between them, all turned by `degrees`."""
    drawn = drawing.lines([(-90, 0), (0, 0), (90, 0)], rail, link)
    turned = np.array([shapely.affinity.rotate(line, degrees, origin=(0, 0)) for line in drawn])
    return Graph.of(Lines.of_geometries(turned, 6.0, [0.9, 0.9, confidence]))


@pytest.mark.parametrize("degrees", [0, 70, 180])
@pytest.mark.parametrize(
    ("rail", "link", "confidence", "parts"),
    [
        ([(-90, 10), (0, 10), (90, 10)], [(0, 0), (0, 10)], 0.6, 2),
        ([(-90, 10), (0, 10), (90, 10)], [(0, 0), (0, 10)], 0.95, 1),
        ([(-90, 20), (0, 20), (90, 20)], [(0, 0), (0, 20)], 0.6, 1),
        ([(-90, 10), (0, 10), (90, 10)], [(0, 0), (0, 10), (0, 80)], 0.6, 1),
        ([(-60, 70), (0, 10), (60, 70)], [(0, 0), (0, 10)], 0.6, 1),
        ([(-8, 2), (0, 10), (60, 70)], [(0, 0), (0, 10)], 0.6, 1),
    ],
    ids=["faint", "sure", "long", "a side street", "a fork", "a slanted road"],
)
def test_only_faint_short_links_between_roads_side_by_side_go(rail, link, confidence, parts, degrees):
    graph = cleaning.drop_rungs(_linked(rail, link, confidence, degrees), 12)
    assert len(np.unique(graph.component)) == parts


def test_a_road_is_not_cut_where_it_is_faint_around_an_island():
    drawn = drawing.lines([(-90, 0), (0, 0)], [(10, 0), (90, 0)], [(0, 0), (5, 2), (10, 0)], [(0, 0), (5, -2), (10, 0)])
    graph = Graph.of(Lines.of_geometries(drawn, 6.0, [0.9, 0.9, 0.6, 0.6]))
    assert len(cleaning.drop_rungs(graph, 12)) == len(graph)


def test_a_ladder_is_cleaned_into_its_two_carriageways():
    places = range(-90, 91, 30)
    drawn = drawing.lines(*([(x, y) for x in places] for y in (0, 10)), *([(x, 0), (x, 10)] for x in places[1:-1]))
    ladder = Graph.of(Lines.of_geometries(drawn, 6.0, [0.9] * 2 + [0.6] * 5))
    assert kinds(pipeline.clean(ladder, NetworkParams(), AREA)).count("T") == 10
    assert network_of(pipeline.clean(ladder, NetworkParams(rung_m=12), AREA)).length_m.tolist() == [180, 180]


@pytest.mark.parametrize("apart", [4.5, 7, 9, 11])
@pytest.mark.parametrize("width", [6.0, 14.0])
def test_a_rung_never_draws_its_carriageways_into_a_crossing(apart, width):
    drawn = drawing.lines(*([(-90, y), (0, y), (90, y)] for y in (0, apart)), [(0, 0), (0, apart)])
    graph = pipeline.clean(Graph.of(Lines.of_geometries(drawn, width, [0.9, 0.9, 0.6])), NetworkParams(rung_m=12), AREA)
    assert (len(np.unique(graph.component)), set(graph.xy[:, 1].round(3))) == (2, {0, apart})


def test_two_ends_meet_at_their_corner():
    graph = gaps.extend_undershoots(graph_of([(0, 0), (44, 0)], [(50, 7), (50, 60)]), 12)
    assert network_of(graph).length_m.tolist() == [110]


def test_two_bends_that_touch_are_a_crossing():
    graph = graph_of([(-90, 0), (-9, 0), (-3, -3), (0, -9), (0, -90)], [(90, 0), (9, 0), (3, 3), (0, 9), (0, 90)])
    assert (
        kinds(pipeline.clean(junctions.join_touching(graph, 10), NetworkParams(junction_m=10), AREA))
        == ["X"] + ["end"] * 4
    )


def test_overshoots_scraps_and_sharp_stubs_go_but_side_streets_stay():
    main = [(0, 0), (50, 0), (100, 0), (200, 0), (300, 0)]
    graph = graph_of(
        main, [(50, -4), (50, 0), (50, 60)], [(100, 0), (125, 5)], [(200, 0), (200, 25)], [(0, 90), (20, 90)]
    )
    network = network_of(pipeline.clean(graph, NetworkParams(), AREA))
    assert network.length_km == pytest.approx(0.385, abs=0.001)
    assert network.junction_count == 2


def test_a_split_crossing_is_one_node_but_a_row_of_streets_is_not():
    split = graph_of([(0, 0), (98, 0), (102, 0), (200, 0)], [(98, 0), (98, 80)], [(102, 0), (102, -80)])
    assert kinds(junctions.merge_junctions(split, 5, 1.2)).count("X") == 1
    row = graph_of([(x, 0) for x in range(0, 200, 20)], *([(x, 0), (x, 50)] for x in range(20, 180, 20)))
    assert kinds(junctions.merge_junctions(row, 5, 1.2)).count("T") == 8


def test_a_duplicate_goes_and_its_side_street_joins_the_survivor():
    graph = graph_of([(0, 0), (300, 0)], [(100, 3), (150, 3), (200, 3)], [(150, 3), (150, 80)], confidence=0.5)
    network = network_of(duplicates.remove_duplicates(graph, 5, 20, agree=True))
    assert network.length_km == pytest.approx(0.38, abs=0.002)
    assert network.junction_count == 1
    assert network.confidence.max() > 0.55


def test_weak_dead_ends_go_and_weak_links_stay():
    pieces = [[(x, 0), (x + 10, 0)] for x in range(0, 50, 10)]
    graph = cleaning.trim_weak_ends(graph_of(*pieces, confidence=np.array([0.3, 0.9, 0.3, 0.9, 0.3])), 0.5)
    assert network_of(graph).xy[[0, -1], 0].tolist() == [10, 40]


def test_clipping_cuts_at_the_boundary_and_at_holes():
    area = shapely.box(10, -10, 90, 10).difference(shapely.box(40, -5, 50, 5))
    assert sorted(network_of(outline.clip(graph_of([(0, 0), (100, 0)]), area)).length_m) == [30, 40]


def test_only_the_best_path_between_seeds_is_kept():
    graph = graph_of([(0, 0), (10, 0), (20, 1), (30, 0), (40, 0)], [(10, 0), (20, 30), (30, 0)], [(20, 1), (20, -9)])
    is_seed = np.abs(graph.middles[:, 0] - 20) > 10
    kept = graph.keep(paths.paths_between_seeds(graph, graph.lengths, is_seed, 100))
    assert kept.lengths.sum() == pytest.approx(40.1, abs=0.01)
    assert paths.paths_between_seeds(graph, graph.lengths, is_seed, 15).tolist() == is_seed.tolist()


def scribbles(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 40)
    return list(rng.integers(0, 200, (count, 1, 2)) + rng.integers(-25, 26, (count, 4, 2)).cumsum(axis=1))


@given(st.integers(0, 9999))
def test_overlapping_boxes_are_an_strtrees(seed):
    rng = np.random.default_rng(seed)
    probes, segments = (
        (rng.integers(-90, 90, (n, 1, 2)) + rng.standard_cauchy((n, 2, 2)).round() * 3) for n in rng.integers(0, 60, 2)
    )
    wanted = shapely.STRtree(shapely.linestrings(segments)).query(shapely.linestrings(probes))
    assert np.column_stack(geometry.overlapping_boxes(probes, segments)).tolist() == sorted(wanted.T.tolist())


@given(st.integers(0, 9999))
def test_chains_equal_geos_merged_lines(seed):
    graph = graph_of(*(line // 30 for line in scribbles(seed)), [(50, 50), (51, 50), (51, 51), (50, 50)])
    merged = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(graph.segments)))
    assert sorted(graph.chains.lengths) == pytest.approx(sorted(shapely.length(merged)))


@given(st.integers(0, 9999))
def test_any_lines_form_a_sound_network_in_any_order(seed):
    params, lines = NetworkParams(twin_m=3, fuse_m=5, touch_m=8), scribbles(seed)
    network, again = (
        network_of(pipeline.clean(pipeline.connect(graph_of(*order), params), params, AREA))
        for order in (lines, lines[::-1])
    )
    assert np.array_equal(network.xy[network.offsets[:-1]], network.node_xy[network.from_node])
    assert np.array_equal(network.xy[network.offsets[1:] - 1], network.node_xy[network.to_node])
    assert np.array_equal(np.bincount(np.concatenate([network.from_node, network.to_node])), network.node_degree)
    assert (network.length_m > 0).all()
    assert np.array_equal(network.xy, again.xy)
