"""Zhang 2006, chapters 2 to 4."""

import numpy as np
import shapely
from scipy import ndimage


def nearest_centre(points, centres):
    return ((points.T[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)


def kmeans(points, centres, iterations):
    for _ in range(iterations):
        labels = nearest_centre(points, centres)
        centres = np.array(
            [points[:, labels == k].mean(axis=1) if (labels == k).any() else centre for k, centre in enumerate(centres)]
        )
    return centres


def signature(mask, width, length, directions):
    """(directions, rows, columns): the share of road in a window that runs one way from each pixel."""
    reach = int(np.hypot(length, width)) + 1
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    planes = []
    for turn in np.exp(-2j * np.pi * np.arange(directions) / directions):
        local = ((x + 1j * y) * turn).round(9)
        window = (local.real >= 0) & (local.real < length) & (np.abs(local.imag) <= width / 2)
        planes.append(ndimage.correlate(mask.astype(int), window.astype(int), mode="constant") / window.sum())
    return np.array(planes)


def descriptors(values):
    """Equations 3.1 to 3.3, the direction and the degree of one pixel's signature."""
    count = len(values)
    corners = values * np.exp(2j * np.pi * np.arange(count) / count)
    polygon = shapely.Polygon(np.column_stack([corners.real, corners.imag]))
    peaks = np.flatnonzero((values > np.roll(values, 1)) & (values >= np.roll(values, -1)))
    pairs = [(values[a] + values[b], a) for a in peaks for b in peaks if (b - a - count // 2 + 1) % count <= 2]
    ranked = pairs or [(value, index) for index, value in enumerate(values)]
    directions = {index % (count // 2) for score, index in ranked if score > max(ranked)[0] - 1e-6}
    compactness, eccentricity = 4 * np.pi * polygon.area / polygon.length**2, np.hypot(*polygon.centroid.coords[0])
    return values.mean(), compactness, eccentricity, directions, np.count_nonzero(values[peaks] > values.mean())


def membership(shape, means, sigmas):
    return np.prod(np.exp(-((np.array(shape) - means) ** 2) / (2 * np.array(sigmas) ** 2)))


def radon_lines(mask, min_length):
    """Yield (end points, width), strongest first. Points are (x, y) from the corner."""
    mask, middle = mask.astype(bool), np.array(mask.shape[::-1]) / 2
    thetas, reach = np.radians(np.arange(-45, 225)), int(np.hypot(*middle)) + 2  # the overlap of section 4.3.1.3
    while mask.any():
        rows, cols = np.nonzero(mask)
        quarters = np.array([(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)])
        points = (np.column_stack([cols, rows])[:, None] + quarters - middle).reshape(-1, 2)
        radon = np.zeros((len(thetas), 2 * reach + 1))
        for row, theta in zip(radon, thetas, strict=True):  # equation 4.1
            below, part = np.divmod(points @ (np.cos(theta), np.sin(theta)) + reach, 1)
            row += (
                np.bincount(below.astype(int), 1 - part, len(row)) + np.bincount(below.astype(int) + 1, part, len(row))
            ) / 4
        smooth = ndimage.uniform_filter(radon, 3)
        peak = np.add(np.unravel_index(smooth[45:225].argmax(), (180, radon.shape[1])), (45, 0))
        regions = ndimage.label(smooth >= 0.9 * smooth[*peak])[0]
        angle, offset = ndimage.center_of_mass(regions == regions[*peak])
        fine = np.arange(0, radon.shape[1] - 1, 0.02)
        profile = np.interp(fine, np.arange(radon.shape[1]), radon[round(angle)])
        spans = ndimage.label(profile >= np.interp(offset, fine, profile) / 2)[0]
        width = 0.02 * np.count_nonzero(spans == spans[round(offset / 0.02)])  # equation 4.5

        theta = np.radians(angle - 45)
        normal, along = np.array([np.cos(theta), np.sin(theta)]), np.array([-np.sin(theta), np.cos(theta)])
        line = middle + (offset - reach) * normal + np.arange(-reach, reach, 0.1)[:, None] * along
        on_road = line[ndimage.map_coordinates(mask, np.floor(line).T[::-1], order=0)]
        if len(on_road) < 10 * min_length:
            return
        yield on_road[[0, -1]], width
        near = np.abs((np.column_stack([cols, rows]) + 0.5 - middle) @ normal - (offset - reach)) <= width / 2 + 1
        mask[rows[near], cols[near]] = False
