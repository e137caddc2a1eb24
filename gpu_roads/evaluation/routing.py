"""Routing measures: APLS (Van Etten et al. 2018) and TOPO (Biagioni and Eriksson 2012)."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra, maximum_bipartite_matching

from gpu_roads.maps.matching import nearest_places
from gpu_roads.network.chains import Chains, pair_at_plain_vertices
from gpu_roads.network.geometry import least_in_group, point_along, point_index, ranks_within
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats
from gpu_roads.network.paths import cost_matrix

SNAP_M, CONTROL_M = 4.0, 50.0
# A network with more control points is sampled: paths from so many of them, to so many.
MAX_STARTS, MAX_POINTS = 200, 2000
TOPO_SEEDS, TOPO_REACH_M, TOPO_STEP_M = 100, 300.0, 10.0
# A road from this length on has a control point in its middle.
_SPLIT_M = 0.75 * CONTROL_M
_DISTANCES_AT_ONCE = 5_000_000
_TOPO_SEED_EVERY_M, _LEAST_TOPO_SEEDS = 100.0, 5


def _control_points(graph: Graph) -> Floats:
    """Every end and junction, and along each longer road points at most 50 m apart."""
    chains = graph.chains
    parts = np.where(chains.lengths >= _SPLIT_M, np.maximum(np.ceil(chains.lengths / CONTROL_M), 2), 1).astype(np.int64)
    chain = np.repeat(np.arange(len(chains)), parts - 1)
    along = chains.points_from_ends(
        Chains.first_end(chain), (ranks_within(parts - 1) + 1) * (chains.lengths / parts)[chain]
    )
    return np.vstack([graph.xy[np.unique(chains.ends)], along])


def _path_lengths(graph: Graph, points: Floats, starts: int, by_time: bool) -> Floats:
    """From each of the first `starts` points to all. `by_time` divides each edge's length by its speed.

    It is infinite where there is no way, or a point is off the network.
    """
    point, edge, fraction = nearest_places(graph, points, SNAP_M)
    graph, vertex = graph.split(edge, fraction)
    plain = graph.degree == 2
    plain[vertex] = False
    chains = graph.chained(pair_at_plain_vertices(graph.edges, plain))
    nodes, ends = np.unique(np.sort(chains.ends, axis=1), return_inverse=True)
    ends = ends.reshape(-1, 2)
    costs = np.bincount(
        chains.of_edge, graph.lengths / (graph.attributes["speed_kph"] if by_time else 1.0), len(chains)
    )
    shortest = least_in_group(np.unique(ends[:, 0] * len(nodes) + ends[:, 1], return_inverse=True)[1], costs)
    matrix, node = cost_matrix(len(nodes), ends[shortest], costs[shortest]), np.searchsorted(nodes, vertex)
    lengths = np.full((starts, len(points)), np.inf)
    sources = np.flatnonzero(point < starts)
    for batch in np.array_split(sources, 1 + len(sources) * len(nodes) // _DISTANCES_AT_ONCE):
        lengths[np.ix_(point[batch], point)] = dijkstra(matrix, indices=node[batch])[:, node]
    return lengths


def _one_way(source: Graph, target: Graph, seed: int, by_time: bool) -> float:
    points = _control_points(source)
    starts = len(points)
    if starts > 3 * MAX_STARTS:
        points, starts = points[np.random.default_rng(seed).permutation(len(points))[:MAX_POINTS]], MAX_STARTS
    wanted, found = (_path_lengths(graph, points, starts, by_time) for graph in (source, target))
    pairs = np.isfinite(wanted) & (wanted > 1e-3)
    return float(1 - np.minimum(1, np.abs(found[pairs] / wanted[pairs] - 1)).mean()) if pairs.any() else 0.0


def harmonic_mean(a: float, b: float) -> float:
    return 2 * a * b / (a + b) if a + b else 0.0


def apls(roads: Graph, required: Graph, allowed: Graph, seed: int, *, by_time: bool = False) -> tuple[float, float]:
    """The required paths on the roads, and the roads' on all that is allowed. APLS is their harmonic mean."""
    if not len(roads) or not len(required):
        return 0.0, 0.0
    return _one_way(required, roads, seed, by_time), _one_way(roads, allowed, seed, by_time)


def _markers(graph: Graph, index: Any, edge: int, fraction: float) -> Floats:
    """A point at every step of travel from a place on the network, up to TOPO's reach."""
    start = point_along(graph.segments[[edge]], np.array([fraction]))
    near = np.union1d(index.query_ball_point(start[0], TOPO_REACH_M + CONTROL_M), [edge]).astype(np.int64)
    vertices, edges = np.unique(graph.edges[near], return_inverse=True)
    local = Graph(graph.xy[vertices], edges.reshape(-1, 2), graph.width[near], graph.confidence[near])
    local, origin = local.split(np.searchsorted(near, [edge]), np.array([fraction]))
    travel = dijkstra(cost_matrix(len(local.xy), local.edges, local.lengths), indices=origin[0], limit=TOPO_REACH_M)[
        local.edges
    ]
    # An edge is entered from both ends, as far as where the two ways meet.
    meeting = np.minimum(
        (travel.sum(axis=1) + local.lengths) / 2, np.minimum(travel.min(axis=1) + local.lengths, TOPO_REACH_M)
    )
    row, side = np.nonzero(np.isfinite(travel))
    before = np.floor(travel[row, side] / TOPO_STEP_M + 1e-6)
    counts = np.maximum(np.floor(meeting[row] / TOPO_STEP_M + 1e-6) - before, 0).astype(np.int64)
    row, side, before = (np.repeat(values, counts) for values in (row, side, before))
    inward = ((before + 1 + ranks_within(counts)) * TOPO_STEP_M - travel[row, side]) / np.maximum(
        local.lengths[row], 1e-9
    )
    return np.vstack([start, point_along(local.segments[row], np.abs(side - inward))])


def topo(roads: Graph, reference: Graph, buffer: float, seed: int) -> tuple[int, int, int]:
    """From seeded places on the reference: the matched markers, those on the roads, and those on the reference."""
    if not len(reference):
        return 0, 0, 0
    roads, reference, rng = roads.densified(CONTROL_M), reference.densified(CONTROL_M), np.random.default_rng(seed)
    count = int(np.clip(reference.lengths.sum() / _TOPO_SEED_EVERY_M, _LEAST_TOPO_SEEDS, TOPO_SEEDS))
    edges, fractions = (
        rng.choice(len(reference), count, p=reference.lengths / reference.lengths.sum()),
        rng.random(count),
    )
    on_roads = {
        point: place
        for point, *place in zip(
            *nearest_places(roads, point_along(reference.segments[edges], fractions), buffer), strict=True
        )
    }
    indexes = point_index(roads.middles), point_index(reference.middles)
    matched = marbles = holes = 0
    for number in range(count):
        wanted = _markers(reference, indexes[1], edges[number], fractions[number])
        holes += len(wanted)
        if number in on_roads:
            found = _markers(roads, indexes[0], *on_roads[number])
            near = point_index(found).sparse_distance_matrix(
                point_index(wanted), float(np.hypot(buffer, TOPO_STEP_M / 2)), output_type="ndarray"
            )
            pairs = csr_array(
                (np.ones(len(near)), (near["i"].astype(np.int32), near["j"].astype(np.int32))),
                shape=(len(found), len(wanted)),
            )
            matched += int(np.count_nonzero(maximum_bipartite_matching(pairs) >= 0))
            marbles += len(found)
    return matched, marbles, holes
