"""Hu et al. 2007, section II-B."""

import numpy as np
import shapely


def footprint(image, x, y, spokes, length):
    """The wheel's deviation, each spoke's first unlike step (equation 1), and its direction."""
    angles = np.arange(spokes) * 2 * np.pi / spokes
    steps = np.arange(1, length + 1)
    wheel = image[
        y + np.outer(np.sin(angles), steps).round().astype(int), x + np.outer(np.cos(angles), steps).round().astype(int)
    ]
    unlike = np.abs(wheel.astype(float) - image[y, x]) >= wheel.std()
    return wheel.std(), np.where(unlike.any(axis=1), unlike.argmax(axis=1) + 1, length), angles


def polygon(radii, angles):
    return shapely.Polygon(np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]))
