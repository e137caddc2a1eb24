"""Spectral clusters, and the fuzzy choice of those that are road (Zhang 2006, chapter 2)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend
from gpu_roads.methods.base import Tile
from gpu_roads.ops.kmeans import assign_clusters, cluster_planes, first_centres, fit_kmeans
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.sample import Sample, standardising

# Table 2.2: bright pavement, in standard deviations from each band's mean.
PAVEMENT = {"blue": 1.5, "green": 1.5, "red": 1.5, "nir": -0.5}
PAVEMENT_SIGMA = 0.25
# Coolness is blue over brightness, less a share of the infrared, in standard deviations. Its membership rises by a
# factor of e to the slope for each, within the range. These were chosen on the training scenes.
_INFRARED_SHARE, _COOLNESS_RANGE, _COOLNESS_SLOPE = 0.3, (-0.4, 0.2), 3.0
# A pixel lies on a slope if it differs from its neighbours on both sides by this many standard deviations.
_SLOPE_SIGMAS, _LEAST_PURE_PIXELS = 0.2, 100
# A road's cluster is this many times as common on clear lines as in the scene, and has this share of the best one's
# factor. A cluster counts as larger by the third share of the scene, so that a tiny one cannot be the best.
_LEAST_LIFT, _OF_BEST_LIFT, _LEAST_SHARE, _THINNING = 1.3, 0.15, 0.01, 4


def gaussian(value: NDArray[Any], mean: Any, sigma: float) -> NDArray[np.float64]:
    """The Gaussian membership of equation 2.2."""
    return np.asarray(np.exp(-((value - mean) ** 2) / (2 * sigma**2)))


def signature_membership(
    centres: NDArray[Any],
    roles: Sequence[str],
    signature: Mapping[str, float] = PAVEMENT,
    sigma: float = PAVEMENT_SIGMA,
) -> NDArray[np.float64]:
    """The mean of the bands' memberships, as in tables 2.3 and 2.4; the thesis's text says product.

    A scene with none of the signature's bands is scored as if its bands were green.
    """
    known = [index for index, role in enumerate(roles) if role in signature]
    means = [signature[roles[index]] for index in known] if known else signature["green"]
    return np.asarray(gaussian(centres[:, known] if known else centres, means, sigma).mean(axis=1))


def pavement_colour(centres: NDArray[Any], roles: Sequence[str]) -> NDArray[np.float64]:
    """A membership by colour alone, which holds for bright concrete and dark asphalt, with or without NIR."""
    if not set(RGB) <= set(roles):
        return np.ones(len(centres))
    band = dict(zip(roles, centres.T, strict=True))
    brightness = np.mean([band[role] for role in RGB], axis=0)
    coolness = band["blue"] - brightness - _INFRARED_SHARE * (band.get("nir", brightness) - brightness)
    return np.asarray(np.exp(_COOLNESS_SLOPE * (np.clip(coolness, *_COOLNESS_RANGE) - max(_COOLNESS_RANGE))))


def _pure_pixels(sample: Sample) -> NDArray[np.float32]:
    """The sample's pixels without those on a slope, which mix two surfaces and would outline every road."""
    parts, step, least = [], sample.step, _SLOPE_SIGMAS * sample.moments[1][:, None, None]
    for patch in sample.patches:
        height, width = patch.valid.shape
        own, *around = (
            patch.pixels[:, 1 + dy : height - 1 + dy : step, 1 + dx : width - 1 + dx : step].astype(np.float32)
            for dy, dx in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
        )
        pure = patch.valid[1 : height - 1 : step, 1 : width - 1 : step] > 0
        for before, after in (around[:2], around[2:]):
            pure &= ~((own > np.minimum(before, after) + least) & (own < np.maximum(before, after) - least)).any(axis=0)
        parts.append(own[:, pure])
    pixels = np.concatenate(parts, axis=1)
    return pixels if pixels.shape[1] >= _LEAST_PURE_PIXELS else sample.pixels


@dataclass(frozen=True, eq=False)
class Clusters:
    centres: NDArray[np.float64]  # normalised as in equation 2.1
    planes: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.centres)

    @classmethod
    def fit(cls, backend: Backend, sample: Sample, count: int, colour_weight: float = 1.0) -> "Clusters":
        """`colour_weight` stretches the differences between bands, or clusters split by brightness alone."""
        mean, deviation = sample.moments
        grey = np.full((len(mean), len(mean)), 1 / len(mean))
        stretch = grey + colour_weight * (np.eye(len(mean)) - grey)
        features = stretch @ standardising(mean, deviation)
        gains, offsets = np.split(features.astype(np.float32), [-1], axis=1)
        points = np.einsum("fb,bn->fn", gains, _pure_pixels(sample)) + offsets
        centres = fit_kmeans(backend, points, first_centres(points, count))
        centres = centres[np.argsort(centres.mean(axis=1))]
        return cls(centres @ np.linalg.inv(stretch), cluster_planes(centres, features))

    def under(self, colours: NDArray[Any], weights: NDArray[Any], pixels: NDArray[Any]) -> list[int]:
        """The clusters that are far more common among the weighted `colours` (bands, n) than among all `pixels`."""

        def shares(points: NDArray[Any], weights: NDArray[Any] | None) -> NDArray[Any]:
            counts = np.bincount(
                (self.planes[:, :-1] @ points + self.planes[:, -1:]).argmax(axis=0), weights, len(self)
            )
            return np.asarray(counts / counts.sum())

        on_lines = shares(colours, weights)
        lift = on_lines / (shares(pixels[:, ::_THINNING], None) + _LEAST_SHARE)
        return np.flatnonzero(lift >= min(max(_LEAST_LIFT, _OF_BEST_LIFT * lift.max()), lift.max())).tolist()

    def labels(self, tile: Tile) -> Array:
        """Each pixel's cluster, from the darkest; 255 where it is invalid."""
        return assign_clusters(tile.backend, tile.pixels, tile.valid, self.planes, np.append(np.arange(len(self)), 255))

    def mask(self, tile: Tile, chosen: Sequence[int]) -> Array:
        return assign_clusters(
            tile.backend, tile.pixels, tile.valid, self.planes, np.isin(np.arange(len(self) + 1), chosen)
        )
