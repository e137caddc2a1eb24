"""How a mask codes its roads, and turning its samples into probabilities."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import get_backend
from gpu_roads.errors import InputError
from gpu_roads.ops.channels import grey_levels
from gpu_roads.ops.kernel import MAX_BANDS
from gpu_roads.ops.samples import GAP, Rule, flag_samples

# Compression moves a colour by up to this many levels in a band.
COLOUR_TOLERANCE = 24


@dataclass(frozen=True)
class RoadCoding:
    """One of three ways to read the `bands`: by classes, by colours, or as a weighted sum of probabilities."""

    bands: tuple[int, ...]
    classes: tuple[float, ...] = ()  # the values that are road
    ranges: tuple[tuple[float, float], ...] = ()  # and the spans of values that are
    colours: tuple[tuple[int, ...], ...] = ()
    weights: tuple[float, ...] = ()
    constant: float = 0.0
    ignored: tuple[float, ...] = ()  # the values that are no data
    # Where the coding was guessed from a part of the raster, the largest value that fits that guess.
    largest: float = np.inf
    link: Literal["sigmoid", "softmax", "exp"] | None = None  # what makes probabilities of the samples first
    highest: float = 0.0  # the greatest probability in the part that was looked at

    def probability(self, samples: NDArray[Any], known: Any, name: str) -> tuple[Any, Any]:
        """From samples (bands, rows, columns) to the road's probability times 255, and which stay `known`."""
        cpu = get_backend("cpu")
        samples = np.ascontiguousarray(samples, samples.dtype if samples.dtype in (np.uint8, np.uint16) else np.float32)

        def matching(*rules: Rule) -> NDArray[np.uint8]:
            flags = np.zeros(samples.shape[1:], np.uint8)
            flag_samples(cpu, samples, rules, flags)
            return flags

        if self.ignored:
            known = known & (matching(*(Rule((value,), GAP) for value in self.ignored)) == 0)
        if self.largest < np.inf and (highest := samples.max(initial=0, where=known)) > self.largest:
            raise InputError(
                f"{name}: holds the value {highest:g}, which the part that was looked at first does not; "
                "name the road's value with --road, or that of probability 1 with --set full_scale=N"
            )
        if self.link is not None:
            samples = linked(samples.astype(np.float32), self.link)
        if self.weights:
            weights = 255 * np.array([*self.weights, self.constant])
            if len(samples) > MAX_BANDS:  # more classes than the kernel holds
                samples = np.tensordot(weights[None, :-1].astype(np.float32), samples, 1)
                weights = np.array([1, weights[-1]])
            return grey_levels(cpu, samples, np.ones(samples.shape[1:], np.uint8), weights), known
        classes = (Rule((value,), 255) for value in self.classes)
        levels = matching(*classes, *(Rule(colour, 255, COLOUR_TOLERANCE) for colour in self.colours))
        for low, high in self.ranges:
            levels[(samples[0] >= low) & (samples[0] <= high)] = 255
        return levels, known


def linked(scores: NDArray[Any], link: str) -> NDArray[Any]:
    """The probabilities of a model's scores (bands, ...)."""
    if link == "sigmoid":
        return 0.5 + 0.5 * np.tanh(scores / 2)
    odds = np.exp(np.minimum(scores - (scores.max(axis=0) if link == "softmax" else 0), 0))
    return odds / odds.sum(axis=0) if link == "softmax" else odds
