"""The chance that a candidate is a real road which the map lacks.

No one has said which candidates are real. But roads that were hidden from the map show what real ones look like, so
this is learning from positive and unlabelled examples (Elkan and Noto 2008). It starts from weights that
`python -m bench.update DATA --fit` gives.
"""

from typing import NamedTuple

import numpy as np

from gpu_roads.maps.matching import capsule_intervals
from gpu_roads.maps.updating.additions import Candidates, share_along
from gpu_roads.network.graph import SEEN, UNSEEN, Graph
from gpu_roads.network.lines import Floats

# Each feature's usual weight.
USUAL = {
    "bias": -0.92,
    "confidence": 0.6,
    "length": 0.01,
    "dead ends": -0.31,
    "joined": 0.07,
    "joined twice": 0.31,
    "piece's length": 0.37,
    "piece's confidence": 0.39,
    "beside a path": 0.92,
    "beside a road": -0.42,
    "not seen": -0.5,
    "width": 0.18,
}
# In those weights, as the inverse of each one's variance. It grows with the examples, as an estate's streets are alike.
_TRUST, _TRUST_AN_EXAMPLE = 4.0, 0.02
# Lower chances and less that is lacking would explain the same counts. So hidden roads also count this much as real.
_AS_REAL = 0.25
_NEAR_M, _BESIDE_PATH_M, _BESIDE_ROAD_M = 5.0, 6.0, 18.0
_ONE_EXAMPLE_M, _MOST_EXAMPLES = 80.0, 3.0


def features_of(candidates: Candidates) -> Floats:
    """(candidates, USUAL)."""
    if not len(candidates):
        return np.zeros((0, len(USUAL)))
    graph, chains, old = candidates.graph, candidates.graph.chains, candidates.old
    confidence = chains.mean(graph.confidence).clip(0.03, 0.97)
    logit, piece = np.log(confidence / (1 - confidence)), graph.component[chains.edge_at(2 * np.arange(len(chains)))]
    joints, length, logits = (
        np.bincount(piece, one)[piece]
        for one in (candidates.is_joint[chains.ends].sum(axis=1), chains.lengths, chains.lengths * logit)
    )
    values = {
        "bias": np.ones(len(chains)),
        "confidence": logit,
        "length": np.log(chains.lengths.clip(20, 300) / 80),
        "dead ends": ((graph.degree == 1) & ~candidates.is_joint)[chains.ends].sum(axis=1),
        "joined": joints > 0,
        "joined twice": joints > 1,
        "piece's length": np.log(length.clip(30, 1000) / 200),
        "piece's confidence": logits / length,
        "beside a path": share_along(graph, old.graph(old.is_path | old.is_rail_or_water), _BESIDE_PATH_M),
        "beside a road": share_along(graph, old.graph(old.is_road), _BESIDE_ROAD_M),
        "not seen": np.minimum(chains.mean(1.0 * (graph.attributes[SEEN] == UNSEEN)) * chains.lengths / 30, 1),
        "width": 3 * np.log(chains.mean(graph.width).clip(3, 12) / 7),
    }
    return np.column_stack([values[name] for name in USUAL])


def share_near(graph: Graph, other: Graph) -> Floats:
    """Of each edge."""
    return (
        capsule_intervals(graph, other, _NEAR_M).share(len(graph)) if len(graph) and len(other) else 0 * graph.lengths
    )


def examples_in(candidates: Candidates) -> Floats:
    """How many examples each counts as."""
    return (
        np.minimum(candidates.graph.chains.lengths / _ONE_EXAMPLE_M, _MOST_EXAMPLES) if len(candidates) else np.zeros(0)
    )


class Ranking(NamedTuple):
    weights: Floats = np.array(list(USUAL.values()))
    lacking: float = 1.0  # the length that the map lacks, over that which was hidden

    def __call__(self, candidates: Candidates) -> Floats:
        return np.asarray(1 / (1 + np.exp(-features_of(candidates) @ self.weights)))

    @classmethod
    def fitted(cls, real: Candidates, trial: Candidates) -> "Ranking":
        """`trial` are the candidates against a map of which some roads are hidden, and `real` those against all of it.

        At any features, the hidden roads outnumber the real candidates by those's chance over `lacking`.
        """
        from scipy.optimize import minimize

        if not len(real) or not len(trial):
            return cls()
        is_found = trial.graph.chains.mean(share_near(trial.graph, trial.old.graph(trial.old.is_hidden)))
        features, usual = np.vstack([features_of(trial), features_of(real)]), cls().weights
        hidden = np.concatenate([is_found * examples_in(trial), np.zeros(len(real))])
        unknown = np.concatenate([np.zeros(len(trial)), examples_in(real)])

        trust = _TRUST + _TRUST_AN_EXAMPLE * (hidden + unknown).sum()

        def loss(values: Floats) -> float:
            log_chance = -np.logaddexp(0, -features @ values[1:])
            log_odds = log_chance - values[0]
            misfit = hidden @ (np.logaddexp(0, -log_odds) - _AS_REAL * log_chance) + unknown @ np.logaddexp(0, log_odds)
            return float(misfit + trust / 2 * np.sum((values[1:] - usual) ** 2) + values[0] ** 2 / 20)

        best = minimize(loss, np.concatenate([[0], usual])).x
        return cls(best[1:], float(np.exp(best[0])))
