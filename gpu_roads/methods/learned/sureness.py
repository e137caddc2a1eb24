"""How sure a model is of a scene's roads. In a region unlike its data it sees most of them, but only faintly."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.methods.learned.model import Model
from gpu_roads.scene.grid import Box, Grid, Patch
from gpu_roads.scene.sample import Sample, stacked

# The trial takes this share of the scene, but no fewer and no more pixels than these.
_TRIAL_SHARE, _TRIAL_PIXELS = 1 / 8, (300_000, 1_000_000)
_LIKELY = 0.3  # from this probability on, a pixel may be road
# By how much the thresholds fall at each mean probability of such pixels, and how much of that holds at each share
# of the ground that they cover. The faintest and the sparsest are the look-alikes of a scene without roads.
_FALL_BY_MEAN = {0.44: 0.0, 0.5: 0.2, 0.54: 0.2, 0.62: 0.0}
_FALL_BY_COVER = {0.03: 0.0, 0.06: 1.0}
_EVEN = 0.08  # on open water, no band deviates by this share of its mean


def _between(table: dict[float, float], key: float) -> float:
    return float(np.interp(key, list(table), list(table.values())))


class Sureness(NamedTuple):
    """What a model says of the pixels that may be road."""

    mean: float  # their probability
    cover: float  # their share of the valid pixels

    @classmethod
    def of(cls, levels: NDArray[Any]) -> "Sureness":
        """Measure it in the probabilities, times 255, of some valid pixels."""
        likely = levels[levels > 255 * _LIKELY]
        return cls(float(likely.mean()) / 255, likely.size / levels.size) if likely.size else cls(1.0, 0.0)

    @property
    def threshold_share(self) -> float:
        """The share of the usual thresholds that suits the scene."""
        return 1 - _between(_FALL_BY_MEAN, self.mean) * _between(_FALL_BY_COVER, self.cover)


def is_even(sample: Sample) -> bool:
    """Whether the scene varies so little that a faint line in it is a streak, which standardising has magnified."""
    mean, deviation = sample.moments
    return bool((deviation < _EVEN * np.abs(mean)).all())


def trial_patch(sample: Sample, grid: Grid, model: Model) -> Patch:
    """A part of the sample, as one patch with sides that the model takes."""
    pixels = np.clip(_TRIAL_SHARE * grid.box.right * grid.box.bottom, *_TRIAL_PIXELS)
    patch = stacked(sample.excerpt(int(pixels)), model.stride)
    pad = [(0, -side % model.stride) for side in patch.valid.shape]
    valid = np.pad(patch.valid, pad)
    return Patch(np.pad(patch.pixels, [(0, 0), *pad]), valid, Box(0, 0, *valid.shape[::-1]))
