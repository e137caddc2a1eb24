"""Bringing a grey image to what Hoheisel's published numbers assume (2003, sections 4.2.1, 5.1.1 and 6.3.2)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array
from gpu_roads.methods.base import Tile
from gpu_roads.methods.channels import LEVELS_PER_SIGMA, MIDDLE, Channel
from gpu_roads.methods.survey import ClearLines

_LEVELS = np.arange(256)
# Roads stand out by at least this, or a scene with none would have its noise stretched to their level.
_LEAST_CONTRAST = LEVELS_PER_SIGMA


def with_levels(lines: ClearLines, ground_level: float, road_level: float, *, root: bool) -> Channel:
    """The lines' channel, stretched so that typical ground and the lines have these levels, in either order.

    With `root`, which is how the thesis's radar was enhanced, the stretch applies to the levels' square root.
    """
    channel = lines.channel
    sign = 1 if channel.bright else -1
    contrast = sign * (np.average(lines.levels, weights=lines.clearness) - MIDDLE) if lines.are_telling else 0.0
    ground, road, levels = MIDDLE, MIDDLE + sign * max(contrast, _LEAST_CONTRAST), _LEVELS.astype(float)
    if root:
        ground, road, levels = np.sqrt(ground), np.sqrt(road), np.sqrt(levels)
    tones = ground_level + (levels - ground) / (road - ground) * (road_level - ground_level)
    return replace(channel, tones=tones.round().clip(0, 255).astype(np.uint8), bright=road_level > ground_level)


def histogram(tiles: Sequence[Tile], images: Sequence[Array]) -> NDArray[np.int64]:
    """How many valid pixels of the tiles' images have each grey level."""
    levels = [tile.backend.download(image)[tile.host.valid > 0] for tile, image in zip(tiles, images, strict=True)]
    return np.bincount(np.concatenate(levels), minlength=len(_LEVELS))


def equalising(counts: NDArray[np.int64]) -> NDArray[np.uint8]:
    """The levels that make a histogram flat."""
    return np.asarray((255 * (np.cumsum(counts) - counts / 2) / counts.sum()).round(), np.uint8)
