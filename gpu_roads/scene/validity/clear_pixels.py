"""Telling clear ground from cloud, snow, glint and open sea, which must not set a scene's statistics.

Such cover is either far brighter than the ground, or smooth and outside the ground's usual brightness.
Where the sea has most of the scene, the land is far brighter than it too, but has more detail.
All are tested in small blocks and against the scene itself, so the units of the samples do not matter.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.scene.grid import Patch
from gpu_roads.scene.pixels.collars import all_in_square

# The sides that a block can have. A small image takes smaller ones so as to have enough, but none under so many
# metres, which would describe single things and no longer a kind of ground.
_SIDES, _ENOUGH_BLOCKS, _NARROWEST_M = (16, 8, 4), 256, 8.0
# A bright road on even ground looks like cover. So there is none unless some of it is wider than a road.
_WIDEST_ROAD_M = 25.0
# A block is smooth if it has under this share of the roughness of the roughest blocks (this percentile).
_SMOOTH_SHARE, _ROUGHEST = 0.12, 97
# The smaller blocks on a cloud's edge make all ground look smooth. So this many rows of them count as rough anyhow.
_ROUGH_ROWS = 3.5
# The percentiles of brightness, among the pixels of rough blocks, between which smooth ground is usual.
_USUAL = (10, 90)
# A block glares if its mean lies this many times further above the ground's median than the dark ground lies below.
# On the labelled scenes, that takes only the largest white roofs.
_GLARE_SPREADS, _DARK = 5.0, 5
# Cover is three blocks wide, which a road is not, unless it glares by this many or is a scrap of a cloud.
_BLINDING_SPREADS = 15.0
_LEAST_INSIDE = 0.1  # the share of a bright area's blocks whose neighbours all belong to it
# Cover with a smaller share of the blocks hardly moves the statistics.
_LEAST_COVER = 0.05
# Fewer blocks than this are not tested.
_LEAST_BLOCKS = 32
# With less ground than both so many blocks and this share of them, the cover is all that there is to go by.
_LEAST_GROUND, _LEAST_GROUND_SHARE = 16, 0.08
# Pure noise changes as much over four pixels as over one. Land changes at least, and noisy water at most, so much more.
_SHAPED, _NOISY = 1.15, 1.35
# Most land changes at least this many times as much as calm water, both over one pixel and over four.
# A billowing cloud does so only over four, and a glint's ripples only over one.
_CALM = 3.0
# From block to block, rippled water changes by less than this share of what it does over four pixels; nine in ten
# scenes of land change more. Over four pixels, a cloud changes more than so many times as much as over one.
_EVEN, _SOFT = 0.3, 3.0


class _Blocks(NamedTuple):
    """Descriptions (n,) of wholly valid blocks."""

    level: NDArray[Any]  # mean brightness
    around: NDArray[Any]  # the least level of the block and its neighbours
    fine: NDArray[Any]  # mean size of the second difference, which a cloud's soft edge lacks
    coarse: NDArray[Any]  # the same over four pixels, which reaches into the neighbours
    roughness: NDArray[Any]  # of the block's own pixels, so that a cloud's edge beside it does not count
    pixels: NDArray[Any]  # (n, 16) the brightness of a few pixels


def _block_side(pixels: int, pixel_m: float) -> int:
    allowed = [side for side in _SIDES if side * pixel_m >= _NARROWEST_M] or _SIDES[:1]
    return next((side for side in allowed if pixels >= _ENOUGH_BLOCKS * side**2), allowed[-1])


def _blocks_of(patch: Patch, side: int) -> tuple[NDArray[np.bool_], _Blocks]:
    """Which blocks (rows, columns) of a patch are wholly valid, and their descriptions."""
    rows, cols = (length // side for length in patch.valid.shape)
    step = side // 4  # four rows of each block are looked at
    valid = patch.valid[: rows * side, : cols * side]
    whole = np.asarray(valid.reshape(rows, side, cols, side).min(axis=1).all(axis=2))  # whole rows first is faster
    image = sum((band[: rows * side : step, : cols * side] * valid[::step] for band in patch.pixels), np.float32(0))
    assert isinstance(image, np.ndarray)

    def in_blocks(values: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(values.reshape(rows, 4, cols, side).swapaxes(1, 2)[whole])

    above, below = (image.take(np.arange(len(image)) + way * 4 // step, axis=0, mode="clip") for way in (-1, 1))
    coarse = in_blocks(np.abs(above - 2 * image + below)).mean(axis=(1, 2))
    brightness = in_blocks(image)
    fine, down = (np.abs(np.diff(brightness, 2, axis)).mean(axis=(1, 2)) for axis in (2, 1))
    pixels = brightness[:, :, ::step].reshape(len(brightness), 16)
    levels = np.full((rows + 2, cols + 2), np.inf, np.float32)
    levels[1:-1, 1:-1][whole] = level = brightness.mean(axis=(1, 2))
    around = np.min([levels[top : top + rows, left : left + cols] for top, left in np.ndindex(3, 3)], axis=0)
    return whole, _Blocks(level, around[whole], fine, coarse, fine + down / 4, pixels)


def _is_coast(blocks: _Blocks, bright: NDArray[np.bool_], dark: NDArray[np.bool_]) -> bool:
    """Whether the `bright` blocks are land, and the `dark` ones water that is calm or shows only ripples or noise."""

    def is_shaped(part: NDArray[np.bool_], factor: float) -> bool:
        return bool(np.median(blocks.coarse[part]) > factor * np.median(blocks.fine[part]))

    def exceeds(values: NDArray[Any], factor: float) -> bool:
        return bool(np.median(values[bright]) > factor * np.median(values[dark]))

    is_calm = exceeds(blocks.fine, _CALM) and exceeds(blocks.coarse, _CALM)
    is_even = np.median((blocks.level - blocks.around)[dark]) < _EVEN * np.median(blocks.coarse[dark])
    is_water = is_calm or (is_even and not is_shaped(bright, _SOFT)) or not is_shaped(dark, _NOISY)
    return is_water and is_shaped(bright, _SHAPED) and exceeds(blocks.fine, 1)


def _is_cover(blocks: _Blocks, side: int, land: NDArray[np.bool_] | None = None) -> NDArray[np.bool_]:
    """Which blocks look like cover, and which of them are blinding: (2, blocks). The ground is sought in `land`."""
    level, pixels, roughness = blocks.level, blocks.pixels, blocks.roughness
    glares = np.zeros(len(level), bool)
    sought = ~glares if land is None else land
    # Noise grows with brightness, and the ripples of a glint must not make the ground look smooth beside them.
    texture = roughness / np.sqrt(np.abs(level) + np.abs(level).mean() / 4 + 1e-30)
    least_rough = min(_ROUGH_ROWS / np.sqrt(sought.sum()), 0.5) if side < _SIDES[0] else 0.0
    for _ in range(3):  # each round's ground is purer than the last one's
        rough, roughest = np.percentile(texture[sought & ~glares], (100 * (1 - least_rough), _ROUGHEST))
        is_rough = sought & (texture >= min(rough, _SMOOTH_SHARE * roughest))
        dark, low, middle, high = np.percentile(pixels[is_rough & ~glares], (_DARK, _USUAL[0], 50, _USUAL[1]))
        # On even ground the dark half has no spread, and the roughness stands in for it.
        spread = max(middle - dark, np.median(roughness[is_rough & ~glares]))
        glare = middle + _GLARE_SPREADS * spread
        if np.array_equal(glares, level > glare):
            break
        glares = level > glare
    blinding, is_inside = middle + _BLINDING_SPREADS * spread, blocks.around > glare
    # Bright roads on even ground glare too, but have no inside.
    if glares.mean() >= _LEAST_COVER and is_inside.sum() >= _LEAST_INSIDE * glares.sum():
        if land is None and _is_coast(blocks, is_inside, ~glares):
            return _is_cover(blocks, side, land=glares)
        # A scrap fills over half of its block with the cloud's brightness.
        blinding = min(blinding, (middle + np.median(level[is_inside])) / 2)
    margin = 0.05 * (high - low)
    is_unusual = (level < low - margin) | (level > high + margin)
    return np.stack([glares | (~is_rough & is_unusual), glares & (level > blinding)])


def _grown(blocks: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return ~all_in_square(~np.pad(blocks, 1), 3)


def _is_wider_than_a_road(blocks: NDArray[np.bool_], block_m: float) -> bool:
    """Whether some of the blocks together are. What meets the border is taken to go on beyond it."""
    # A road can make a block glare that it only touches, unless the block is far wider.
    across = math.ceil(_WIDEST_ROAD_M / block_m) + 2 if block_m < 3 * _WIDEST_ROAD_M else 1
    return bool(blocks.any() and all_in_square(np.pad(blocks, across, "edge"), across).any())


def clear_pixels(patches: Sequence[Patch], pixel_m: float) -> list[NDArray[np.bool_]]:
    """Return a mask (rows, columns) for each patch: its valid pixels, less any wide cover and its fringe."""
    if not patches:
        return []
    valid = [patch.valid > 0 for patch in patches]
    side = _block_side(sum(map(np.count_nonzero, valid)), pixel_m)
    wholes, blocks = zip(*(_blocks_of(patch, side) for patch in patches), strict=True)
    counts = [len(part.level) for part in blocks]
    if sum(counts) < _LEAST_BLOCKS:
        return valid
    is_cover = _is_cover(_Blocks(*map(np.concatenate, zip(*blocks, strict=True))), side)
    if is_cover[0].mean() < _LEAST_COVER:
        return valid
    masks, is_wider = [], False
    for known, whole, covered in zip(valid, wholes, np.split(is_cover, np.cumsum(counts)[:-1], axis=1), strict=True):
        looks_so, is_blinding = np.zeros((2, *whole.shape), bool)
        looks_so[whole], is_blinding[whole] = covered
        is_wider = is_wider or _is_wider_than_a_road(looks_so, side * pixel_m)
        is_wide = all_in_square(np.pad(looks_so, 1), 3)
        # The fringe goes too, and so do the blocks that are not whole, which were never tested.
        cover = np.pad(_grown(_grown(is_wide) | is_blinding) | ~whole, (0, 1), constant_values=True)
        masks.append(known & ~cover.repeat(side, 0).repeat(side, 1)[: known.shape[0], : known.shape[1]])
    least = min(_LEAST_GROUND, _LEAST_GROUND_SHARE * sum(counts)) * side**2
    return masks if is_wider and sum(map(np.count_nonzero, masks)) >= least else valid
