"""A first look for a scene's clearest lines. They tell in which channel its roads show, and what colour they have."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Backend
from gpu_roads.methods.base import Tile
from gpu_roads.methods.channels import LEVELS_PER_SIGMA, MIDDLE, Channel, candidates, make_channel
from gpu_roads.methods.steger import LineParams, steger_graph
from gpu_roads.network.lines import Floats
from gpu_roads.scene.grid import Box, Grid, Patch
from gpu_roads.scene.sample import Sample, stacked

# Lines of a usual road's width are sought in so many pixels of about this size.
_PIXEL_M, _PIXELS, _WIDTH_M = 2.0, 250_000, 12.0
_GAP = 4  # such pixels between two patches, over which no line runs
_CLEAR: dict[str, Any] = {"contrast_high": 28.0, "contrast_low": 10.0, "min_level": 10.0}
# A line counts from this length on, and in full from three times as much.
_LONG_M, _TURN_DEG = 50.0, 25.0
# Narrower lines are more often shadows, kerbs and walls.
_FULL_WIDTH_M = 9.0
# Roofs, shadows and hedges make lines in any scene, so the channels that show them have to show more.
_PRIOR = {"paved": 1.0, "cool": 0.8, "asphalt": 0.5, "dark": 0.5, "bright": 0.3}
# So much clearness weighs as much as the channel's own recipe. It is that of a faint road of 70 m.
_LEAST_CLEARNESS = 300.0
# A fitted channel falls by this many standard deviations for each by which a pixel is off the road's colour.
# That colour is taken to vary by this share of the scene's variance, beside its own.
_OFF_COLOUR, _COLOUR_SLACK = 0.5, 0.2


@dataclass(frozen=True, eq=False)
class ClearLines:
    """Points on the long lines of one channel in the sample."""

    channel: Channel
    colours: NDArray[Any]  # (bands, n)
    levels: Floats  # in the channel
    clearness: Floats  # the metres that each stands for, times what its line's length, contrast and width say

    @property
    def merit(self) -> float:
        return float(self.clearness.sum()) * _PRIOR.get(self.channel.name, 1.0)

    @property
    def are_telling(self) -> bool:
        """Whether they are enough to learn from."""
        return bool(self.clearness.sum() > _LEAST_CLEARNESS)


def _coarsened(patch: Patch, factor: int) -> Patch:
    if factor == 1:
        return patch
    rows, cols = (max(side // factor, 1) for side in patch.valid.shape)
    parts = [np.s_[..., y::factor, x::factor] for y, x in np.ndindex(*np.minimum(factor, patch.valid.shape))]
    pixels = np.mean([patch.pixels[part][:, :rows, :cols] for part in parts], axis=0, dtype=np.float32)
    valid = np.minimum.reduce([patch.valid[part][:rows, :cols] for part in parts])
    return Patch(np.asarray(pixels), valid, Box(0, 0, cols, rows))


class Survey:
    """Finds clear lines in an excerpt of the sample."""

    def __init__(self, sample: Sample, backend: Backend, grid: Grid) -> None:
        self.sample, self._backend, self.grid = sample, backend, grid
        self._factor = max(round(_PIXEL_M / grid.resolution), 1)

    @cached_property
    def _patch(self) -> Patch:
        return stacked(self.sample.excerpt(_PIXELS * self._factor**2), _GAP * self._factor)

    @cached_property
    def _tile(self) -> Tile:
        return Tile.of(self._backend, _coarsened(self._patch, self._factor))

    def lines_in(self, channel: Channel) -> ClearLines:
        resolution, tile = self.grid.resolution * self._factor, self._tile
        widths = [max(_WIDTH_M / resolution, 2)]
        graph = steger_graph(tile, channel, channel.image(tile), widths, LineParams(**_CLEAR), resolution)
        pieces = graph.strokes(_TURN_DEG)
        clearness = (
            np.clip(pieces.lengths / _LONG_M - 1, 0, 2)
            * np.maximum(pieces.mean(graph.edge_mark("contrast")), 0)
            * np.minimum(pieces.mean(graph.width) / _FULL_WIDTH_M, 1) ** 2
        )[pieces.of_edge] * graph.lengths
        clear = np.flatnonzero(clearness)
        places = (graph.middles[clear] / resolution - tile.origin) * self._factor
        col, row = places.astype(int).clip(0, np.subtract(self._patch.valid.shape[::-1], 1)).T
        return ClearLines(channel, self._patch.pixels[:, row, col], graph.edge_mark("grey")[clear], clearness[clear])

    def all_lines(self) -> list[ClearLines]:
        """Those of each channel, from the one that shows most."""
        found = [self.lines_in(make_channel(name, self.sample, self.grid)) for name in candidates(self.grid)]
        return sorted(found, key=lambda lines: -lines.merit)

    def best_channel(self, *, fit_colour: bool) -> Channel:
        """The channel that shows most, or one that is fitted to the colour of its lines."""
        if len(names := candidates(self.grid)) == 1:
            return make_channel(names[0], self.sample, self.grid)
        lines = self.all_lines()[0]
        return fitted_channel(lines, self.sample) if fit_colour else lines.channel


def guess_of(channel: Channel, key: str) -> str:
    """What to tell the user of an automatic channel, which the parameter `key` overrides."""
    return f"its roads are sought in the channel {channel.name} (`{key}` changes that)"


def fitted_channel(lines: ClearLines, sample: Sample) -> Channel:
    """A channel that is brightest at the colour of the lines.

    It is Fisher's discriminant between them and the scene, less the distance from their colour. That distance keeps
    white roofs and black shadows from outshining a grey road.
    """
    if not lines.are_telling:
        return lines.channel
    pixels, total = sample.pixels.astype(np.float64), lines.clearness.sum()
    road = lines.colours @ lines.clearness / total
    scene_spread = np.atleast_2d(np.cov(pixels)) + 1e-4 * np.diag(sample.moments[1] ** 2)
    road_spread = np.atleast_2d(np.cov(lines.colours, aweights=lines.clearness, ddof=0))

    def of_unit_spread(weights: Floats) -> Floats:
        return weights / max(float(np.sqrt(weights @ scene_spread @ weights)), 1e-30)

    fisher = of_unit_spread(np.linalg.solve(scene_spread + road_spread, road - pixels.mean(axis=1)))
    recipe = of_unit_spread(lines.channel.weights[:-1] * (1 if lines.channel.bright else -1))
    towards = of_unit_spread(total * fisher + _LEAST_CLEARNESS * recipe)
    away = _OFF_COLOUR * np.linalg.inv(np.linalg.cholesky(road_spread + _COLOUR_SLACK * scene_spread))
    levels = towards @ pixels - np.linalg.norm(away @ (pixels - road[:, None]), axis=0)
    weights = np.block([[towards, -levels.mean()], [away, -away @ road[:, None]]])
    weights *= LEVELS_PER_SIGMA / max(float(levels.std()), 1.0)
    weights[0, -1] += MIDDLE
    return Channel(lines.channel.name, weights, bright=True)
