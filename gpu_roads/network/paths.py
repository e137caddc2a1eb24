"""Shortest paths on a `Graph`, bounded so that their cost grows with the scene and no faster."""

from typing import Any

import numpy as np

from gpu_roads.backend.graphs import search_from
from gpu_roads.network.geometry import groups_of, least_in_group, point_index
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices


def cost_matrix(vertices: int, edges: Indices, cost: Floats) -> Any:
    """Both directions of each edge (n, 2). None may be doubled, for SciPy would add those up."""
    from scipy.sparse import csr_array

    rows, cols = edges.ravel().astype(np.int32), edges[:, ::-1].ravel().astype(np.int32)
    return csr_array((np.repeat(cost + 1e-9, 2), (rows, cols)), shape=(vertices,) * 2)


def paths_between_seeds(graph: Graph, cost: Floats, is_seed: Flags, limit: float) -> Flags:
    """The seed edges, and the best path of at most `limit` between each two neighbouring groups of them.

    One search grows from all seeds at once; two groups are neighbours where their searches meet.
    """
    sources = np.flatnonzero(np.bincount(graph.edges[is_seed].ravel()))
    if not len(sources):
        return is_seed
    count, group = groups_of(len(graph.xy), *graph.edges[is_seed].T)
    distance, before, source = search_from(len(graph.xy), graph.edges, cost, sources, limit)
    total = distance[graph.edges[:, 0]] + distance[graph.edges[:, 1]] + cost
    a, b = group[source[graph.edges].clip(0)].T
    meeting = np.flatnonzero((total <= limit) & (a != b))
    pair = np.unique((np.minimum(a, b) * count + np.maximum(a, b))[meeting], return_inverse=True)[1]
    best = meeting[least_in_group(pair, total[meeting])]

    on_path, front = np.zeros(len(graph.xy), bool), graph.edges[best].ravel()
    while len(front := front[~on_path[front] & (before[front] >= 0)]):
        on_path[front] = True
        front = before[front]
    first, second = graph.edges.T
    kept = is_seed | (on_path[first] & (before[first] == second)) | (on_path[second] & (before[second] == first))
    kept[best] = True
    return kept


def path_lengths(graph: Graph, starts: Indices, goals: Indices, limit: float) -> Floats:
    """The length of the way between each pair of vertices; infinite beyond `limit`."""
    from scipy.sparse.csgraph import dijkstra

    matrix, index = cost_matrix(len(graph.xy), graph.edges, graph.lengths), point_index(graph.xy)
    lengths = np.full(len(starts), np.inf)
    side = 4 * limit  # pairs that start in one cell share a search of its surroundings
    cell = np.floor(graph.xy[starts] / side)
    cells, number = np.unique(cell, axis=0, return_inverse=True)
    order = np.argsort(number.ravel(), kind="stable")
    for corner, members in zip(cells, np.split(order, np.cumsum(np.bincount(number.ravel()))[:-1]), strict=False):
        around = index.query_ball_point((corner + 0.5) * side, side / 2 + limit, p=np.inf)
        near = np.union1d(around, goals[members]).astype(np.int64)
        found = dijkstra(matrix[near][:, near], indices=np.searchsorted(near, starts[members]), limit=limit)
        lengths[members] = found[np.arange(len(members)), np.searchsorted(near, goals[members])]
    return lengths
