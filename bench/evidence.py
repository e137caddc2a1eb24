"""Fits the perceptron that judges doubtful roads and links on `train`, and writes it to the package."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import gpu_roads
from bench.scenes import arguments
from bench.scoring import BUFFER_M, labels_of
from gpu_roads.maps.matching import parallel_intervals
from gpu_roads.maps.reading import read_map
from gpu_roads.network.forming import evidence
from gpu_roads.network.graph import Graph
from gpu_roads.network.perceptron import write_stages
from gpu_roads.scene.opening import open_scene

_EVERY = {"pardubice": 1, "massachusetts": 4, "spacenet-rgb": 2, "naip": 2, "dubai": 4}
# The model has learned these scenes. In false colours it errs more as it does in a region that it has not seen.
FALSE_COLOURS = "red=2,green=3,blue=1"
_HIDDEN, _DECAY, _ALIKE_DEG, _LONGEST_M = 12, 1.0, 45.0, 200.0


def _examples(image: Path, bands: str | None) -> Iterator[tuple[Any, Any, Any]]:
    """Each stretch's features, the share of it that is right, and its weight."""
    with patch.object(evidence, "weigh", side_effect=lambda graph, *_: graph) as weigh:
        gpu_roads.extract(image, bands=bands, set={"block_m": 1e6})
    scene, labels = open_scene(image), read_map(labels_of(image))
    true = labels.moved(lambda xy: scene.from_world(xy, labels.crs)).unconnected_graph()
    for call in weigh.call_args_list:
        graph: Graph = call.args[0]
        if len(graph) and len(true):
            stretches = evidence.Stretches(*call.args[:3])
            right = parallel_intervals(graph, true, BUFFER_M, _ALIKE_DEG, 2.0).share(len(graph))
            yield (
                stretches.features.T,
                stretches.chains.mean(right),
                np.sqrt(stretches.chains.lengths.clip(0, _LONGEST_M)),
            )


def main() -> None:
    from sklearn.neural_network import MLPClassifier

    data = arguments(__doc__).parse_args().data
    examples = (
        example
        for name, every in _EVERY.items()
        for image in sorted((data / name / "train/images").glob("*.tif"))[every - 1 :: every]
        for bands in (None, FALSE_COLOURS)[: 1 + (every == 1)]
        for example in _examples(image, bands)
    )
    features, right, weight = map(np.concatenate, zip(*examples, strict=True))
    mean, deviation = features.mean(axis=0), features.std(axis=0) + 0.01
    model = MLPClassifier(
        (_HIDDEN,), alpha=_DECAY, batch_size=512, learning_rate_init=0.004, max_iter=25, random_state=0
    )
    weights = 2 * np.concatenate([weight * right, weight * (1 - right)]).clip(0) / weight.mean()
    with warnings.catch_warnings(action="ignore"):  # it stops early on purpose
        model.fit(np.vstack([(features - mean) / deviation] * 2), np.repeat([1, 0], len(right)), sample_weight=weights)
    first = model.coefs_[0].T / deviation
    layers = [(first, model.intercepts_[0] - first @ mean), (model.coefs_[1].T, model.intercepts_[1])]
    write_stages(evidence.WEIGHTS, [layers], "fitted on the labelled sets that docs/model.md credits")


if __name__ == "__main__":
    main()
