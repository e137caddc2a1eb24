"""Snakes on a score image, started by a genetic search (Hoheisel 2003, section 3.2.3).

A vertex moves along its normal only, so the image is its row of `scores`, one for each whole offset.
"""

import numpy as np

from gpu_roads.network.chains import Chains
from gpu_roads.network.forming.smoothing import neighbour_means
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Floats, Indices

_GENES = 8
_BATCH = 8192
# The share of the force by which a vertex moves in a round, and the stiffness for a rigidity of 1.
_STEP, _STIFFNESS = 0.8, 4.0


def genetic_start(
    chains: Chains, scores: Floats, normals: Floats, *, rigidity: float, population: int, generations: int, seed: int
) -> Floats:
    """The offset of each vertex, searched for runs of eight vertices at a time.

    All runs share one table of random numbers, so a run's result depends on nothing but itself.
    """
    reach = scores.shape[1] // 2
    rank = np.arange(len(chains.vertices)) - chains.offsets[chains.of_place]
    firsts = np.flatnonzero(rank % _GENES == 0)
    places = np.minimum(firsts[:, None] + np.arange(_GENES), chains.offsets[chains.of_place[firsts] + 1, None] - 1)
    offsets = np.zeros(len(scores))
    for start in range(0, len(places), _BATCH):
        runs = chains.vertices[places[start : start + _BATCH]]
        # Normals have no preferred sign; make each agree with the one before it.
        agrees = np.sum(normals[runs[:, 1:]] * normals[runs[:, :-1]], axis=-1) >= 0
        signs = np.cumprod(np.column_stack([np.ones(len(runs), int), np.where(agrees, 1, -1)]), axis=1)
        table = np.where(signs[..., None] > 0, scores[runs], scores[runs][..., ::-1])
        offsets[runs] = (_evolve(table, rigidity, population, generations, np.random.default_rng(seed)) - reach) * signs
    return offsets


def _evolve(table: Floats, rigidity: float, population: int, generations: int, rng: np.random.Generator) -> Indices:
    """Selection of the better half, one-point crossover and mutation, on `table` (runs, genes, offsets)."""
    runs, genes, choices = table.shape
    first = np.clip(choices // 2 + rng.integers(-1, 2, (population, genes)).cumsum(axis=1), 0, choices - 1)
    # The first individuals are the line itself, and its parallels.
    first[:choices] = np.roll(np.arange(choices), -(choices // 2))[:population, None]
    pool = np.broadcast_to(first.astype(np.int8), (runs, population, genes))
    cells, row = (np.arange(runs * genes) * choices).reshape(runs, 1, genes), np.arange(runs)[:, None]
    half = population // 2
    for generation in range(generations + 1):
        fitness = table.take(cells + pool).sum(axis=-1) - rigidity * (np.diff(pool) ** 2).sum(axis=-1)
        pool = pool[row, np.argsort(-fitness, axis=1, kind="stable")[:, :half]]
        if generation < generations:
            mothers, fathers = rng.integers(half, size=(2, population - half))
            from_mother = np.arange(genes) < rng.integers(genes + 1, size=(population - half, 1))
            mutation = rng.choice(np.array([-1, 0, 0, 0, 0, 1], np.int8), (population - half, genes))
            children = np.where(from_mother, pool[:, mothers], pool[:, fathers]) + mutation
            pool = np.concatenate([pool, children.clip(0, choices - 1)], axis=1)
    return np.asarray(pool[:, 0], np.int64)


def settle(
    graph: Graph, scores: Floats, normals: Floats, offsets: Floats, *, step_m: float, rigidity: float, rounds: int = 12
) -> tuple[Graph, Floats]:
    """Let the score pull and the line's stiffness hold. Returns the moved graph and each vertex's score."""
    reach, row = scores.shape[1] // 2, np.arange(len(scores))
    slopes = np.gradient(scores, axis=1)

    def at(table: Floats) -> Floats:
        below = np.minimum((offsets + reach).astype(int), 2 * reach - 1)
        return table[row, below] + (offsets + reach - below) * (table[row, below + 1] - table[row, below])

    for _ in range(rounds):
        xy = graph.xy + (offsets * step_m)[:, None] * normals
        bend = sum((neighbour_means(graph, xy[:, axis]) - xy[:, axis]) * normals[:, axis] for axis in (0, 1)) / step_m
        force = at(slopes) + _STIFFNESS * rigidity * bend * (graph.degree == 2)
        offsets = np.clip(offsets + _STEP * force / (1 + _STIFFNESS * rigidity), -reach, reach)
    return graph.moved(graph.xy + (offsets * step_m)[:, None] * normals), at(scores)
