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
from gpu_roads.scene.band_names import RGB
from gpu_roads.scene.bands import colour_roles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.sample import Sample
from gpu_roads.scene.scene import Scene

# How each channel adds coolness to brightness, and whether roads are bright in it. Pavement of any
# brightness is cool: bluer than soil and plants, and darker in the infrared.
_RECIPES = {"bright": (0, True), "dark": (0, False), "paved": (1, True), "asphalt": (-1, False)}
ChannelName = Literal["auto", "bright", "dark", "paved", "asphalt", "grey", "red", "green", "blue", "nir"]
MIDDLE = 128  # the level of typical ground
_LEVELS_PER_SIGMA = 32.0
SPECKLE_RADIUS = 2


def channel_roles(scene: Scene) -> tuple[str, ...]:
    roles = colour_roles(scene.roles)
    return (*roles, "nir") if "nir" in scene.roles and "nir" not in roles else roles


def candidates(grid: Grid) -> list[ChannelName]:
    """The channels among which `auto` chooses."""
    if grid.scene.sensor == "sar":
        return ["dark"]
    return ["paved", "asphalt", "bright", "dark"] if set(RGB) <= set(grid.roles) else ["bright", "dark"]


def check_channel(grid: Grid, name: str, key: str) -> None:
    if name not in ("auto", "grey", "bright", "dark", *candidates(grid), *grid.roles):
        raise InputError(
            f"{grid.scene.name}: lacks the bands for {key} = {name}; choose from auto, {', '.join(candidates(grid))}"
        )


@dataclass(frozen=True, eq=False)
class Channel:
    name: str
    weights: NDArray[np.float64]
    bright: bool  # whether roads are brighter than their sides in it
    speckle: float | None = None

    def image(self, tile: Tile) -> Array:
        backend, pixels = tile.backend, tile.pixels
        if self.speckle is not None:
            pixels = despeckle(backend, pixels[0], tile.valid, SPECKLE_RADIUS, self.speckle)[None]
        return grey_levels(backend, pixels, tile.valid, self.weights, fill=MIDDLE)


def make_channel(name: str, sample: Sample, grid: Grid, *, dark: bool = False, stretch: bool = True) -> Channel:
    """`dark` tells the polarity of grey and of single bands. Without `stretch`, 8-bit levels stay as they are."""
    coolness, bright = _RECIPES.get(name, (0, not dark))
    as_stored = not stretch and grid.scene.dtype == "uint8" and not coolness
    if grid.scene.sensor == "sar":
        # Above the median, which may be water.
        gain = 1.0 if as_stored else MIDDLE / max(float(np.percentile(sample.pixels, 70)), 1e-30)
        return Channel(name, np.array([gain, 0.0]), name == "bright", _speckle(sample))
    roles = np.array(grid.roles)
    visible = (roles == name) if name in grid.roles else (roles != "nir") | (len(roles) == 1)
    weights = visible / visible.sum()
    if as_stored:
        return Channel(name, np.append(weights, 0.0), bright)
    blueness = (roles == "blue") - 0.3 * (roles == "green") - 0.7 * (roles == "red")
    cool = blueness + 1.5 * (weights - (roles == "nir")) if "nir" in roles else 5 * blueness
    mean, deviation = sample.moments
    deviation = np.maximum(deviation, 0.2 * np.abs(mean))  # or an even scene's noise would fill the range
    weights = (weights + coolness * cool) / deviation
    weights *= _LEVELS_PER_SIGMA / max(float(np.einsum("b,bn->n", weights, sample.pixels).std()), 1.0)
    return Channel(name, np.append(weights, MIDDLE - weights @ mean), bright)


def _speckle(sample: Sample) -> float:
    """Variance over squared mean in a typical small block: most hold nothing but speckle."""
    ratios = [np.zeros(0)]
    for patch in sample.patches:
        blocks = whole_blocks(patch.pixels[0], 6)[whole_blocks(patch.valid, 6).all(axis=-1)].astype(np.float64)
        ratios.append(blocks.var(axis=-1, ddof=1) / np.maximum(blocks.mean(axis=-1) ** 2, 1e-60))
    found = np.concatenate(ratios)
    return float(np.median(found)) if len(found) else 0.0


def whole_blocks(image: NDArray[Any], side: int) -> NDArray[Any]:
    """(rows, columns, side * side), without the blocks that the image's edge cuts."""
    rows, cols = image.shape[0] // side, image.shape[1] // side
    return (
        image[: rows * side, : cols * side]
        .reshape(rows, side, cols, side)
        .swapaxes(1, 2)
        .reshape(rows, cols, side * side)
    )
