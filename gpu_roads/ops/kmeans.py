"""k-means (Zhang 2006, section 2.2)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend, Launch
from gpu_roads.ops.kernel import blocks_for, checked, floats, samples

MAX_CLUSTERS = 32
# Fitting sums 16-bit fixed point, which gives one answer in any order of threads.
_UNIT, _ZERO = 1024.0, 32768.0


def cluster_planes(centres: NDArray[Any], features: NDArray[Any]) -> NDArray[np.float64]:
    """The kernels' form of `centres` (k, n), for pixels that `features` (n, bands + 1) maps to their space."""
    planes: NDArray[np.float64] = centres @ features
    planes[:, -1] -= 0.5 * (centres**2).sum(axis=1)
    return planes


def assign_clusters(backend: Backend, pixels: Array, valid: Array, planes: NDArray[Any], values: NDArray[Any]) -> Array:
    """Uint8 `values[nearest centre]` for each pixel; the extra, last value where it is invalid."""
    count = len(planes)
    table = checked(floats(backend, planes), np.float32, (count, pixels.shape[0] + 1))
    lookup = checked(backend.table(values.astype(np.uint8)), np.uint8, (count + 1,))
    out = backend.xp.empty(valid.shape, np.uint8)
    launch = Launch("kmeans", "assign_clusters", blocks_for(valid.size), 4 * planes.size)
    backend.run(launch, *samples(pixels, valid), table, count, lookup, out)
    return out


def sum_clusters(backend: Backend, points: Array, planes: NDArray[Any]) -> NDArray[np.uint64]:
    """Each cluster's sums and, last, its count, over uint16 `points` (bands, n)."""
    bands, count = checked(points, np.uint16).shape
    table = checked(backend.upload(planes.astype(np.float32)), np.float32, (len(planes), bands + 1))
    sums = backend.xp.zeros(planes.shape, np.uint64)
    launch = Launch("kmeans", "sum_clusters", blocks_for(count), 4 * planes.size)
    backend.run(launch, points, bands, count, table, len(planes), sums)
    return backend.download(sums)


def first_centres(points: NDArray[Any], clusters: int) -> NDArray[np.float64]:
    """Halve the cluster with the most scatter along its main axis, until there are enough.

    Unlike random picks, this gives like centres for like samples. Fewer come back for a flat image.
    """
    groups = [points[:, :: max(1, points.shape[1] // 8192)].astype(np.float64)]
    while len(groups) < clusters:
        scatter = [float(group.var(axis=1).sum() * group.shape[1]) for group in groups]
        if max(scatter) < 1e-6:
            break
        group = groups.pop(int(np.argmax(scatter)))
        centred = group - group.mean(axis=1, keepdims=True)
        above = np.linalg.eigh(centred @ centred.T)[1][:, -1] @ centred > 0
        groups += [group[:, ~above], group[:, above]]
    return np.array([group.mean(axis=1) for group in groups])


def fit_kmeans(
    backend: Backend, points: NDArray[Any], centres: NDArray[Any], *, iterations: int = 30
) -> NDArray[np.float64]:
    """Lloyd's algorithm on standardised `points` (bands, n). An empty cluster keeps its centre."""
    fixed = backend.upload(np.clip(points * _UNIT + (_ZERO + 0.5), 0, 65535).astype(np.uint16))
    bands = len(points)
    features = np.column_stack([np.eye(bands) / _UNIT, np.full(bands, -_ZERO / _UNIT)])
    for _ in range(iterations):
        sums = sum_clusters(backend, fixed, cluster_planes(centres, features)).astype(np.float64)
        means = (sums[:, :-1] / np.maximum(sums[:, -1:], 1) - _ZERO) / _UNIT
        centres, before = np.where(sums[:, -1:] > 0, means, centres), centres
        if np.abs(centres - before).max() < 1 / _UNIT:
            break
    return centres
