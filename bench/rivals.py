"""What one would write without gpu_roads, as fast as the usual libraries allow."""

from typing import Any

import cv2
import numba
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


def nearest_centres(image: Image, planes: Image) -> Image:
    """The row of `planes` (k, bands + 1) that is greatest at each pixel, in strips that fit the cache."""
    labels = np.zeros(image.shape[:2], np.uint8)
    for top in range(0, len(image), 16):
        bands, own, best = cv2.split(image[top : top + 16].astype(np.float32)), labels[top : top + 16], None
        for number, (red, green, blue, constant) in enumerate(planes.tolist()):
            score = cv2.scaleAdd(bands[2], blue, cv2.addWeighted(bands[0], red, bands[1], green, constant))
            if best is not None:
                np.maximum(own, (score > best) * np.uint8(number), out=own)
            best = score if best is None else cv2.max(best, score)
    return labels


def _wheels(grey: Image, hubs: Image, offsets: Image, rays: Image) -> Image:
    spokes, length = offsets.shape
    found, levels, corners = np.empty((2, len(hubs))), np.empty(offsets.size, np.int32), np.empty(spokes, np.complex64)
    steps = offsets.ravel()
    for number, hub in enumerate(hubs):
        for step in range(len(steps)):
            levels[step] = grey[np.uint32(hub + steps[step])]
        total = squares = 0
        for level in levels:
            total, squares = total + int(level), squares + int(level * level)
        threshold, own = max(np.sqrt(len(steps) * squares - total * total) / len(steps), 1.0), np.int32(grey[hub])
        for spoke in range(spokes):
            radius, inside = float(length), 0
            for step in range(length):
                change = int(abs(levels[spoke * length + step] - own))
                if change >= threshold:
                    radius = step + (threshold - inside) / (change - inside)
                    break
                inside = change
            corners[spoke] = radius * rays[spoke]
        area = perimeter = 0.0
        for spoke in range(spokes):
            before, side = corners[spoke - 1], corners[spoke] - corners[spoke - 1]
            area += (before.real * side.imag - before.imag * side.real) / 2
            perimeter += np.sqrt(side.real**2 + side.imag**2)
        found[0, number], found[1, number] = area, perimeter
    return found


_compiled_wheels = numba.njit(fastmath=True)(_wheels)


def footprints(grey: Image, hubs: Image, spokes: int, length: int) -> Image:
    """The area and perimeter of all hubs' footprints, in a loop that Numba compiles. It finds no shortest chord."""
    rays = np.exp(2j * np.pi * np.arange(spokes) / spokes)
    wheel = rays[:, None] * np.arange(1, length + 1)
    offsets = (wheel.imag.round() * grey.shape[1] + wheel.real.round()).astype(np.int32)
    return np.asarray(_compiled_wheels(grey.ravel(), hubs[:, 1] * grey.shape[1] + hubs[:, 0], offsets, rays))


def line_points(grey: Image, sigma: float, least: float) -> tuple[Image, Image, Image]:
    """Bright lines' strength, with their points' normals and offsets: OpenCV, then NumPy on the strong pixels."""
    smooth = cv2.GaussianBlur(grey.astype(np.float32), (0, 0), sigma, borderType=cv2.BORDER_REPLICATE)
    xx, xy, yy = (cv2.Sobel(smooth, -1, *orders, scale=0.25) for orders in ((2, 0), (1, 1), (0, 2)))
    skew, trace = cv2.addWeighted(yy, 0.5, xx, -0.5, 0), cv2.add(xx, yy)
    spread = cv2.magnitude(skew, xy)
    across = cv2.scaleAdd(trace, -0.5, spread)
    strong = np.flatnonzero((across >= least) & (trace <= 0))
    skew, spread, twist, curvature = skew.take(strong), spread.take(strong), -xy.take(strong), across.take(strong)
    x, y = np.where(skew > 0, skew + spread, twist), np.where(skew > 0, twist, spread - skew)
    length = np.maximum(np.sqrt(x * x + y * y), 1e-12)
    x, y = x / length, y / length
    dx, dy = (smooth.take(strong + step, mode="clip") - smooth.take(strong - step) for step in (1, grey.shape[1]))
    offset = (dx * x + dy * y) / (2 * curvature)
    own = np.flatnonzero(np.abs(offset) * np.maximum(np.abs(x), np.abs(y)) <= 0.6)
    strength = np.zeros(grey.shape, np.float32)
    strength.put(strong[own], curvature[own])
    return strength, np.array([x[own], y[own]]), offset[own]


def skeleton_length(mask: Image) -> float:
    """The length in pixels of a mask's graph."""
    import sknw

    graph = sknw.build_sknw(skeletonize(mask), multi=True)
    return float(sum(weight for _, _, weight in graph.edges(data="weight")))
