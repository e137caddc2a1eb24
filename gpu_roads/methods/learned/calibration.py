"""What a model's probabilities mean: the thresholds that suit coarse pixels, and the chance that a road is right."""

from typing import NamedTuple

import numpy as np

from gpu_roads.methods.learned.models.loading import Model
from gpu_roads.network.lines import Floats

# From the first pixel size to the second, in the model's pixels, the default thresholds fall by this share. To fit
# them again, blur `train` scenes by half such a pixel, as optics do, and score them within one and a half.
_COARSE, _COARSE_FALL = (3.0, 10.0), 0.4
_LEAST = 0.002  # half a level of 255


def share_for_pixels(gsd: float, model: Model) -> float:
    """The share of the default thresholds that suits pixels of `gsd` metres."""
    return float(np.interp(gsd / model.spec.resolution_m, _COARSE, (1, 1 - _COARSE_FALL)))


def logit(probability: Floats) -> Floats:
    clipped = np.clip(probability, _LEAST, 1 - _LEAST)
    return np.asarray(np.log(clipped / (1 - clipped)))


class PlattScaling(NamedTuple):
    """From a road's mean probability to the share of such roads' length that is right (Platt 1999).

    `python -m bench.calibration DATA --fit` fits it again.
    """

    slope: float
    intercept: float

    def __call__(self, probability: Floats) -> Floats:
        return np.asarray(1 / (1 + np.exp(-self.slope * logit(probability) - self.intercept)))


DEFAULT, ACCURATE = PlattScaling(1.75, -1.34), PlattScaling(1.61, -0.74)
