"""Telling ordinary ground from cloud, snow, glint and open sea, which must not set a scene's statistics.

Such cover is either far brighter than the ground, or smooth and outside the ground's usual brightness.
Both are judged in small blocks and against the scene itself, so the units of the samples do not matter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_roads.scene.fill import all_in_square
from gpu_roads.scene.grid import Patch

_BLOCK = 16
# A block is smooth if it has under this share of the roughness of the roughest blocks (this percentile).
_SMOOTH_SHARE, _ROUGHEST = 0.12, 97
# The percentiles of brightness, among the pixels of rough blocks, between which smooth ground is usual.
_USUAL = (10, 90)
# A block glares if its mean lies this many times further above the ground's median than the dark ground lies below.
# On the labelled scenes, that takes only the largest white roofs.
_GLARE_SPREADS, _DARK = 5.0, 5
# Cover is three blocks wide, which a road is not, unless it glares by this many or is a scrap of a cloud.
_BLINDING_SPREADS = 15.0
_CLOUD_CORE = 90  # the percentile of the glaring blocks that shows a cloud's full brightness
# Cover with a smaller share of the blocks hardly moves the statistics.
_LEAST_COVER = 0.05
# With fewer blocks of ground than this, the cover is all that there is to go by.
_LEAST_BLOCKS = 16


class _Blocks(NamedTuple):
    """The blocks of a patch: `whole` (rows, columns) marks the wholly valid ones, which the others describe."""

    whole: NDArray[np.bool_]
    level: NDArray[Any]  # (n,) mean brightness
    roughness: NDArray[Any]  # (n,) mean size of the second difference, which a cloud's soft edge lacks
    pixels: NDArray[Any]  # (n, 16) the brightness of a few pixels


def _blocks_of(patch: Patch) -> _Blocks:
    rows, cols = (side // _BLOCK for side in patch.valid.shape)

    def in_blocks(image: NDArray[Any], step: int) -> NDArray[Any]:
        """Every `step`th row, as (rows, columns, rows in a block, columns in a block)."""
        part = image[: rows * _BLOCK : step, : cols * _BLOCK]
        return part.reshape(rows, _BLOCK // step, cols, _BLOCK).swapaxes(1, 2)

    whole = np.asarray(in_blocks(patch.valid, 1).all(axis=(2, 3)))
    brightness = sum(in_blocks(band, 4)[whole].astype(np.float32) for band in patch.pixels)
    assert isinstance(brightness, np.ndarray)
    across, down = (np.abs(np.diff(brightness, 2, axis)).mean(axis=(1, 2)) for axis in (2, 1))
    roughness = across + down / 4  # the rows lie four pixels apart
    return _Blocks(whole, brightness.mean(axis=(1, 2)), roughness, brightness[:, :, ::4].reshape(len(brightness), 16))


def _is_cover(level: NDArray[Any], roughness: NDArray[Any], pixels: NDArray[Any]) -> NDArray[np.bool_]:
    """Which blocks look like cover, and which of them are blinding: (2, blocks)."""
    glares = np.zeros(len(level), bool)
    # Grain grows with brightness, and the ripples of a glint must not make the ground look smooth beside them.
    texture = roughness / np.sqrt(np.abs(level) + np.abs(level).mean() / 4 + 1e-30)
    for _ in range(3):  # each round's ground is purer than the last one's
        is_rough = texture >= _SMOOTH_SHARE * np.percentile(texture[~glares], _ROUGHEST)
        dark, low, middle, high = np.percentile(pixels[is_rough & ~glares], (_DARK, _USUAL[0], 50, _USUAL[1]))
        # On even ground the dark half has no spread, and the roughness stands in for it.
        spread = max(middle - dark, np.median(roughness[is_rough & ~glares]))
        glares = level > middle + _GLARE_SPREADS * spread
    margin = 0.05 * (high - low)
    is_unusual = (level < low - margin) | (level > high + margin)
    blinding = middle + _BLINDING_SPREADS * spread
    if glares.mean() >= _LEAST_COVER:  # a scrap fills over half of its block with the cloud's brightness
        blinding = min(blinding, (middle + np.percentile(level[glares], _CLOUD_CORE)) / 2)
    return np.stack([glares | (~is_rough & is_unusual), glares & (level > blinding)])


def _grown(blocks: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return ~all_in_square(~np.pad(blocks, 1), 3)


def ordinary_ground(patches: Sequence[Patch]) -> list[NDArray[np.bool_]]:
    """Return a mask (rows, columns) for each patch: its valid pixels, less any wide cover and its fringe."""
    valid = [patch.valid > 0 for patch in patches]
    blocks = [_blocks_of(patch) for patch in patches]
    counts = [len(part.level) for part in blocks]
    if sum(counts) < 2 * _LEAST_BLOCKS:
        return valid
    is_cover = _is_cover(
        np.concatenate([part.level for part in blocks]),
        np.concatenate([part.roughness for part in blocks]),
        np.concatenate([part.pixels for part in blocks]),
    )
    if is_cover[0].mean() < _LEAST_COVER:
        return valid
    masks = []
    for known, part, covered in zip(valid, blocks, np.split(is_cover, np.cumsum(counts)[:-1], axis=1), strict=True):
        looks_so, is_blinding = np.zeros((2, *part.whole.shape), bool)
        looks_so[part.whole], is_blinding[part.whole] = covered
        is_wide = all_in_square(np.pad(looks_so, 1), 3)
        # The fringe goes too, and so do the blocks that are not whole, which nothing has judged.
        cover = np.pad(_grown(_grown(is_wide) | is_blinding) | ~part.whole, (0, 1), constant_values=True)
        masks.append(known & ~cover.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[: known.shape[0], : known.shape[1]])
    return masks if sum(map(np.count_nonzero, masks)) >= _LEAST_BLOCKS * _BLOCK**2 else valid
