"""Where on the Earth traffic keeps left. The outlines are coarse, so near one the side counts as not known."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import shapely

from gpu_roads.network.geometry import cross
from gpu_roads.network.lines import Floats, Indices
from gpu_roads.support.crs import WGS84, is_on_earth, reproject

LEFT, UNKNOWN, RIGHT = -1, 0, 1
# Each area's margin of doubt, and its longitudes and latitudes by turns, all in degrees. Two points are a box.
_KEEP_LEFT = {
    "Britain and Ireland": (0.05, "-12 49.3 -6 49.3 -1.5 50.2 1.1 50.75 1.7 51.2 2.5 52.7 0.5 61.5 -3 61.2 -12 58"),
    "Channel Islands": (0.01, "-2.8 49.1 -1.95 49.1 -1.95 49.35 -2.1 49.8 -2.8 49.8"),
    "Malta": (0.01, "14 35.7 14.8 36.2"),
    "Cyprus": (0.01, "32 34.4 34.8 35.8"),
    "Japan": (0.05, "122.7 23.8 154.5 23.8 154.5 26 146.1 43.3 145.3 43.6 145.3 44 145.6 44.5 142 45.7 140 45.7 "
                    "137 39 129.3 34.85 127.8 33 125.5 26.5 122.7 24.8"),
    "Hong Kong": (0.04, "113.78 22.1 114.55 22.1 114.5 22.56 114.2 22.56 114.04 22.5 113.9 22.44 113.78 22.3"),
    "Macau": (0.05, "113.53 22.11 113.6 22.22"),
    "South Asia": (0.5, "61.6 24 61.8 26.2 63.2 26.8 62.8 28.2 60.9 29.85 62.5 29.4 66.3 29.9 66.5 31 69.2 31.9 "
                        "69.5 33 70 34 71.1 34 71.6 35.2 71.2 36.1 72.6 36.9 75 37 76 36 77.8 35.5 78.8 34.1 79.4 33 "
                        "78.4 32.5 78.9 31.3 81 30.2 82.1 30.3 84.2 29.2 85.3 28.3 88.1 27.9 88.9 28 88.9 27.3 "
                        "89.8 28.3 91.6 27.9 94.5 29.2 96.1 29.4 97.3 28.2 97.1 27.1 96.1 27.2 95.1 26.4 94.2 23.9 "
                        "93.3 24 93.2 22.3 92.6 22 92.6 21.3 92.2 20.6 91 17 94.5 13 95 7 72 -2 70 10"),
    "Thailand": (0.4, "97.4 9.5 98.55 10 98.8 10.7 99.6 11.8 99.15 13.7 98.2 15 98.9 16.3 97.4 18.5 98 19.7 99 19.8 "
                      "99.9 20.45 100.5 20.2 100.5 19.5 101.25 19.55 101 17.5 102.1 18.2 102.7 17.85 103.4 18.4 "
                      "104 18.3 104.8 17.4 104.75 16.5 105.6 15.7 105.5 14.55 105.1 14.25 103.1 14.3 102.35 13.55 "
                      "102.9 11.65 102.5 9 103 5.5 97 5.5"),
    "Malaysia to Australia": (0.1, "93 7.5 105 7.5 114 7 117.3 7.6 118 6.6 119.7 5.3 119 4.3 126.7 5 128.5 4.5 "
                                   "135 1.6 168 -3 170 -10 170 -12.6 162 -13 155 -24 167 -27 180 -27 180 -56 "
                                   "93 -56"),
    "Fiji": (0.1, "176 -22 180.5 -12"),
    "eastern Fiji and Tonga": (0.1, "-180.5 -45 -173 -15"),
    "Samoa": (0.05, "-173 -14.3 -171.2 -8"),
    "Niue": (0.05, "-170.2 -19.4 -169.5 -18.7"),
    "Cook Islands": (0.05, "-166.2 -22.3 -157 -8.5"),
    "Nauru, Gilbert Islands and Tuvalu": (0.05, "166 -11 180 3.8"),
    "Line Islands": (0.05, "-160.8 1 -157 5"),
    "eastern and southern Africa": (0.5, "10.5 -17.2 13.2 -17 14 -17.4 18.4 -17.4 20.8 -18 23.4 -17.6 22 -16.2 22 -13 "
                                         "24 -13 24 -10.9 25.3 -11.3 27 -11.9 28.4 -12.6 29.7 -13.4 29.8 -12.2 "
                                         "28.4 -11.6 28.7 -10.6 28.4 -9.2 28.9 -8.5 30.7 -8.2 29.5 -6 29.4 -4.45 "
                                         "30.8 -3.2 30.45 -2.4 30.85 -2.2 30.5 -1.05 29.6 -1.4 29.9 0.8 31.3 2.1 "
                                         "30.75 2.4 30.9 3.5 33.5 3.75 34.4 4.6 35.9 4.6 38.1 3.6 39.5 3.45 40.8 4.25 "
                                         "41.9 4 41 2.8 41 -0.85 42.3 -2.5 41.8 -15 37 -36 16 -36"),
    "Mauritius": (0.05, "57 -21 64 -16"),
    "Seychelles": (0.05, "46 -10.4 57 -3.4"),
    "Guyana and Suriname": (0.3, "-59.8 9 -60.7 7.5 -60.3 7.1 -61.1 6.7 -61.4 5.95 -60.7 5.2 -60 5.1 -60.1 4.5 "
                                 "-59.55 3.9 -60 2.7 -58.8 1.2 -56.5 1.95 -54.5 2.35 -54 3.5 -54.45 4.7 -54 5.6 "
                                 "-54 7"),
    "Trinidad to Saint Lucia": (0.02, "-61.98 10 -60.5 10 -59 13.3 -60.8 14.25 -61.15 14.2 -61.95 12.2 -61.78 10.7"),
    "Dominica": (0.02, "-61.6 15.1 -61.1 15.72"),
    "Antigua to Saint Kitts": (0.02, "-62.9 16.6 -61.55 17.8"),
    "Anguilla": (0.005, "-63.3 18.14 -62.85 18.35"),
    "Virgin Islands": (0.01, "-65.12 17.6 -64.2 18.85"),
    "Jamaica and Cayman Islands": (0.02, "-81.6 19.1 -78.5 17.5 -76 17.5 -76 18.7 -79.6 19.9 -81.6 19.6"),
    "Bahamas, Turks and Caicos": (0.05, "-79.5 27.5 -79.5 24 -75.8 21.8 -73.8 20.7 -70.8 21 -70.8 22.2 -76.5 27.5"),
    "Bermuda": (0.02, "-65 32.1 -64.5 32.5"),
    "Falkland Islands": (0.05, "-61.8 -53 -57.4 -50.8"),
    "Saint Helena, Ascension and Tristan": (0.05, "-15 -41 -5 -7.5"),
}  # fmt: skip


@cache
def _areas() -> tuple[Any, Floats]:
    rings = [np.array(text.split(), float).reshape(-1, 2) for _, text in _KEEP_LEFT.values()]
    areas = [shapely.box(*ring.ravel()) if len(ring) == 2 else shapely.Polygon(ring) for ring in rings]
    return np.array(areas), np.array([margin for margin, _ in _KEEP_LEFT.values()])


def side_at(degrees: Floats) -> Indices:
    """The side that traffic keeps to at longitudes and latitudes (n, 2)."""
    points = shapely.points((degrees[:, 0] + 180) % 360 - 180, degrees[:, 1])
    is_left, is_near = np.zeros((2, len(points)), bool)
    for area, margin in zip(*_areas(), strict=True):
        near = np.flatnonzero(shapely.dwithin(area, points, margin))
        is_near[near] = True
        is_left[near] |= ~shapely.dwithin(area.exterior, points[near], margin)
    return np.select([is_left, is_near | ~np.isfinite(degrees).all(axis=1)], [LEFT, UNKNOWN], RIGHT)


def circulation(stated: str, to_world: Callable[[Floats], Floats], crs: str | None, xy: Floats) -> int:
    """1 if traffic near the frame's points `xy` goes round an island with a positive sense of turning; else -1 or 0."""
    side = {"left": LEFT, "right": RIGHT}.get(stated, UNKNOWN)
    if crs is None or not is_on_earth(crs):
        return -side  # as the image is seen, with its rows counting down
    low, high = xy.min(axis=0), xy.max(axis=0)
    points = np.array([low, *(low + np.eye(2)), high, (low[0], high[1]), (high[0], low[1])])
    degrees = reproject(to_world(points), crs, WGS84)
    if stated == "auto" and len(sides := np.unique(side_at(degrees))) == 1:
        side = int(sides[0])
    return int(side * np.sign(np.nan_to_num(cross(*(degrees[1:3] - degrees[0] + 180) % 360 - 180))))
