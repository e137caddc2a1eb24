"""How a mask codes its roads, and turning its samples into probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.errors import InputError

# Compression moves a colour by up to this many levels in a band.
COLOUR_TOLERANCE = 24


@dataclass(frozen=True)
class RoadCoding:
    """One of three ways to read the `bands`: by classes, by colours, or as a weighted sum that is a probability."""

    bands: tuple[int, ...]
    classes: tuple[float, ...] = ()  # the values that are road
    colours: tuple[tuple[int, ...], ...] = ()
    weights: tuple[float, ...] = ()
    constant: float = 0.0
    ignored: tuple[float, ...] = ()  # the values that are no data
    # Where the coding was guessed from a part of the raster, the largest value that fits that guess.
    largest: float = np.inf

    def probability(self, samples: NDArray[Any], known: Any, name: str) -> tuple[Any, Any]:
        """From samples (bands, rows, columns) to the road's probability times 255, and which stay `known`."""
        if self.ignored:
            known = known & ~np.isin(samples, self.ignored).all(axis=0)
        if self.largest < np.inf and (highest := samples.max(initial=0, where=known)) > self.largest:
            raise InputError(
                f"{name}: holds the value {highest:g}, which the part that was looked at first does not; "
                "name the road's value with --road, or a sure road's with --set full_scale=N"
            )
        if self.weights:
            level = sum(band * np.float32(255 * weight) for band, weight in zip(samples, self.weights, strict=True))
            return np.clip(level + np.float32(255 * self.constant + 0.5), 0, 255).astype(np.uint8), known
        is_road = np.zeros(samples.shape[1:], bool)
        for value in self.classes:
            is_road |= samples[0] == value
        for colour in self.colours:
            is_road |= (np.abs(samples - np.array(colour, np.int16)[:, None, None]) <= COLOUR_TOLERANCE).all(axis=0)
        return is_road * np.uint8(255), known
