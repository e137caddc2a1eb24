"""Steger 1998, Lee's filter, and Hoheisel 2003, equations 1 to 3."""

import numpy as np
from scipy import ndimage


def steger_points(image, sigma):
    """The strength, normal (x, y) and offset along it of bright lines, at every pixel."""
    blur = np.hypot(sigma, 12**-0.5)  # integrating over a pixel adds its variance

    def derivative(down, across):
        return ndimage.gaussian_filter(image - image.mean(), blur, order=(down, across), mode="nearest", truncate=6)

    twist = derivative(1, 1)
    values, vectors = np.linalg.eigh(
        np.stack([derivative(0, 2), twist, twist, derivative(2, 0)], axis=-1).reshape(*image.shape, 2, 2)
    )
    normal = vectors[..., 0]
    return (
        -values[..., 0],
        normal,
        -(derivative(0, 1) * normal[..., 0] + derivative(1, 0) * normal[..., 1]) / values[..., 0],
    )


def lee(image, valid, radius, speckle):
    out = np.zeros(image.shape)
    for y, x in zip(*np.nonzero(valid), strict=True):
        window = np.s_[max(y - radius, 0) : y + radius + 1, max(x - radius, 0) : x + radius + 1]
        values = image[window][valid[window] > 0].astype(float)
        signal = max(values.var() - speckle * values.mean() ** 2, 0) / (1 + speckle)
        out[y, x] = values.mean() + (signal / values.var() if signal else 0) * (image[y, x] - values.mean())
    return out


def edge_score(r, m, e1, e2):
    return 1 / 6 if r >= e2 else m if r <= e1 else m - (m - 1 / 6) / (e2 - e1) * (r - e1)


def uniformity_score(r, epsilon, u1, u2):
    if r >= u2 or r <= 1 / u2:
        return epsilon
    if r > u1:
        return 1 - (1 - epsilon) / (u2 - u1) * (r - u1)
    return 1 if r > 1 / u1 else (1 - epsilon) / (1 / u1 - 1 / u2) * (r - 1 / u2) + epsilon


def road_score(means, m, epsilon, u1, u2, e1, e2):
    """`means` are three rows of (centre, side, side)."""
    a = means[:, 0]
    edges = sum(edge_score(b / centre, m, e1, e2) * edge_score(c / centre, m, e1, e2) for centre, b, c in means)
    return uniformity_score(a[0] / a[1], epsilon, u1, u2) * uniformity_score(a[1] / a[2], epsilon, u1, u2) / edges
