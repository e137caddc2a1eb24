"""Growing road trees by footprints, all live tips at once (Hu et al. 2007, sections II-C to II-E)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array
from gpu_roads.methods.base import Tile
from gpu_roads.network.geometry import degrees_between, leaders, norm
from gpu_roads.network.lines import Flags, Floats, Indices
from gpu_roads.ops.footprint import MAX_TOES, UNCOVERED, Wheel, cover_ground, spoke_wheels
from gpu_roads.ops.kernel import values_at
from gpu_roads.scene.grid import Box

KINDS = ("end", "normal", "L", "T", "X", "other")
# Positions are in the scene's working pixels; a root's parent is -1.
TIP = np.dtype([("xy", "f8", 2), ("parent", "i8")])
# `joins` is the vertex whose ground ended the branch, or -1. `ratio` is the area over the perimeter.
# `reach` is the mean of the two longest toes, and `spread` the area, as shares of the wheel's. `level` is the hub's.
VERTEX = np.dtype([
    *TIP.descr, ("joins", "i8"), ("ratio", "f4"), ("reach", "f4"), ("spread", "f4"), ("width", "f4"), ("level", "u1"),
    ("kind", "u1"),
])  # fmt: skip
STEP = 0.7  # of a toe's length: inside the toe, yet two steps leave a footprint
# Two toes make a corner if the road turns by more, and a toe within this angle of the parent leads back.
TURN_DEG = 45.0
# In spoke lengths: tips nearer than the first are one, and a toe shorter than the second leads nowhere.
_SAME_TIP_SPOKES, _SHORTEST_TOE_SPOKES = 0.25, 0.4


def toe_vectors(measures: NDArray[Any], wheel: Wheel) -> tuple[Floats, Flags]:
    """The vectors (n, 6, 2) from the hub to each toe's tip, and which toes exist."""
    angle = measures["toe_spoke"].astype(np.float64) * 2 * math.pi / wheel.spokes
    vectors = np.stack([np.cos(angle), np.sin(angle)], axis=-1) * measures["toe_length"][..., None]
    return vectors, np.arange(MAX_TOES) < measures["toes"][:, None]


def classify(measures: NDArray[Any], wheel: Wheel) -> NDArray[np.uint8]:
    """The place in `KINDS` of each footprint, by its toes."""
    vectors, toes = toe_vectors(measures, wheel)[0], measures["toes"]
    turns = degrees_between(-vectors[:, 0], vectors[:, 1]) > TURN_DEG
    return np.select([toes < 2, (toes == 2) & ~turns], [0, 1], np.minimum(toes, 5)).astype(np.uint8)


class Grower:
    """Grows on one tile. `vertices` may start with those of earlier growth, whose ground counts as covered.

    `is_road` may veto tips by their flat index.
    """

    def __init__(
        self,
        tile: Tile,
        grey: Array,
        wheel: Wheel,
        max_width: float,
        vertices: NDArray[Any] | None = None,
        is_road: Callable[[Indices], Flags] | None = None,
    ) -> None:
        self.tile, self.grey, self.wheel, self.max_width = tile, grey, wheel, max_width
        self.is_road = is_road
        self.vertices = np.zeros(0, VERTEX) if vertices is None else vertices
        self.owners = tile.backend.xp.full(tile.box.shape, UNCOVERED, np.int32)
        earlier = np.flatnonzero(
            tile.box.holds(self.vertices["xy"]) & (self.vertices["joins"] < 0) & (self.vertices["width"] <= max_width)
        )
        hubs = self.tile.nearest_pixels(self.vertices["xy"][earlier])
        cover_ground(tile.backend, self.owners, hubs, earlier, self._wheels(hubs, toes=True)[1], wheel)

    def _wheels(self, hubs: Indices, *, toes: bool) -> tuple[NDArray[Any], Array]:
        return spoke_wheels(self.tile.backend, self.grey, self.tile.valid, hubs, self.wheel, toes=toes)

    def _centred(self, xy: Floats) -> Floats:
        hubs = self.tile.nearest_pixels(xy)
        measures = self._wheels(hubs, toes=False)[0]
        return hubs + self.tile.origin + 0.5 + measures["to_middle"] * (measures["chord"] <= self.max_width)[:, None]

    def grow(self, tips: NDArray[Any], within: Box, steps: int) -> NDArray[Any]:
        """Take up to `steps` steps, and return the tips that have left `within`."""
        left = [tips[:0]]
        for _ in range(steps):
            inside = within.holds(tips["xy"])
            left.append(tips[~inside])
            if self.is_road is not None:
                inside &= self.is_road(self.tile.flat(tips["xy"]))
            if not inside.any():
                break
            tips = self._step(tips[inside])
        return np.concatenate(left)

    def _step(self, tips: NDArray[Any]) -> NDArray[Any]:
        backend, wheel = self.tile.backend, self.wheel
        new = np.zeros(len(tips), VERTEX)
        new["parent"], xy = tips["parent"], self._centred(tips["xy"])
        hubs, numbers = self.tile.nearest_pixels(xy), len(self.vertices) + np.arange(len(tips))
        measures, radii = self._wheels(hubs, toes=True)
        new["xy"], new["width"], new["kind"] = xy, measures["chord"], classify(measures, wheel)
        new["ratio"] = measures["area"] / np.maximum(measures["perimeter"], 1e-6)
        new["reach"] = np.sort(measures["toe_length"])[:, -2:].mean(axis=1) / wheel.length
        new["spread"] = measures["area"] / (math.pi * wheel.length**2)
        new["level"] = values_at(backend, self.grey, self.tile.flat(xy))

        # A tip lies in its parent's footprint; any other owner means that the ground was reached before.
        owner = values_at(backend, self.owners, self.tile.flat(xy)).astype(np.int64)
        new["joins"] = np.where((owner == UNCOVERED) | (owner == tips["parent"]), -1, owner)
        free = np.flatnonzero(new["joins"] < 0)
        leader = free[leaders(xy[free], _SAME_TIP_SPOKES * wheel.length)]
        new["joins"][free] = np.where(leader == free, -1, numbers[leader])
        alive = (new["joins"] < 0) & (measures["chord"] <= self.max_width)
        cover_ground(backend, self.owners, hubs, np.where(alive, numbers, -1), radii, wheel)

        vectors, exists = toe_vectors(measures, wheel)
        self.vertices = np.concatenate([self.vertices, new])
        back = self.vertices["xy"][tips["parent"]] - xy
        onward = (
            exists
            & alive[:, None]
            & (norm(vectors) >= np.maximum(_SHORTEST_TOE_SPOKES * wheel.length, measures["chord"])[:, None])
        )
        onward &= (tips["parent"] < 0)[:, None] | (degrees_between(vectors, back[:, None]) > TURN_DEG)
        row, toe = np.nonzero(onward)
        grown = np.zeros(len(row), TIP)
        grown["xy"], grown["parent"] = xy[row] + STEP * vectors[row, toe], numbers[row]
        return grown

    def outlines(self, xy: Floats) -> Floats:
        """The closed footprints (n, spokes + 1, 2) at these places."""
        hubs = self.tile.nearest_pixels(xy)
        radii = self.tile.backend.download(self._wheels(hubs, toes=True)[1])
        angle = np.arange(self.wheel.spokes + 1) * 2 * math.pi / self.wheel.spokes
        rays = np.column_stack([np.cos(angle), np.sin(angle)])
        return (hubs + self.tile.origin + 0.5)[:, None] + np.column_stack([radii, radii[:, :1]])[..., None] * rays


def roots_at(xy: Floats) -> NDArray[Any]:
    tips = np.zeros(len(xy), TIP)
    tips["xy"], tips["parent"] = xy, -1
    return tips


def tree_edges(vertices: NDArray[Any]) -> Indices:
    """Each vertex to its parent, and to the vertex that it joins."""
    numbers = np.arange(len(vertices))
    edges = np.concatenate([np.column_stack([numbers, vertices[name]]) for name in ("parent", "joins")])
    rooted = np.tile(vertices["parent"] >= 0, 2)  # a seed on covered ground adds nothing
    return edges[(edges[:, 1] >= 0) & rooted]
