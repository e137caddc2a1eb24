"""Synthetic roads and look-alikes on real ground, for the kinds of country that labelled sets lack.

The ranges of sizes (in metres) and of colours (in standard deviations) were chosen by eye.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from gpu_roads.training.augment.drawing import (
    BLUE,
    GREEN,
    WARM,
    Course,
    colour,
    label_road,
    off_road,
    paint,
    random_course,
    stripe,
)
from gpu_roads.training.augment.sensors import coarsened
from gpu_roads.training.data.crops import CROP, Crop, noise, smooth_field

# Parcels take their properties from a table of this many rows and columns, which repeats. It is a power of two.
_TABLE = 64


def _dirt(crop: Crop, course: Course, rng: Generator) -> None:
    half_width = rng.uniform(1.4, 3.2)
    contrast = rng.uniform(0.6, 2.2) if rng.random() < 0.88 else -rng.uniform(0.6, 1.2)
    surface = coarsened(crop.image, 32) * 0.6 + colour(contrast, rng, WARM, rng.uniform(0, 0.4)) + noise(rng) * 0.08
    cover = stripe(course.across, half_width + 0.35 * smooth_field(24, rng), rng.uniform(1, 2.2))
    if half_width > 2 and rng.random() < 0.3:  # grass between the ruts
        cover = cover * (1 - 0.55 * stripe(course.across, 0.5))
    paint(crop, surface, cover * (0.85 + 0.17 * smooth_field(10, rng)).clamp(0.35, 1) * off_road(crop))
    label_road(crop, course.across.abs(), half_width)


def dirt_tracks(crop: Crop, rng: Generator) -> None:
    """An unpaved road, often with a second one that ends on it."""
    first = random_course(crop.pixel_m, rng, (420, 150), rng.uniform(0.05, 0.6))
    _dirt(crop, first, rng)
    if rng.random() < 0.5:
        second = random_course(crop.pixel_m, rng, (420, 150), rng.uniform(0.05, 0.5))
        beyond = first.across.clamp(min=0)
        _dirt(crop, Course(second.along, torch.hypot(second.across, beyond)), rng)


def _lane(crop: Crop, course: Course, rng: Generator) -> None:
    half_width, free = rng.uniform(1.5, 2.7), off_road(crop)
    for side in (-1, 1):  # grass, a ditch, or the shadow of a bank
        depth = rng.uniform(0.6, 2.5)
        verge = colour(rng.uniform(-1.2, 0.1), rng, GREEN, rng.uniform(0, 0.4)) + 0.15 * noise(rng)
        cover = stripe(course.across - side * (half_width + depth), depth + 0.4 * smooth_field(30, rng), 1.5)
        paint(crop, verge, cover * rng.uniform(0.3, 1) * free)
    surface = colour(rng.uniform(-0.3, 1.7), rng, BLUE, rng.uniform(-0.15, 0.2)) + 0.12 * smooth_field(10, rng)
    paint(crop, surface + 0.05 * noise(rng), stripe(course.across, half_width) * free)
    if rng.random() < 0.5:  # a hedgerow, whose trees and shadows reach over it
        aside = course.across - rng.choice((-1, 1)) * (half_width + 2)
        row = stripe(aside, rng.uniform(2, 5) + 2 * smooth_field(32, rng))
        trees = row * ((smooth_field(12, rng) + rng.uniform(-0.7, 0.5)) * 6).clamp(0, 1) * free
        paint(crop, colour(-1.5, rng), 0.75 * trees.roll(tuple(rng.integers(-4, 5, 2).tolist()), (0, 1)))
        paint(crop, colour(-0.8, rng, GREEN, 0.3) + 0.3 * noise(rng), trees)
    label_road(crop, course.across.abs(), half_width)


def country_lane(crop: Crop, rng: Generator) -> None:
    """A paved road for one car, between verges. The labelled sets have such strips mostly as footpaths and drives."""
    _lane(crop, random_course(crop.pixel_m, rng, (700, 220), rng.uniform(0.05, 0.45)), rng)


def _carriageway(crop: Crop, course: Course, half_width: float, level: float, rng: Generator) -> None:
    lanes = max(2, round(half_width / 1.85))
    lane_width = 2 * half_width / lanes
    lane = (course.across + half_width) / lane_width
    from_marking = (lane - lane.round()).abs() * lane_width
    markings = (
        stripe(from_marking, 0.1) * rng.uniform(0, 0.8) * (torch.sin(course.along * 0.6) > rng.uniform(-1.5, 0.3))
    )
    wear = _lookup(rng.normal(0, 0.07, (_TABLE, _TABLE)), lane, course.along / 90)
    has_car = rng.random((_TABLE, _TABLE)) < rng.uniform(0, 0.2)
    cars = _lookup(has_car * rng.uniform(-1.2, 3, has_car.shape), lane, course.along / 4.5) * (from_marking > 0.8)
    texture = markings + wear + cars + 0.08 * smooth_field(8, rng) + 0.06 * noise(rng)
    if rng.random() < 0.6:  # pavements or shoulders
        verge = colour(rng.uniform(0, 2), rng, WARM, rng.uniform(0, 0.3))
        paint(crop, verge, stripe(course.across, half_width + rng.uniform(0.7, 3)) * 0.8 * off_road(crop))
    paint(crop, colour(level, rng, BLUE, rng.uniform(-0.1, 0.2)) + texture, stripe(course.across, half_width))
    label_road(crop, course.across.abs(), half_width)


def paved_road(crop: Crop, rng: Generator) -> None:
    """A street, a very wide arterial, or two carriageways with a median."""
    course, level, kind = (
        random_course(crop.pixel_m, rng, (900,), rng.uniform(0, 0.5)),
        rng.uniform(-1.2, 1.4),
        rng.random(),
    )
    if kind < 0.3:
        _carriageway(crop, course, rng.uniform(2.5, 6), level, rng)
    elif kind < 0.7:
        _carriageway(crop, course, rng.uniform(6, 16), level, rng)
    else:
        half_width = rng.uniform(4, 10)
        offset = half_width + rng.uniform(1.5, 6)
        paint(crop, colour(rng.uniform(-1, 1.5), rng, GREEN, rng.uniform(0, 0.4)), 0.7 * stripe(course.across, offset))
        for side in (-offset, offset):
            _carriageway(crop, course.beside(side), half_width, level, rng)


def _lookup(table: np.ndarray, row: Tensor, col: Tensor) -> Tensor:
    """The entries of a table (..., _TABLE, _TABLE) at the whole parts of `row` and `col`."""
    index = (np.floor(row.numpy()).astype(int) & _TABLE - 1) * _TABLE + (np.floor(col.numpy()).astype(int) & _TABLE - 1)
    return torch.from_numpy(table.astype(np.float32).reshape(*table.shape[:-2], -1).take(index, axis=-1))


class _Parcels:
    """Rows of rectangles of uneven length along a course: roofs or fields."""

    def __init__(self, course: Course, length: float, depth: float, rng: Generator) -> None:
        self.rng, self.row = rng, course.across / depth
        shift = _lookup(rng.uniform(0, _TABLE, (_TABLE, _TABLE)), self.row, torch.zeros(1))
        col = course.along / length + shift
        self.col = col + 0.25 * torch.sin(col * 2.3)
        from_side = (self.row - self.row.round()).abs() * depth
        self.from_edge = torch.minimum(from_side, (self.col - self.col.round()).abs() * length)

    def each(self, table: np.ndarray) -> Tensor:
        return _lookup(table, self.row, self.col)

    def uniform(self, low: float, high: float) -> Tensor:
        """One random value for each parcel."""
        return self.each(self.rng.uniform(low, high, (_TABLE, _TABLE)))

    def colours(self, level: float, spread: float, tints: list[tuple[float, ...]], strength: float) -> Tensor:
        shape = (_TABLE, _TABLE)
        tint = np.moveaxis(np.array(tints)[self.rng.integers(len(tints), size=shape)], 2, 0)
        return self.each(self.rng.normal(level, spread, shape) + tint * self.rng.uniform(0, strength, shape))


def village(crop: Crop, rng: Generator) -> None:
    """Narrow lanes between dense roofs."""
    course, depth = random_course(crop.pixel_m, rng, (400, 130), rng.uniform(0, 0.25)), rng.uniform(7, 13)
    roofs = _Parcels(course, rng.uniform(7, 15), depth, rng)
    slopes = (roofs.row % 1 > 0.5) * roofs.uniform(-0.5, 0.5)
    image = roofs.colours(rng.uniform(0, 1), rng.uniform(0.4, 1), [WARM, WARM, BLUE], rng.uniform(0.1, 0.7)) + slopes
    image = image + 0.25 * crop.image
    image = image + (colour(-1.4, rng) - image) * stripe(roofs.from_edge, roofs.uniform(0, 1)) * 0.8
    is_built = (roofs.uniform(0, 1) < rng.uniform(0.7, 1)) & (smooth_field(3, rng) > -0.8)
    paint(crop, image, is_built * off_road(crop))

    surface = colour(rng.uniform(-0.6, 1.4), rng, WARM, rng.uniform(0, 0.3)) + 0.12 * noise(rng)
    surface = surface + 0.15 * smooth_field(20, rng)
    rows_apart = int(rng.integers(3, 8))
    lanes = [course.beside(depth * rows_apart * n).across for n in (-2, -1, 0, 1, 2) if n == 0 or rng.random() < 0.6]
    for offset in rng.permutation([-60, 0, 60])[: rng.integers(1, 3)]:
        cross = course.turned().beside(offset + rng.uniform(-15, 15)).across + 3 * smooth_field(4, rng)
        lanes.append(cross if rng.random() < 0.5 else torch.hypot(cross, course.across.clamp(min=0)))
    for across in lanes:
        half_width = rng.uniform(1.4, 2.6)
        paint(crop, surface, stripe(across, half_width) * off_road(crop))
        shadow = stripe(across - half_width, roofs.uniform(0, 1.1) * half_width) * stripe(across, half_width + 0.5)
        paint(crop, colour(-1.4, rng), shadow * is_built * 0.75)
        label_road(crop, across.abs(), half_width)


def fields(crop: Crop, rng: Generator) -> None:
    """Fields with rows of crops, whose edges and hedges are no roads. A track or a lane may run along one."""
    course = random_course(crop.pixel_m, rng, (700,), rng.uniform(0, 0.2))
    parcels = _Parcels(course, rng.uniform(40, 150), rng.uniform(18, 90), rng)
    runs = torch.where(parcels.uniform(0, 1) < 0.5, course.along, course.across)
    furrows = torch.sin(runs * parcels.uniform(0.5, 2.2)) * parcels.uniform(-0.4, 0.4).clamp(min=0)
    image = parcels.colours(0, rng.uniform(0.3, 0.9), [WARM, GREEN], rng.uniform(0.2, 0.8)) + furrows
    image = image + rng.uniform(0.05, 0.35) * crop.image + 0.12 * smooth_field(12, rng) + 0.05 * noise(rng)
    if rng.random() < 0.5:
        edge = colour(-1.1, rng, GREEN, 0.3) + 0.3 * noise(rng)
        cover = stripe(parcels.from_edge, rng.uniform(0.3, 2.5) + 0.8 * smooth_field(40, rng))
    else:  # a bund, which is narrower than any track
        edge, cover = image + rng.uniform(-0.9, 0.7), stripe(parcels.from_edge, rng.uniform(0.1, 0.5))
    paint(crop, image + (edge - image) * cover, (parcels.uniform(0, 1) < 0.85) * off_road(crop))
    if (kind := rng.random()) < 0.65:
        (_dirt if kind < 0.3 else _lane)(crop, course, rng)


def gullies(crop: Crop, rng: Generator) -> None:
    """Dry beds and ravines, which wind more and vary more in width than roads do."""
    level = rng.uniform(0.5, 1.6) * rng.choice((-1, 1))
    for _ in range(rng.integers(1, 4)):
        course = random_course(crop.pixel_m, rng, (260, 90, 45, 22), rng.uniform(0.6, 1.1))
        half_width = rng.uniform(0.8, 3.5) * torch.exp(0.55 * smooth_field(14, rng))
        across, free = course.across + 0.8 * smooth_field(36, rng), off_road(crop)
        bed = coarsened(crop.image, 16) + colour(level, rng, WARM, rng.uniform(-0.1, 0.3)) + 0.15 * noise(rng)
        paint(crop, bed, stripe(across, half_width, 2) * rng.uniform(0.6, 1) * free)
        paint(crop, colour(-1.3, rng), stripe(across - half_width, half_width * 0.4, 2) * rng.uniform(0, 0.7) * free)


def canal(crop: Crop, rng: Generator) -> None:
    """Still water between banks, at times with a track on one of them."""
    course, half_width = random_course(crop.pixel_m, rng, (700, 240), rng.uniform(0, 0.35)), rng.uniform(1.5, 11)
    free, ragged = off_road(crop), rng.uniform(0.1, 0.9) * smooth_field(28, rng)
    bank = colour(rng.uniform(-0.8, 1), rng, GREEN if rng.random() < 0.6 else WARM, 0.35) + 0.25 * noise(rng)
    paint(crop, bank, stripe(course.across, half_width + rng.uniform(1, 4) + ragged, 2) * 0.7 * free)
    tint = np.add(GREEN, np.multiply(BLUE, rng.uniform(0, 1.2)))
    water = colour(rng.uniform(-2, -0.6), rng, tuple(tint), rng.uniform(0.2, 0.5)) + 0.05 * smooth_field(5, rng)
    paint(crop, water, stripe(course.across, half_width + ragged) * free)
    if rng.random() < 0.35:
        _dirt(crop, course.beside(half_width + rng.uniform(5, 9)), rng)


def plain_ground(crop: Crop, rng: Generator) -> None:
    """The crop's roads in one plain colour and any width, on ground that is even: sand, snow or fields."""

    def near(level: float) -> Tensor:
        return torch.tensor(level * (1 + rng.normal(0, 0.2, (3, 1, 1))), dtype=torch.float32)

    contrast = rng.choice((-1, 1), p=(0.4, 0.6)) * math.exp(rng.uniform(-0.3, 1.7))
    crop.image = crop.image * float(rng.choice((0, 0, 0.15, 0.4))) - 0.1 * contrast
    if rng.random() < 0.5:  # the border of a field is no road
        crop.image = crop.image + near(rng.normal(0, 1)) * (smooth_field(3, rng) * 60).clamp(-0.5, 0.5)
    half_width = rng.uniform(1.5, 6) if rng.random() < 0.75 else rng.uniform(6, 12)
    paint(crop, near(contrast), stripe(crop.distance, half_width))
    crop.width = torch.full((CROP, CROP), 2 * half_width)
    crop.image += noise(rng, rng.choice((1, 3))) * float(rng.choice((0, 0.05, 0.15, 0.3)) * abs(contrast))


# What may be drawn on a crop, and how often beside the others.
FEATURES: dict[Callable[[Crop, Generator], None], float] = {
    dirt_tracks: 3,
    country_lane: 3,
    paved_road: 2.5,
    village: 2,
    fields: 4,
    gullies: 1.5,
    canal: 1.5,
}
