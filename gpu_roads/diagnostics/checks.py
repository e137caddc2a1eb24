"""Every kernel on a small drawn road, whose right answers are known."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array, Backend
from gpu_roads.ops import channels, footprint, gaps, kmeans, network, radar, radon, samples, skeleton, steger, texture

ROAD_WIDTH = 7


class CheckResult(NamedTuple):
    """`arrays` must equal the CPU's; `is_right` compares with the drawing."""

    arrays: tuple[NDArray[Any], ...]
    is_right: bool


class Drawing:
    """A bright, noisy road through the middle of a dark image, sloping by 0.25."""

    def __init__(self, backend: Backend, shape: tuple[int, int] = (70, 83), seed: int = 0) -> None:
        self.backend, self.shape = backend, shape
        y, x = np.indices(shape)
        self.middle = np.array([[shape[1] // 2, shape[0] // 2]])
        self.distance = np.abs(y - shape[0] // 2 - 0.25 * (x - shape[1] // 2)) / np.hypot(1, 0.25)
        self.road = self.distance < ROAD_WIDTH / 2
        self.bands = (70 + 100 * self.road + np.random.default_rng(seed).integers(-9, 10, (3, *shape))).astype(np.uint8)

    @cached_property
    def valid(self) -> Array:
        return self.backend.upload(np.ones(self.shape, np.uint8))

    @cached_property
    def grey(self) -> Array:
        return self.backend.upload(self.bands[0])

    @cached_property
    def mask(self) -> Array:
        return self.backend.upload(self.road.astype(np.uint8))

    def host(self, *arrays: Array) -> tuple[NDArray[Any], ...]:
        return tuple(self.backend.download(array) for array in arrays)


def _channels(d: Drawing) -> CheckResult:
    pixels, weights = d.backend.upload(d.bands.astype(np.uint16)), np.array([0.5, 0.25, 0.25, 1.0])
    mixed, grey = d.host(
        channels.mix_bands(d.backend, pixels, d.valid, weights[None]),
        channels.grey_levels(d.backend, pixels, d.valid, weights),
    )
    wanted = np.tensordot(weights[:3], d.bands, 1) + 1
    logits = d.backend.upload(np.stack([0 * wanted, (wanted - 120) / 8]).astype(np.float32))
    (levels,) = d.host(channels.class_levels(d.backend, logits, [1], logits=True))
    direction = channels.edge_directions(d.backend, pixels, d.valid, d.middle @ (1, d.shape[1]), 1)
    return CheckResult(
        (mixed, grey, levels, direction.view(np.float32)),
        np.array_equal(mixed[0], wanted)
        and np.array_equal(grey, np.floor(wanted + 0.5))
        and np.abs(levels - 255 / (1 + np.exp((120 - wanted) / 8))).max() < 1
        and abs(np.angle(direction[0]) / 2 - np.arctan(0.25)) < 0.1,
    )


def _samples(d: Drawing) -> CheckResult:
    """The image at half its size, as bright as its first band, without its two top rows and its left half."""
    backend, bands = d.backend, d.bands.copy()
    bands[:, :2], shape = 0, (d.shape[0] // 2, d.shape[1] // 2)
    pixels, flags = backend.upload(bands), backend.xp.zeros(d.shape, np.uint8)
    samples.flag_samples(backend, pixels, (samples.Rule((0,), samples.GAP),), flags)
    halved, flags = samples.resample(backend, pixels, flags, samples.Placing(0, 2, 0, 0, 2), shape, np.float32, False)
    sharp = samples.sharpen(backend, halved, flags, [1], 0, [1])
    y, x = 8 * np.indices(samples.places_for(shape, 8)) + 0.5
    samples.mask_out(backend, backend.upload(np.ones((shape[0], shape[1] // 2), np.uint8)), np.stack([x, y]), 8, flags)
    sharp, flags = d.host(sharp, flags)
    means, is_kept = bands[0, : 2 * shape[0], : 2 * shape[1]].reshape(shape[0], 2, -1, 2).mean(axis=(1, 3)), flags == 0
    is_placed = is_kept[1:, shape[1] // 2 :].all() and is_kept.sum() == is_kept[1:, shape[1] // 2 :].size
    return CheckResult((sharp, flags), bool(is_placed and np.allclose(sharp[0], means)))


def _gaps(d: Drawing) -> CheckResult:
    """A path closes a faint stretch in the middle of the road."""
    backend, is_faint = d.backend, np.abs(np.arange(d.shape[1]) - d.middle[0, 0]) < 7
    levels = backend.upload((d.road * np.where(is_faint, 90, 250)).astype(np.uint8))
    cells = skeleton.hysteresis(backend, levels, 128, 128, 0)
    ends = gaps.loose_ends(backend, skeleton.thin(backend, cells, 20), (3, 5), (0, 0, *d.shape[::-1]), 4)
    closed = gaps.with_paths(backend, levels, cells, ends, gaps.Limits(128, 40, 15))
    found, painted = d.host(ends, cells if closed is None else closed)
    is_closed = painted[:, is_faint].any(axis=0).all() and d.distance[painted > 0].max() < ROAD_WIDTH
    return CheckResult((found[np.argsort(found[:, 0])], painted), bool(len(found) == 4 and is_closed))


def _kmeans(d: Drawing) -> CheckResult:
    points = (d.bands.reshape(3, -1) - 120.0) / 50
    centres = kmeans.fit_kmeans(d.backend, points, np.array([[-0.2] * 3, [0.3] * 3]))
    planes = kmeans.cluster_planes(centres, np.column_stack([np.eye(3) / 50, np.full(3, -2.4)]))
    (labels,) = d.host(kmeans.assign_clusters(d.backend, d.backend.upload(d.bands), d.valid, planes, np.arange(3)))
    return CheckResult((centres, labels), np.array_equal(labels, d.road) and np.allclose(centres.T, (-1, 1), atol=0.05))


def _texture(d: Drawing) -> CheckResult:
    refined, shape = d.host(
        *texture.angular_texture(d.backend, d.mask, texture.Windows(3, 14), texture.Membership(), describe=True)
    )
    x, y = d.middle[0]
    return CheckResult(
        (refined, shape), bool(refined[y, x] and shape[texture.DESCRIPTORS.index("direction"), y, x] == 1)
    )


def _radon(d: Drawing) -> CheckResult:
    x, y = d.middle[0]
    found = radon.radon_lines(d.backend, d.mask, np.array([(x - 16, y - 16, 1), (-9, y - 30, 1)]), radon.Radon(32, 60))
    is_one = np.count_nonzero(found.box == 0) == 1
    return CheckResult(
        found,
        bool(
            is_one
            and abs(found.width[0] - ROAD_WIDTH) < 0.3
            and np.allclose(found.ends[0].mean(axis=0), (16, 16.4), atol=0.3)
        ),
    )


def _skeleton(d: Drawing) -> CheckResult:
    filled = skeleton.fill_vehicles(d.backend, skeleton.close_pinholes(d.backend, d.grey), 60, 12, 3.0)
    cells = skeleton.hysteresis(d.backend, filled, 120, 177, 12)
    thinned = skeleton.thin(d.backend, cells, 20)
    edges = skeleton.trace(d.backend, thinned, d.grey, (3, 5), (0, 0, *d.shape[::-1]), 4)
    sections = np.column_stack(skeleton.cross_sections(d.backend, d.grey, edges.pixels, 20))
    on_middle = len(edges.ends) > 5 and np.median(d.distance.ravel()[edges.pixels]) < 0.8
    return CheckResult(
        (*d.host(filled, cells, thinned), *edges, sections),
        bool(on_middle and abs(np.median(sections[:, 2]) - ROAD_WIDTH) < 1.2),
    )


def _steger(d: Drawing) -> CheckResult:
    scales = [steger.Scale(ROAD_WIDTH), steger.Scale(4, bright=False)]
    levels, points = steger.line_points(d.backend, d.grey, d.valid, scales, roundness=1.0)
    arrays = d.host(levels, points)
    pixels = np.flatnonzero(arrays[0] > 60)
    profiles = steger.line_profiles(d.backend, d.grey, points, pixels, scales)
    on_middle = len(pixels) > 10 and np.median(d.distance.ravel()[pixels]) < 0.6
    return CheckResult((*arrays, *profiles), bool(on_middle and abs(np.median(profiles.width) - ROAD_WIDTH) < 0.7))


def _radar(d: Drawing) -> CheckResult:
    (smooth,) = d.host(radar.despeckle(d.backend, d.backend.upload(d.bands[0].astype(np.float32)), d.valid, 2, 0.01))
    scores = radar.road_scores(
        d.backend, d.grey, np.vstack([d.middle, [(0, 0)]]), radar.RoadOperator(4, 2, 3, 12), bright=True
    )
    ground = d.distance > ROAD_WIDTH
    return CheckResult(
        (smooth, scores),
        bool(smooth[ground].std() < 0.5 * d.bands[0][ground].std() and scores[0] > 8 and scores[1] < 1),
    )


def _footprint(d: Drawing) -> CheckResult:
    wheel, hubs = footprint.Wheel(), np.vstack([d.middle, np.indices((4, 3)).reshape(2, -1).T * 17])
    measures, radii = footprint.spoke_wheels(d.backend, d.grey, d.valid, hubs, wheel, toes=True, box_below=1e6)
    owners = d.backend.xp.full(d.shape, footprint.UNCOVERED, np.int32)
    footprint.cover_ground(d.backend, owners, hubs, np.arange(len(hubs)), radii, wheel)
    arrays = (measures.view(np.float32), *d.host(radii, owners))
    return CheckResult(
        arrays,
        bool(
            measures["toes"][0] == 2
            and abs(measures["chord"][0] - ROAD_WIDTH) < 1
            and d.road[arrays[2] == 0].mean() > 0.8
        ),
    )


def _morphology(d: Drawing) -> CheckResult:
    backend = d.backend
    labels, count = backend.label(d.mask == 0)
    inner, labels = d.host(backend.erode(d.mask > 0), labels)
    return CheckResult((inner, labels > 0), bool(count == 2 and 0 < inner.sum() < d.road.sum()))


def _network(d: Drawing) -> CheckResult:
    """Two layers whose logits follow the brightness. All sums are of small whole numbers, and so exact."""
    backend, packing = d.backend, network.Packing(4, 2, -8, 8)
    rows, cols = (side // 4 * 4 for side in d.shape)
    road = d.road[:rows, :cols]
    pixels, valid = backend.upload(road[None].astype(np.uint8)), backend.upload(np.ones((rows, cols), np.uint8))
    features = backend.xp.empty(packing.shape_for(rows, cols), np.uint16)
    network.pack_squares(backend, pixels, valid, np.array([[2, -1]] * 3), packing, features)
    features = features[None]
    stem, head = np.zeros((32, 3, 8, 8)), np.random.default_rng(0).integers(-2, 3, (32, 32, 3, 3))
    for channel, (y, x) in enumerate([(2, 2), (2, 4), (4, 2), (4, 4)]):
        stem[channel, :, y : y + 2, x : x + 2] = 1
    head[:4] = 0
    for weights, bias, pad in ((packing.filters_for(stem), 0, 0), (head, -6, 1)):
        geometry = network.Geometry(weights.shape[2], pad=pad)
        layer = network.Convolution(geometry, network.laid_out(weights), np.full(32, bias, np.float32), relu=not pad)
        out = backend.xp.empty((1, *layer.shape_for(*features.shape[1:3])), np.uint16)
        features = network.convolve(backend, features, layer, features if pad else None, out)
    head, levels = d.host(features, network.road_levels(backend, features[0], valid))
    distance = d.distance[:rows, :cols]
    return CheckResult((head, levels), bool(levels[distance < 1].min() > 200 and levels[distance > 8].max() < 5))


CHECKS: dict[str, Callable[[Drawing], CheckResult]] = {
    check.__name__[1:]: check
    for check in (
        *(_samples, _channels, _kmeans, _texture, _radon, _skeleton, _gaps, _steger, _radar, _footprint),
        *(_morphology, _network),
    )
}


def agree(result: CheckResult, reference: CheckResult) -> bool:
    """Whole numbers exactly. Floats nearly, as CuPy flushes the tiniest to zero; NaN equals nothing."""
    return all(
        a.shape == b.shape
        and (np.allclose(a, b, rtol=1e-5, atol=1e-5) if a.dtype.kind == "f" else np.array_equal(a, b))
        for a, b in zip(result.arrays, reference.arrays, strict=True)
    )
