"""The native graph loops against SciPy, Shapely and NumPy."""

from itertools import combinations

import networkx
import numpy as np
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from gpu_roads.backend import graphs

seeds, counts = st.integers(0, 10_000), st.integers(0, 200)


@given(seeds, st.integers(1, 200), counts)
def test_groups_are_connected_components(seed, count, links):
    first, second = np.random.default_rng(seed).integers(count, size=(2, links))
    wanted = connected_components(coo_array((np.ones(links), (first, second)), (count, count)), directed=False)
    found = graphs.groups_of(count, first, second)
    assert (found[0], found[1].tolist()) == (wanted[0], wanted[1].tolist())


@given(seeds, counts, st.sampled_from([0.0, 0.5, 7.0, 1e4]), st.sampled_from([10, 1e7]))
def test_near_pairs_are_those_of_a_tree(seed, count, distance, extent):
    points = np.random.default_rng(seed).uniform(-extent, extent, (count, 2)).round()
    found = list(zip(*(side.tolist() for side in graphs.near_pairs(points, distance)), strict=True))
    assert sorted(found) == sorted(KDTree(points).query_pairs(distance))


@given(seeds, counts, counts)
def test_overlapping_boxes_are_those_of_a_tree(seed, probe_count, count):
    rng = np.random.default_rng(seed)
    probes, segments = (
        (rng.uniform(0, 500, (n, 1, 2)) + rng.standard_cauchy((n, 2, 2)) * 10).round() for n in (probe_count, count)
    )
    wanted = shapely.STRtree(shapely.linestrings(segments)).query(shapely.linestrings(probes))
    assert np.transpose(graphs.overlapping_boxes(probes, segments)).tolist() == sorted(wanted.T.tolist())


@given(seeds, counts)
def test_numbering_is_that_of_unique(seed, count):
    values = np.random.default_rng(seed).integers(300, size=(count, 2))
    different, ranks = graphs.numbered(values, 300)
    assert np.array_equal(different, np.unique(values))
    assert np.array_equal(different[ranks], values)


@given(seeds, counts)
def test_chains_take_each_edge_once_and_run_through_partners(seed, count):
    edges = np.random.default_rng(seed).integers(count + 1, size=(count, 2))
    partner = graphs.pair_at_plain_vertices(edges, np.bincount(edges.ravel(), minlength=count + 1) == 2)
    vertices, offsets, steps, of_edge = graphs.walk_chains(edges, partner)
    assert sorted(steps) == list(range(count))
    first = np.arange(count) + of_edge[steps]
    assert np.array_equal(np.sort(edges[steps]), np.sort(np.column_stack([vertices[first], vertices[first + 1]])))
    assert np.array_equal(np.diff(offsets), np.bincount(of_edge) + 1)
    halves = np.flatnonzero(partner >= 0)
    assert np.array_equal(edges.ravel()[halves], edges.ravel()[partner[halves]])
    assert np.array_equal(of_edge, graphs.groups_of(count, halves // 2, partner[halves] // 2)[1])


@given(seeds, counts, st.booleans())
def test_group_means_are_numpys(seed, count, is_weighted):
    rng = np.random.default_rng(seed)
    group, values, weights = rng.integers(30, size=count), rng.normal(size=count), rng.random(count) ** is_weighted
    wanted = [np.average(values[own], weights=weights[own]) if (own := group == k).any() else 0 for k in range(30)]
    assert np.allclose(graphs.group_means(group, values, 30, weights if is_weighted else None), wanted)


@given(seeds, st.integers(2, 60), counts, st.sampled_from([0.5, 2.0, np.inf]))
def test_the_search_from_many_sources_is_dijkstras(seed, count, links, limit):
    rng = np.random.default_rng(seed)
    edges = np.unique(np.sort(rng.integers(count, size=(links, 2))), axis=0)
    cost, sources = rng.uniform(0.01, 1, len(edges)), np.unique(rng.integers(count, size=3))
    matrix = coo_array((cost, edges.T.astype(np.int32)), (count, count))
    distance, *others = dijkstra(matrix, False, sources, min_only=True, limit=limit, return_predecessors=True)
    found = graphs.search_from(count, edges, cost, sources, limit)
    assert np.allclose(found[0], distance)
    assert np.array_equal(found[1:], np.maximum(others, -1))


@given(st.lists(st.integers(0, 359), min_size=1, max_size=7, unique=True), st.floats(0.5, 170.5))
def test_at_a_junction_the_straightest_arms_pair_up_first(bearings, max_turn):
    angles = np.array(bearings) + np.arange(len(bearings)) ** 3 / 1000  # no two pairs turn alike
    xy = np.vstack([(0, 0), np.column_stack([np.cos(np.radians(angles)), np.sin(np.radians(angles))])])
    turns = sorted((abs(abs(a - b) - 180), i, j) for (i, a), (j, b) in combinations(enumerate(angles), 2))
    wanted = np.full(2 * len(angles), -1)
    for turn, i, j in turns:
        if turn <= max_turn and wanted[2 * i] < 0 and wanted[2 * j] < 0:
            wanted[[2 * i, 2 * j]] = 2 * j, 2 * i
    edges = np.array([(0, arm + 1) for arm in range(len(angles))])
    assert graphs.pair_straightest(xy, edges, max_turn).tolist() == wanted.tolist()


@given(seeds, st.sampled_from([0.0, 0.3, 5.0]))
def test_corners_are_those_of_geos(seed, tolerance):
    rng = np.random.default_rng(seed)
    lines = [rng.normal(0, 2, (count, 2)).cumsum(axis=0) for count in rng.integers(2, 40, 5)]
    offsets = np.cumsum([0, *map(len, lines)])
    wanted = shapely.simplify([shapely.LineString(line) for line in lines], tolerance, preserve_topology=False)
    xy = np.concatenate(lines)
    assert np.array_equal(xy[graphs.corners(xy, offsets, tolerance)], shapely.get_coordinates(wanted))


@given(seeds, counts)
def test_edges_are_ordered_by_their_vertices(seed, count):
    edges = np.random.default_rng(seed).integers(12, size=(count, 2))
    assert np.array_equal(graphs.order_edges(12, edges), np.lexsort(np.sort(edges, axis=1).T[::-1]))


def test_smoothing_weighs_the_nearer_neighbour_more_and_moves_only_free_vertices():
    xy, edges = np.array([(0, 0), (1.5, 0), (1.5, 3.5), (9, 9)]), np.array([(1, 0), (1, 2)])
    moved = graphs.smoothed(xy, edges, np.array([False, True, False, False]), [0.5])
    mean = (xy[0] / 2 + xy[2] / 4) / (1 / 2 + 1 / 4)
    assert np.allclose(moved, [xy[0], (xy[1] + mean) / 2, xy[2], xy[3]])


def test_weak_ends_go_back_to_a_sure_edge_or_a_junction_in_each_round():
    edges = np.array([(0, 1), (2, 1), (2, 3), (3, 4), (4, 5), (4, 6), (7, 8), (8, 9)])
    is_confident = np.array([1, 0, 1, 0, 0, 0, 0, 0], bool)
    kept = [np.flatnonzero(graphs.within_confident_ends(10, edges, is_confident, rounds)).tolist() for rounds in (1, 2)]
    assert kept == [[0, 1, 2, 3], [0, 1, 2]]


def _random_network(seed, count):
    rng = np.random.default_rng(seed)
    pairs = np.array(list(combinations(range(count), 2)))
    edges = rng.permuted(pairs[rng.random(len(pairs)) < 2.5 / count], axis=1)
    return rng, edges, rng.uniform(1, 10, len(edges))


@given(st.integers(0, 1000), st.integers(2, 25))
def test_the_way_around_an_edge_is_dijkstras_without_it(seed, count):
    rng, edges, lengths = _random_network(seed, count)
    worth = rng.random(count)
    detour, behind = graphs.ways_around(edges, lengths, 0 * lengths, worth, 9)
    for edge, ends in enumerate(edges):
        rest = coo_array((np.delete(lengths, edge), np.delete(edges, edge, 0).T.astype(np.int32)), (count, count))
        far = dijkstra(rest, directed=False, indices=ends)
        assert np.isclose(detour[edge], far[0, ends[1]] if far[0, ends[1]] <= 18 else np.inf)
        assert np.allclose(behind[edge], (far <= 9) @ worth)


@given(st.integers(0, 1000), st.integers(2, 25))
def test_through_traffic_is_edge_betweenness(seed, count):
    _, edges, lengths = _random_network(seed, count)
    graph = networkx.Graph((*ends, {"weight": length}) for ends, length in zip(edges.tolist(), lengths, strict=True))
    known = {
        frozenset(ends): one for ends, one in networkx.edge_betweenness_centrality(graph, None, False, "weight").items()
    }
    traffic = graphs.through_traffic(edges, lengths, np.ones(count), np.full(count, 0.5), np.inf)
    assert np.allclose(traffic, [known[frozenset(ends)] for ends in edges.tolist()])


@given(st.integers(0, 1000), st.integers(2, 40))
def test_strong_groups_are_scipys(seed, count):
    rng, edges, _ = _random_network(seed, count)
    oneway = rng.random(len(edges)) < 0.7
    arcs = np.concatenate([edges, edges[~oneway, ::-1]]).astype(np.int32)
    known = connected_components(coo_array((np.ones(len(arcs)), arcs.T), (count, count)), connection="strong")[1]
    found = graphs.strong_groups(count, edges, oneway)
    assert np.array_equal(found[:, None] == found, known[:, None] == known)
