"""Simulated radar of a road layout, with the look-alikes of a real town: shadows, layover and water.

The sensor looks east. Echoes are powers, with 1 for typical ground.
"""

import math
from typing import Any

import numpy as np
import rasterio
import shapely
from numpy.random import Generator
from numpy.typing import NDArray
from rasterio.features import rasterize
from scipy.ndimage import gaussian_filter

_FINE = 2  # cells to a pixel's side
_LOOKS, _INCIDENCE = 3, math.radians(40)
_ROAD_M = 10.0
# In decibels over typical ground.
_ROAD_DB, _RELIEF_DB, _NOISE_DB, _WATER_DB = -8.0, 1.5, -19.0, -25.0
_ROOF_DB, _WALL_DB, _CROWN_DB = -1.0, 6.0, 2.0
# Plots lie so far apart along a road, and this share of them has a house.
_PLOT_M, _BUILT = 30.0, 0.6
_HALLS_PER_KM2, _HEDGES_PER_KM2, _CANALS_PER_KM2, _PONDS_PER_KM2 = 12, 12, 3, 3


def _power(decibels: Any) -> Any:
    return 10 ** (decibels / 10)


def _bars(middles: NDArray[Any], angles: NDArray[Any], lengths: NDArray[Any], widths: NDArray[Any]) -> Any:
    half = (lengths / 2)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return shapely.buffer(
        shapely.linestrings(np.stack([middles - half, middles + half], 1)), widths / 2, cap_style="flat"
    )


def _houses(roads: Any, rng: Generator) -> Any:
    xy, line = shapely.get_coordinates(shapely.segmentize(shapely.simplify(roads, 3), _PLOT_M), return_index=True)
    steps = np.flatnonzero(line[1:] == line[:-1]).repeat(2)
    side = np.resize([-1, 1], len(steps))
    along = xy[steps + 1] - xy[steps]
    angles = np.arctan2(along[:, 1], along[:, 0])
    back = side * rng.uniform(16, 26, len(steps))
    middles = xy[steps] + along / 2 + back[:, None] * np.column_stack([-np.sin(angles), np.cos(angles)])
    houses = _bars(middles, angles, rng.uniform(10, 22, len(steps)), rng.uniform(8, 13, len(steps)))
    return houses[rng.random(len(steps)) < _BUILT]


class _Town:
    """What stands and lies around the roads, as polygons."""

    def __init__(self, roads: Any, bounds: NDArray[Any], rng: Generator) -> None:
        km2, streets = np.ptp(bounds, axis=0).prod() / 1e6, shapely.multilinestrings(shapely.get_parts(roads))

        def places(per_km2: float) -> NDArray[Any]:
            return rng.uniform(bounds[0], bounds[1], (rng.poisson(per_km2 * km2), 2))

        def scattered(per_km2: float, lengths: tuple[int, int], widths: tuple[int, int]) -> Any:
            count = len(middles := places(per_km2))
            return _bars(
                middles, rng.uniform(0, math.pi, count), rng.uniform(*lengths, count), rng.uniform(*widths, count)
            )

        def standing(shapes: Any, heights: tuple[int, int]) -> list[tuple[Any, float]]:
            shapes = shapes[~shapely.dwithin(shapes, streets, _ROAD_M * 0.7)]
            return list(zip(shapes, rng.uniform(*heights, len(shapes)), strict=True))

        self.buildings = standing(_houses(roads, rng), (5, 10))
        self.buildings += standing(scattered(_HALLS_PER_KM2, (70, 180), (15, 40)), (8, 20))
        self.trees = standing(scattered(_HEDGES_PER_KM2, (80, 250), (6, 12)), (10, 18))
        self.water = [shapely.Point(xy).buffer(rng.uniform(15, 60)) for xy in places(_PONDS_PER_KM2)]
        for start in places(_CANALS_PER_KM2):
            angles = rng.uniform(0, 2 * math.pi) + rng.normal(0, 0.15, 15).cumsum()
            course = start + 30 * np.column_stack([np.cos(angles), np.sin(angles)]).cumsum(axis=0)
            self.water.append(shapely.LineString(course).buffer(rng.uniform(5, 11)))


def _as_seen(echo: NDArray[Any], height: NDArray[Any], is_building: NDArray[Any], cell_m: float) -> NDArray[Any]:
    """Drop the echoes that lie in shadow, and move each of the others towards the sensor by its height."""
    east = np.arange(echo.shape[1]) * cell_m
    above_ray = height + east / math.tan(_INCIDENCE)
    is_lit = above_ray >= np.maximum.accumulate(above_ray, axis=1)
    rise = np.maximum(np.diff(height, axis=1, prepend=0), 0) * is_lit
    walls = rise / cell_m * np.where(is_building, _power(_WALL_DB), _power(_CROWN_DB))
    seen = np.zeros(echo.shape)
    rows, cols = np.mgrid[: echo.shape[0], : echo.shape[1]]
    shares = np.linspace(0, 1, 8)
    for power, at_height in ((echo * is_lit, height), *((walls / len(shares), height * share) for share in shares)):
        nearer = cols - np.round(at_height / math.tan(_INCIDENCE) / cell_m).astype(int)
        own = (power > 0) & (nearer >= 0)
        np.add.at(seen, (rows[own], nearer[own]), power[own])
    return seen


def radar_amplitude(
    roads: Any, shape: tuple[int, int], transform: rasterio.Affine, seed: int, *, town: bool = False
) -> NDArray[np.float32]:
    """Three looks of speckle on roads 10 m wide and 8 dB under the ground. Without `town`, the ground is bare."""
    rng, fine = np.random.default_rng(seed), (shape[0] * _FINE, shape[1] * _FINE)

    def drawn(shapes: Any) -> NDArray[Any]:
        cells = np.zeros(fine, np.float32)
        return (
            rasterize(shapes, out=cells, transform=transform @ rasterio.Affine.scale(1 / _FINE))
            if len(shapes)
            else cells
        )

    relief = gaussian_filter(rng.standard_normal(shape), 12)
    ground = _power(_RELIEF_DB * relief / relief.std()).repeat(_FINE, axis=0).repeat(_FINE, axis=1)
    is_road = drawn(shapely.buffer(roads, _ROAD_M / 2)) > 0
    echo = np.where(is_road, _power(_ROAD_DB), 1) * ground
    if town:
        around = _Town(roads, np.sort([transform @ (0, 0), transform @ shape[::-1]], axis=0), rng)
        buildings, trees = drawn(around.buildings), drawn(around.trees)
        is_water = (drawn(around.water) > 0) & ~is_road
        echo = np.select([buildings > 0, trees > 0, is_water], _power(np.array([_ROOF_DB, _CROWN_DB, _WATER_DB])), echo)
        echo = _as_seen(echo, np.maximum(buildings, trees), buildings > 0, transform.a / _FINE) + _power(_NOISE_DB)
    power = echo.reshape(shape[0], _FINE, shape[1], _FINE).mean(axis=(1, 3))
    return np.sqrt(power * rng.gamma(_LOOKS, 1 / _LOOKS, shape)).astype(np.float32)
