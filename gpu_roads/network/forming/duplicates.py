"""Making one road of two lines that run side by side: from overlapping boxes, channels or scenes."""

from dataclasses import replace

import numpy as np

from gpu_roads.network.geometry import cross, dot, foot_fraction, least_in_group, near_pairs, norm, unit
from gpu_roads.network.graph import Graph

_STROKE_DEG = 60.0  # a line counts as one up to this turn
_LAP_STEPS = 4  # the shortest ring, in steps of twice the duplicates' distance
_SLACK = 0.25  # of an edge's length


def remove_duplicates(
    graph: Graph, distance: float, max_angle: float, *, agree: bool = False, by: str = "source"
) -> Graph:
    """Drop each stretch that has a better line within `distance` and `max_angle` degrees.

    What led into the dropped stretch is joined to the one that stays. With the mark `by`, only
    lines that differ in it are duplicates. With `agree`, the survivor gains the other's confidence.
    """
    step = 2 * distance
    graph = graph.densified(step)
    chains = graph.strokes(_STROKE_DEG)
    rank = np.empty(len(chains), np.int64)
    rank[np.argsort(chains.mean(graph.confidence) * np.sqrt(chains.lengths), kind="stable")] = np.arange(len(chains))
    rank = rank[chains.of_edge]
    first, second = near_pairs(graph.middles, float(np.hypot(distance, step / 2)))
    # A line that runs twice around a ring is its own duplicate, and loses its second lap.
    station = np.empty(len(graph))
    station[chains.steps] = np.cumsum(graph.lengths[chains.steps])
    if by in graph.marks:
        differ = np.not_equal(*graph.marks[by][graph.edges[[first, second], 0]])
    else:
        along = np.abs(station[first] - station[second])
        is_a_lap_on = np.minimum(along, chains.lengths[chains.of_edge[first]] - along) > _LAP_STEPS * step
        differ = (rank[first] != rank[second]) | is_a_lap_on
    first, second = first[differ], second[differ]
    is_worse = np.where(rank[first] == rank[second], station[first] > station[second], rank[first] < rank[second])
    loser = np.where(is_worse, first, second)
    winner = first + second - loser

    heading = unit(graph.vectors)
    fraction = foot_fraction(graph.middles[loser], graph.segments[winner])
    apart = np.abs(cross(graph.middles[loser] - graph.middles[winner], heading[winner]))
    # The slack closes the wedge on the outside of a bend, but must not eat on past a line's end.
    slack = np.where(graph.degree[graph.edges[winner]] > 1, _SLACK, 0.0)
    is_duplicate = (fraction >= -slack[:, 0]) & (fraction <= 1 + slack[:, 1]) & (apart <= distance)
    is_duplicate &= np.abs(dot(heading[loser], heading[winner])) >= np.cos(np.radians(max_angle))
    loser, winner, apart = loser[is_duplicate], winner[is_duplicate], apart[is_duplicate]
    dropped = np.zeros(len(graph), bool)
    dropped[loser] = True
    # Of three in a row, the third stays if only the second covered it.
    stays = ~dropped[winner]
    nearest = least_in_group(loser[stays], apart[stays])
    loser, winner = loser[stays][nearest], winner[stays][nearest]
    dropped[:] = False
    dropped[loser] = True

    if agree:
        other = np.zeros(len(graph), np.float32)
        np.maximum.at(other, winner, graph.confidence[loser])
        graph = replace(graph, confidence=1 - (1 - graph.confidence) * (1 - other))
    is_used = np.bincount(graph.edges[~dropped].ravel(), minlength=len(graph.xy)) > 0
    vertex, cover = graph.edges[loser].ravel(), graph.edges[np.repeat(winner, 2)]
    reach = norm(graph.xy[cover] - graph.xy[vertex, None])
    target = cover[np.arange(len(cover)), reach.argmin(axis=1)]
    joins = np.flatnonzero(is_used[vertex])
    joins = joins[least_in_group(vertex[joins], reach.min(axis=1)[joins])]
    weights = np.ones(len(graph.xy))
    weights[vertex[joins]] = 1e-6
    return graph.only(np.flatnonzero(~dropped)).merge(vertex[joins], target[joins], weights).tidied()
