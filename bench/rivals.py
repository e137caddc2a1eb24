"""What one would write without gpu_roads, as fast as the usual libraries allow."""

from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from skimage.morphology import skeletonize

Image = NDArray[Any]


def radon_peaks(mask: Image, places: Image, side: int, angles: int) -> Image:
    """Each box's strongest direction in degrees: one Hough transform, with no iteration, width or end points."""
    boxes = (mask[y : y + side, x : x + side] for x, y, _ in places)
    found = (cv2.HoughLines(box, 1, np.pi / angles, side // 4) for box in boxes)
    return np.array([-np.degrees(lines.ravel()[1]) for lines in found])


def texture(mask: Image, width: float, length: float, directions: int) -> Image:
    """Mean, compactness and eccentricity of the road pixels: OpenCV's filters on tight kernels, then NumPy."""
    reach = int(np.hypot(length, width)) + 1
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    turns, road, image = (
        np.exp(2j * np.pi * np.arange(directions) / directions),
        np.flatnonzero(mask),
        mask.astype(np.float32),
    )
    values = []
    for turn in turns:
        local = ((x + 1j * y) / turn).round(9)
        window = (local.real >= 0) & (local.real < length) & (np.abs(local.imag) <= width / 2)
        rows, cols = (np.flatnonzero(window.any(axis=axis)) for axis in (1, 0))
        kernel = (window / window.sum()).astype(np.float32)[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
        anchor = (int(reach - cols[0]), int(reach - rows[0]))
        values.append(cv2.filter2D(image, -1, kernel, anchor=anchor, borderType=cv2.BORDER_CONSTANT).take(road))
    corners = np.array(values) * turns.astype(np.complex64)[:, None]
    following = np.roll(corners, -1, axis=0)
    cross = (corners.conj() * following).imag
    area, perimeter = cross.sum(axis=0) / 2, np.abs(following - corners).sum(axis=0)
    centroid = np.abs(((corners + following) * cross).sum(axis=0)) / (6 * area)
    return np.array([np.mean(values, axis=0), 4 * np.pi * area / perimeter**2, centroid])


def footprints(grey: Image, hubs: Image, spokes: int, length: int) -> Image:
    """The area and perimeter of all hubs' footprints, in batches that fit the cache."""
    rays = np.exp(2j * np.pi * np.arange(spokes) / spokes)
    wheel = rays[:, None] * np.arange(1, length + 1)
    offsets = wheel.imag.round().astype(np.int32) * grey.shape[1] + wheel.real.round().astype(np.int32)
    found = []
    for batch in np.array_split(hubs[:, 1] * grey.shape[1] + hubs[:, 0], len(hubs) // 256 + 1):
        levels = grey.take(batch[:, None, None] + offsets).astype(np.float32)
        threshold = np.maximum(levels.std(axis=(1, 2)), 1)[:, None]
        change = np.abs(levels - grey.take(batch)[:, None, None])
        unlike = change >= threshold[..., None]
        step = unlike.argmax(axis=2)
        outside, inside = (np.take_along_axis(change, at[..., None], 2)[..., 0] for at in (step, step - 1))
        inside *= step > 0
        corners = (
            np.where(unlike.any(axis=2), step + (threshold - inside) / np.maximum(outside - inside, 1), length) * rays
        )
        following = np.roll(corners, -1, axis=1)
        found.append([(corners.conj() * following).imag.sum(axis=1) / 2, np.abs(following - corners).sum(axis=1)])
    return np.hstack(found)


def line_strength(grey: Image, sigma: float) -> Image:
    """Minus the lesser eigenvalue of the Hessian, with no direction or sub-pixel place."""
    smooth = cv2.GaussianBlur(grey.astype(np.float32), (0, 0), sigma, borderType=cv2.BORDER_REPLICATE)
    xx, xy, yy = (cv2.Sobel(smooth, -1, *orders) for orders in ((2, 0), (1, 1), (0, 2)))
    return np.asarray(cv2.magnitude(xx - yy, 2 * xy) - (xx + yy))


def skeleton_length(mask: Image) -> float:
    """The length in pixels of a mask's graph."""
    import sknw

    graph = sknw.build_sknw(skeletonize(mask), multi=True)
    return float(sum(weight for _, _, weight in graph.edges(data="weight")))
