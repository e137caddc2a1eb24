"""Fitting the thresholds to a scene. In a region unlike its data, a model finds most roads, but with low confidence."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.methods.learned.models.loading import Model
from gpu_roads.scene.grid import Box, Grid, Patch
from gpu_roads.scene.sample import Sample, stacked

# The trial takes this share of the scene, but no fewer and no more pixels than these.
_TRIAL_SHARE, _TRIAL_PIXELS = 1 / 8, (300_000, 1_000_000)
_CANDIDATE = 0.3  # from this probability on, a pixel may be road
_EVEN = 0.08  # on open water, no band deviates by this share of its mean


class Ramp(NamedTuple):
    """A weight that runs in a straight line from 0 at one value to 1 at another, and is level beyond."""

    zero_at: float
    one_at: float

    def __call__(self, value: float) -> float:
        return float(np.clip((value - self.zero_at) / (self.one_at - self.zero_at), 0, 1))


class Tuning(NamedTuple):
    """By how much the default thresholds fall, and where.

    To fit it again, score `train` scenes at several `threshold`s with `bench.accuracy`, and plot each scene's best one
    against its `ConfidenceStatistics`. Do the same for pixel sizes with the averaged scenes of `bench.conditions`.
    """

    low_confidence_fall: float = 0.2
    low_confidence: Ramp = Ramp(zero_at=0.62, one_at=0.54)  # of the candidates' mean probability
    # The faintest and the sparsest candidates are the look-alikes of a scene without roads.
    not_too_faint: Ramp = Ramp(zero_at=0.44, one_at=0.5)  # of the same
    not_too_sparse: Ramp = Ramp(zero_at=0.03, one_at=0.06)  # of their share of the ground
    coarse_fall: float = 0.25
    coarse: Ramp = Ramp(zero_at=5.0, one_at=10.0)  # of the scene's pixel size, in the model's pixels


TUNING = Tuning()


class ConfidenceStatistics(NamedTuple):
    """What a model says of the pixels that may be road."""

    mean: float  # their probability
    cover: float  # their share of the valid pixels

    @classmethod
    def of(cls, levels: NDArray[Any]) -> "ConfidenceStatistics":
        """Measure it in the probabilities, times 255, of some valid pixels."""
        likely = levels[levels > 255 * _CANDIDATE]
        return cls(float(likely.mean()) / 255, likely.size / levels.size) if likely.size else cls(1.0, 0.0)

    @property
    def threshold_share(self) -> float:
        """The share of the default thresholds that suits the scene."""
        weight = TUNING.low_confidence(self.mean) * TUNING.not_too_faint(self.mean) * TUNING.not_too_sparse(self.cover)
        return 1 - TUNING.low_confidence_fall * weight


def share_for_pixels(gsd: float, model: Model) -> float:
    """The share of the default thresholds that suits pixels of `gsd` metres."""
    return 1 - TUNING.coarse_fall * TUNING.coarse(gsd / model.spec.resolution_m)


def is_even(sample: Sample) -> bool:
    """Whether the scene varies so little that a faint line in it is a streak, which standardising has magnified."""
    mean, deviation = sample.moments
    return bool((deviation < _EVEN * np.abs(mean)).all())


def trial_patch(sample: Sample, grid: Grid, model: Model) -> Patch:
    """A part of the sample, as one patch with sides that the model takes."""
    pixels = np.clip(_TRIAL_SHARE * grid.box.right * grid.box.bottom, *_TRIAL_PIXELS)
    patch = stacked(sample.excerpt(int(pixels)), model.spec.stride)
    pad = [(0, -side % model.spec.stride) for side in patch.valid.shape]
    valid = np.pad(patch.valid, pad)
    return Patch(np.pad(patch.pixels, [(0, 0), *pad]), valid, Box(0, 0, *valid.shape[::-1]))
