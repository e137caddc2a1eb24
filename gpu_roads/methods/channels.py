"""The 8-bit grey images in which line and footprint methods look for roads."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpu_roads.backend import Array
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Tile
from gpu_roads.ops.channels import grey_levels
from gpu_roads.ops.radar import despeckle
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.bands.roles import colour_roles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample
from gpu_roads.scene.scene import Scene

# How each channel adds coolness to brightness, and whether roads are bright in it. Pavement of any
# brightness is cool: bluer than soil and plants, and darker in the infrared.
_RECIPES = {"bright": (0, True), "dark": (0, False), "paved": (1, True), "cool": (4, True), "asphalt": (-1, False)}
ChannelName = Literal["auto", "bright", "dark", "paved", "cool", "asphalt", "grey", "red", "green", "blue", "nir"]
MIDDLE = 128  # the level of typical ground
LEVELS_PER_SIGMA = 32.0
SPECKLE_RADIUS = 2
# Radar is scaled so that this percentile is the middle level. It lies above the median, which may be water.
_RADAR_PERCENTILE, _SPECKLE_BLOCK = 70, 6
# Coolness, chosen on the training scenes: blue against these shares of green and red, and the gain of the infrared
# beside it, or of blueness alone.
_GREEN_SHARE, _RED_SHARE, _INFRARED_GAIN, _BLUENESS_GAIN = 0.3, 0.7, 1.5, 5.0
# A band's deviation is taken as at least this share of its mean, or an even scene's noise would fill the range.
_LEAST_VARIATION = 0.2


def channel_roles(scene: Scene) -> tuple[str, ...]:
    roles = colour_roles(scene.roles)
    return (*roles, "nir") if "nir" in scene.roles and "nir" not in roles else roles


def candidates(grid: Grid) -> list[ChannelName]:
    """The channels among which `auto` chooses."""
    if grid.scene.sensor == "sar":
        return ["dark"]
    return ["paved", "cool", "asphalt", "bright", "dark"] if set(RGB) <= set(grid.roles) else ["bright", "dark"]


def check_channel(grid: Grid, name: str, key: str) -> None:
    if name not in ("auto", "grey", "bright", "dark", *candidates(grid), *grid.roles):
        raise InputError(
            f"{grid.scene.name}: lacks the bands for {key} = {name}; choose from auto, {', '.join(candidates(grid))}"
        )


@dataclass(frozen=True, eq=False)
class Channel:
    name: str
    weights: NDArray[np.float64]  # as `grey_levels` takes them
    bright: bool  # whether roads are brighter than their sides in it
    speckle: float | None = None
    tones: NDArray[np.uint8] | None = None  # the level that takes the place of each

    def image(self, tile: Tile) -> Array:
        backend, pixels = tile.backend, tile.pixels
        if self.speckle is not None:
            pixels = despeckle(backend, pixels[0], tile.valid, SPECKLE_RADIUS, self.speckle)[None]
        grey = grey_levels(backend, pixels, tile.valid, self.weights, fill=MIDDLE)
        return grey if self.tones is None else backend.table(self.tones).take(grey)


def make_channel(name: str, sample: Sample, grid: Grid, *, dark: bool = False, stretch: bool = True) -> Channel:
    """Scale the channel `name` to the sample.

    `dark` tells the polarity of grey and of single bands. Without `stretch`, 8-bit levels stay as they are.
    """
    coolness, bright = _RECIPES.get(name, (0, not dark))
    as_stored = not stretch and grid.scene.dtype == "uint8" and not coolness
    if grid.scene.sensor == "sar":
        gain = 1.0 if as_stored else MIDDLE / typical_amplitude(sample)
        return Channel(name, np.array([gain, 0.0]), name == "bright", _speckle(sample))
    roles = np.array(grid.roles)
    visible = (roles == name) if name in grid.roles else (roles != "nir") | (len(roles) == 1)
    weights = visible / visible.sum()
    if as_stored:
        return Channel(name, np.append(weights, 0.0), bright)
    blueness = (roles == "blue") - _GREEN_SHARE * (roles == "green") - _RED_SHARE * (roles == "red")
    cool = blueness + _INFRARED_GAIN * (weights - (roles == "nir")) if "nir" in roles else _BLUENESS_GAIN * blueness
    mean, deviation = sample.moments
    deviation = np.maximum(deviation, _LEAST_VARIATION * np.abs(mean))
    weights = (weights + coolness * cool) / deviation
    weights *= LEVELS_PER_SIGMA / max(float(np.einsum("b,bn->n", weights, sample.pixels).std()), 1.0)
    return Channel(name, np.append(weights, MIDDLE - weights @ mean), bright)


def typical_amplitude(sample: Sample) -> float:
    """That of a radar scene's clear ground."""
    return max(float(np.percentile(sample.pixels, _RADAR_PERCENTILE)), 1e-30)


def _speckle(sample: Sample) -> float:
    """Variance over squared mean in a typical small block: most hold nothing but speckle."""
    ratios = [np.zeros(0)]
    for patch in sample.patches:
        is_valid = whole_blocks(patch.valid, _SPECKLE_BLOCK).all(axis=-1)
        blocks = whole_blocks(patch.pixels[0], _SPECKLE_BLOCK)[is_valid].astype(np.float64)
        ratios.append(blocks.var(axis=-1, ddof=1) / np.maximum(blocks.mean(axis=-1) ** 2, 1e-60))
    found = np.concatenate(ratios)
    return float(np.median(found)) if len(found) else 0.0


def whole_blocks(image: NDArray[Any], side: int) -> NDArray[Any]:
    """The image as blocks (rows, columns, side * side), without those that the image's edge cuts."""
    rows, cols = image.shape[0] // side, image.shape[1] // side
    return (
        image[: rows * side, : cols * side]
        .reshape(rows, side, cols, side)
        .swapaxes(1, 2)
        .reshape(rows, cols, side * side)
    )
