"""The small perceptrons that judge roads, and their files."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from gpu_roads.network.lines import Floats
from gpu_roads.support.files import staged

Perceptron = list[tuple[Floats, Floats]]


@cache
def read_stages(path: Path) -> list[Perceptron]:
    stages = json.loads(path.read_text())["stages"]
    return [[(np.float32(layer["weights"]), np.float32(layer["bias"])) for layer in stage] for stage in stages]  # type: ignore[misc]


def write_stages(path: Path, stages: list[Perceptron], credit: str) -> None:
    rounded = [
        [{"weights": w.astype(float).round(3).tolist(), "bias": b.astype(float).round(3).tolist()} for w, b in stage]
        for stage in stages
    ]
    with staged(path) as file:
        file.write_text(json.dumps({"credit": credit, "stages": rounded}, separators=(",", ":")) + "\n")
    read_stages.cache_clear()


def logits_of(perceptron: Perceptron, features: Floats) -> Floats:
    """From (features, items) to (outputs, items)."""
    for number, (weights, bias) in enumerate(perceptron):
        features = weights @ (np.maximum(features, 0) if number else features) + bias[:, None]
    return features
