"""Each kernel beside what one would otherwise use: one thread, the same real input, and answers that agree."""

import statistics
import timeit
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np
import rasterio
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import gpu_roads
from bench import rivals
from bench.scenes import arguments, mosaic
from bench.tables import print_table
from gpu_roads.backend import get_backend
from gpu_roads.network.graph import Graph
from gpu_roads.ops import footprint, kmeans, radon, skeleton, steger, texture

SIDE, REPEATS = 2048, 9
cpu = get_backend("cpu")


class Contest(NamedTuple):
    name: str
    rival: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    agree: Callable[[Any, Any], Any]


def median_seconds(*works: Callable[[], Any]) -> list[float]:
    """The works take turns, so that a change in the machine's speed meets them all."""
    rounds = [[timeit.timeit(work, number=1) for work in works] for _ in range(REPEATS)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def road_mask(path: Any) -> Any:
    """The roads that the learned detector finds, drawn 8 m wide."""
    from rasterio.features import rasterize
    from shapely import buffer

    with rasterio.open(path) as dataset:
        return rasterize(
            buffer(gpu_roads.extract(path).geometries(), 4), dataset.shape, transform=dataset.transform, dtype="uint8"
        )


def _radon(mask: Any) -> Contest:
    corners = np.indices((SIDE // 64, SIDE // 64)).reshape(2, -1).T * 64
    places = np.array([(x, y, 1) for x, y in corners if mask[y : y + 64, x : x + 64].sum() > 400][:100])

    def agree(ours: radon.Segments, theirs: Any) -> bool:
        dx, dy = (ours.ends[:, 1] - ours.ends[:, 0]).T
        apart = np.abs((np.degrees(np.arctan2(dx, dy)) - theirs[ours.box] + 90) % 180 - 90)
        return len(np.unique(ours.box[apart < 15])) > 0.9 * len(places)

    return Contest(
        f"Radon, {len(places)} boxes of 64 px, 180 angles, all iterations",
        "OpenCV `HoughLines`, once a box",
        lambda: radon.radon_lines(cpu, mask, places, radon.Radon(64)),
        lambda: rivals.radon_peaks(mask, places, 64, 180),
        agree,
    )


def _kmeans(image: Any, valid: Any) -> Contest:
    mean, deviation = image.mean(axis=(1, 2))[:, None], image.std(axis=(1, 2))[:, None]
    sample = ((image[:, ::8, ::8].reshape(3, -1) - mean) / deviation).astype(np.float32)
    start, features = (
        kmeans.first_centres(sample, 6),
        np.column_stack([np.diag(1 / deviation[:, 0]), -mean / deviation]),
    )
    # OpenCV holds pixels band by band within each; that change of layout is not timed.
    interleaved = np.ascontiguousarray(image.transpose(1, 2, 0))

    def ours() -> Any:
        planes = kmeans.cluster_planes(kmeans.fit_kmeans(cpu, sample, start, iterations=20), features)
        return kmeans.assign_clusters(cpu, image, valid, planes, np.arange(7)).ravel()

    def theirs() -> Any:
        centres = KMeans(6, init=start, n_init=1, max_iter=20, tol=0).fit(sample.T).cluster_centers_
        return rivals.nearest_centres(interleaved, kmeans.cluster_planes(centres, features)).ravel()

    return Contest(
        "k-means, fit and assign", "scikit-learn's fit, and OpenCV", ours, theirs, lambda a, b: np.mean(a == b) > 0.99
    )


def _vectorize(mask: Any) -> Contest:
    def ours() -> float:
        levels = mask * np.uint8(255)
        edges = skeleton.trace(cpu, skeleton.thin(cpu, levels, 120), levels, (0, 0), (0, 0, SIDE, SIDE), 4)
        xy = np.column_stack(np.divmod(edges.pixels, SIDE)).astype(float)
        return float(Graph(xy, edges.ends, edges.level, edges.level).chains.lengths.sum())

    return Contest(
        "mask to graph",
        "`skeletonize` and sknw",
        ours,
        lambda: rivals.skeleton_length(mask),
        lambda a, b: abs(a / b - 1) < 0.07,
    )


def contests(image: Any, mask: Any) -> Iterator[Contest]:
    grey, valid = image.mean(axis=0).astype(np.uint8), np.ones((SIDE, SIDE), np.uint8)
    yield _radon(mask)

    bright, windows = (grey > np.percentile(grey, 80)).astype(np.uint8), texture.Windows(5, 20)
    described = texture.angular_texture(cpu, bright, windows, texture.Membership(), describe=True)[1][:3, bright > 0]
    yield Contest(
        "texture signature and descriptors",
        "OpenCV `filter2D` and NumPy",
        lambda: texture.angular_texture(cpu, bright, windows, texture.Membership()),
        lambda: rivals.texture(bright, *windows),
        lambda _, theirs: np.allclose(described, theirs, atol=1e-3),
    )
    yield _kmeans(image, valid)

    hubs = np.indices((200, 200)).reshape(2, -1)[::-1].T * 8 + 100
    yield Contest(
        f"footprints of {len(hubs):,} hubs",
        "a Numba loop",
        lambda: footprint.spoke_wheels(cpu, grey, valid, hubs, footprint.Wheel(), toes=False)[0],
        lambda: rivals.footprints(grey, hubs, 64, 16),
        lambda ours, theirs: np.isclose([ours["area"], ours["perimeter"]], theirs, rtol=1e-2).mean() > 0.999,
    )

    scale = steger.Scale(8)
    yield Contest(
        "Steger points",
        "OpenCV and NumPy",
        lambda: steger.line_points(cpu, grey, valid, [scale], least=10)[0],
        lambda: rivals.line_points(grey, scale.sigma, 10 / scale.gain)[0],
        lambda ours, theirs: np.mean(np.abs(ours - theirs * scale.gain) < 5) > 0.97,
    )
    yield _vectorize(mask)


def main() -> None:
    given = arguments(__doc__).parse_args()
    path = mosaic(given.data, given.work, SIDE)
    with rasterio.open(path) as dataset:
        image, mask = dataset.read(), road_mask(path)
    cv2.setNumThreads(1)

    def rows() -> Iterator[list[str]]:
        for contest in contests(image, mask):
            if not contest.agree(contest.ours(), contest.theirs()):
                raise SystemExit(f"{contest.name}: the answers differ")
            seconds, slower = median_seconds(contest.ours, contest.theirs)
            yield [
                contest.name,
                contest.rival,
                f"{1000 * seconds:.1f}",
                f"{1000 * slower:.0f}",
                f"{slower / seconds:.1f}",
            ]

    with threadpool_limits(1):
        print_table(["Kernel", "Beside", "Ours, ms", "Theirs, ms", "Times faster"], rows())


if __name__ == "__main__":
    main()
