"""Deciding doubtful roads and links by their probabilities, their direction and the detour that they save.

The detector proposes more than there is. A perceptron gives each stretch its chance of being a road, and the least
likely go first, for that changes what the others save. Its weights come from `python -m bench.evidence DATA`.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpu_roads.backend.graphs import ways_around
from gpu_roads.network.chains import Chains, pair_at_plain_vertices
from gpu_roads.network.forming import outline
from gpu_roads.network.forming.junctions import sibling_ends
from gpu_roads.network.geometry import dot, norm
from gpu_roads.network.graph import FAINT, SEEN, UNSEEN, Graph
from gpu_roads.network.lines import Flags, Floats
from gpu_roads.network.perceptron import logits_of, read_stages

WEIGHTS = Path(__file__).with_name("evidence.json")
_REACH_M, _HEADING_M, _BORDER_M = 300.0, 20.0, 8.0
_BEYOND_BORDER_M = 60.0  # of road, that an end at the border stands for
# At half the least odds, a stretch must save this share of its length and of these further metres.
_SAVED_SHARE, _FURTHER_M = 1 / 3, 100.0
# Under this chance, a stretch goes if it closes a loop this short.
_KNOT_CHANCE, _KNOT_M = 0.45, 170.0


@dataclass(frozen=True, eq=False)
class Stretches:
    """The runs of edges of one kind between junctions. Their confidences are multiplied by `gain`."""

    graph: Graph
    area: Any
    gain: float

    @cached_property
    def chains(self) -> Chains:
        graph = self.graph
        of_halves = graph.attributes[SEEN].repeat(2).astype(np.float64)
        kinds, squares = (np.bincount(graph.edges.ravel(), one, len(graph.xy)) for one in (of_halves, of_halves**2))
        return graph.chained(pair_at_plain_vertices(graph.edges, (graph.degree == 2) & (kinds**2 == 2 * squares)))

    @cached_property
    def _confidence(self) -> Floats:
        return np.minimum(self.graph.confidence * self.gain, 1)

    @cached_property
    def _at_border(self) -> Floats:
        return outline.near_border(self.graph, self.area, _BORDER_M)

    def _ways_around(self, *closing: Any) -> tuple[Floats, Floats]:
        """The other way between each stretch's ends, and the metres of sure road behind each end."""
        chains = self.chains
        worth, beyond = chains.mean(self._confidence) ** 3, _BEYOND_BORDER_M * self._at_border
        return ways_around(chains.ends, chains.lengths, worth, beyond, _REACH_M, *closing)

    @cached_property
    def features(self) -> Floats:
        graph, chains, confidence = self.graph, self.chains, self._confidence
        first_edge = chains.edge_at(chains.first_end(np.arange(len(chains))))
        kind, lengths, own = graph.attributes[SEEN][first_edge], chains.lengths, chains.mean(confidence)
        end = np.arange(2 * len(chains))
        vertex, heading = chains.vertex_at(end), chains.headings(end, _HEADING_M)
        first, second = sibling_ends(vertex)
        first, second = np.concatenate([first, second]), np.concatenate([second, first])
        in_line, other = -dot(heading[first], heading[second]), Chains.of_end(second)

        def best_at_ends(values: Floats) -> Floats:
            best = np.zeros(len(end))
            np.maximum.at(best, first, values)
            return best.reshape(-1, 2)

        detour, behind = self._ways_around()
        degree, is_cut = graph.degree[chains.ends], self._at_border[chains.ends]
        at_ends = [
            np.log1p(behind / 30) / 2,
            (degree == 1) & ~is_cut,
            is_cut,
            degree > 2,
            best_at_ends(in_line) ** 4,
            best_at_ends(-in_line) ** 4,  # a narrow fork
            best_at_ends(own[other]),
            best_at_ends(own[other] * np.maximum(in_line, 0) ** 4 * np.minimum(lengths[other] / 50, 1)),
        ]
        roads, road = graph.chains, graph.chains.of_edge[first_edge]
        strokes = graph.strokes(35.0)
        stroke = strokes.of_edge[first_edge]
        rows = [
            kind == FAINT,
            kind == UNSEEN,
            own,
            own**6,
            np.minimum.reduceat(confidence[chains.steps], chains.offsets[:-1] - np.arange(len(chains))),
            np.log1p(np.minimum(lengths, _REACH_M) / 10) / 2,
            norm(np.subtract(*graph.xy[chains.ends.T])) / np.maximum(lengths, 1e-9),
            np.log1p(chains.mean(graph.width).clip(0, 30) / 5),
            np.log1p(np.minimum(detour, 2 * _REACH_M) / 30) / 2,
            np.minimum(lengths / (detour + 1), 1),
            np.isinf(detour),
            roads.mean(confidence)[road],
            np.log1p(np.minimum(roads.lengths[road], _REACH_M) / 10) / 2,
            ((graph.degree[roads.ends] == 1) & ~self._at_border[roads.ends]).sum(axis=1)[road] / 2,
            np.log1p(np.minimum(strokes.lengths[stroke], _REACH_M) / 10) / 2,
            *(pick(*pair.T) for pair in at_ends for pick in (np.minimum, np.maximum)),
        ]
        return np.array(rows, np.float32)

    @cached_property
    def chance(self) -> Floats:
        logits = logits_of(read_stages(WEIGHTS)[0], self.features)[0]
        return np.asarray(1 / (1 + np.exp(-logits.clip(-30, 30))))

    def doubted(self, least: float) -> Flags:
        """Those that go. The least likely are tried first, so that of two rivals one stays."""
        chance, lengths = self.chance, self.chains.lengths
        # The less likely a stretch is, the more it must save a driver: in detour, and in road that it leads to.
        shortfall = least / (1 - least) * (1 - chance) / np.maximum(chance, 1e-6) - 1
        must_save = np.where(shortfall > 0, np.minimum(shortfall * (lengths + _FURTHER_M) * _SAVED_SHARE, 1e6), -np.inf)
        most_detour = np.maximum(must_save + lengths, np.where(chance < _KNOT_CHANCE, _KNOT_M - lengths, -1))
        turns = np.flatnonzero(most_detour >= 0)
        turns = turns[np.argsort(chance[turns], kind="stable")]
        detour, behind = self._ways_around(turns, np.column_stack([most_detour, must_save])[turns])
        goes = np.zeros(len(chance), bool)
        goes[turns] = (detour <= most_detour[turns]) | (behind.min(axis=1) <= must_save[turns])
        return goes


def weigh(graph: Graph, area: Any, gain: float, least_chance: float) -> Graph:
    """Keep the stretches that are likely enough. `graph` has the attribute `SEEN`."""
    if not len(graph):
        return graph
    stretches = Stretches(graph, area, gain)
    goes = stretches.doubted(least_chance)
    return graph.keep(~goes[stretches.chains.of_edge])
