"""Recognising radar scenes, and turning their samples into power."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader

from gpu_roads.scene.bands.probe import Probe

_RADAR_WORDS = re.compile(
    r"\b(sentinel-1[a-d]?|terrasar|tandem-x|radarsat|capella|iceye|umbra|palsar|cosmo-skymed|polari[sz]ations?"
    r"|sigma0|gamma0|beta0|(?<!kong )(?<!kong, )(?<!maca[ou] )(?<!maca[ou], )(?<!hk )sar)\b"
)
_POLARISATION = re.compile(r"(^|[^a-z])(hh|hv|vh|vv)($|[^a-z])")
# The names of Sentinel-1's, Capella's, ICEYE's and Umbra's files, and any that ends in a polarisation.
_RADAR_NAME = re.compile(
    r"(?<![a-z0-9])(s1[a-d](?=[-_](iw|ew|sm|s[1-6]|wv|rtc|grd|\d{8}))|rtc[-_]s1|sentinel[-_]?1|capella|iceye|umbra)(?![a-z])"
    r"|(?<=[-_.])(hh|hv|vh|vv)(?=([-_](db|pow\w*|amp\w*|rtc|cog|tc))*\.\w+$)"
)
_NO_ECHO = re.compile(
    r"angle|incidence|(^|[^a-z])(inc|lia|dem|dsm)($|[^a-z])|mask|elevation|height|layover|shadow|area|noise"
)
# Speckle makes next pixels differ by a good part of what far ones do. In angles, heights and masks they hardly differ.
_SMOOTH = 0.15
# Speckle's bright tail over its dark one: under the first in decibels, and over the second in power.
_DB_SKEW, _POWER_SKEW = 1.25, 1.9
_BLOCK, _POWER_LEAN = 8, 0.35  # for each unit of spread, power leans by 0.6 to 1.2, and amplitude by up to 0.2
_DB_HIGHS, _POWER_HIGH_OVER_MEDIAN = (5, 100), 2.5


def _metadata(dataset: DatasetReader, bands: Sequence[int]) -> str:
    texts = [f"{key} {value}" for key, value in dataset.tags().items()]
    texts += [column[band - 1] for column in (dataset.descriptions, dataset.units) for band in bands]
    return " ".join(filter(None, texts)).lower().replace("_", " ")


def _polarisations(dataset: DatasetReader) -> list[int]:
    # GDAL's drivers for radar products put it in a tag.
    texts = [
        (text or dataset.tags(n).get("POLARIZATION", "")).lower() for n, text in enumerate(dataset.descriptions, 1)
    ]
    return [n for n, text in enumerate(texts, 1) if _POLARISATION.search(text) and not _NO_ECHO.search(text)]


def is_radar(dataset: DatasetReader, name: str) -> tuple[bool, str | None]:
    """Whether the scene is a radar's, and the reason if that is a guess."""
    if dataset.dtypes[0].startswith("complex") or _polarisations(dataset):
        return True, None
    word, source = _RADAR_WORDS.search(_metadata(dataset, dataset.indexes)), "a tag"
    if word is None:
        word, source = _RADAR_NAME.search(os.path.basename(name).lower()), "its name"
    if word is None:
        return False, None
    # A word may be a place's or a firm's name.
    if dataset.count >= 3 and (dataset.colorinterp[0].name == "red" or word[0] == "sar"):
        return False, f"it is taken as a photograph, although {source} says '{word[0]}' (--sensor overrides that)"
    return True, f"it is taken as radar, for {source} says '{word[0]}' (--sensor overrides that)"


def echo_bands(dataset: DatasetReader, probe: Probe) -> tuple[tuple[int, ...], str | None]:
    """The bands that hold backscatter, and which others were left out."""
    bands = [n for n in dataset.indexes if dataset.colorinterp[n - 1].name != "alpha"]
    echoes = _polarisations(dataset)
    if not echoes:
        echoes = [n for n in bands if not _NO_ECHO.search((dataset.descriptions[n - 1] or "").lower())][:4] or bands[:1]
        if len(echoes) > 1:
            echoes = [n for n in echoes if n > 8 or probe.roughness(n) > _SMOOTH] or echoes
    others = [f"{n} ({dataset.descriptions[n - 1] or 'smooth'})" for n in bands if n not in echoes]
    told = f"left out, as no backscatter: band {', '.join(others)} (--bands overrides that)"
    return tuple(echoes), told if others else None


def _has_speckle_of_power(windows: list[NDArray[Any]], band: int) -> bool:
    """Speckle is symmetric in the cube root of power (Wilson and Hilferty 1931), for any number of looks.

    So on even ground the square root of the samples leans to the right if they are power, and hardly if amplitude.
    """
    blocks = []
    for window in windows:
        rows, cols = (side // _BLOCK for side in window.shape[1:])
        whole = window[band, : rows * _BLOCK, : cols * _BLOCK].reshape(rows, _BLOCK, cols, _BLOCK)
        blocks.append(whole.swapaxes(1, 2).reshape(-1, _BLOCK**2).astype(np.float64))
    values = np.concatenate(blocks)
    values = values[(np.isfinite(values) & (values > 0)).all(axis=1)]
    if len(values) < _BLOCK:
        return False
    roots = np.sqrt(values)
    roots /= roots.mean(axis=1, keepdims=True)
    # Half of a block says whether it is even, and the other half is measured, so that the choice skews nothing.
    spread = roots[:, ::2].std(axis=1)
    low, middle, high = np.percentile(roots[spread <= np.median(spread), 1::2], (5, 50, 95))
    return bool(high - middle > (middle - low) * (1 + _POWER_LEAN * np.median(spread)))


def find_scale(dataset: DatasetReader, probe: Probe, bands: Sequence[int]) -> tuple[str, str | None]:
    """Return complex, amplitude, power or db, and the reason if that is a guess."""
    if dataset.dtypes[0].startswith("complex"):
        return "complex", None
    words = set(re.findall(r"[a-z]+", _metadata(dataset, bands)))
    for scale, names in (("db", {"db", "decibel", "decibels"}), ("power", {"power", "intensity"}),
                         ("amplitude", {"amplitude"})):  # fmt: skip
        if words & names:
            return scale, None
    values, gain, offset = probe.values(min(bands[0], 8)), dataset.scales[bands[0] - 1], dataset.offsets[bands[0] - 1]
    values = values[(values != 0) & (values != -9999)]
    values = values if (gain, offset) == (1, 0) else values * gain + offset
    scale = "amplitude"
    if len(values):
        low, middle, high = np.percentile(values, (2, 50, 98))
        floating = values.dtype.kind == "f"
        # Speckle is skewed to the right unless a logarithm was taken.
        if low < 0 or (floating and _DB_HIGHS[0] < high < _DB_HIGHS[1] and high - middle < _DB_SKEW * (middle - low)):
            scale = "db"
        elif floating:
            has_bright_tail = high > _POWER_HIGH_OVER_MEDIAN * middle and high - middle > _POWER_SKEW * (middle - low)
            scale = "power" if has_bright_tail or _has_speckle_of_power(probe.windows, min(bands[0], 8) - 1) else scale
    return scale, f"the radar samples look like {scale} (radar_scale overrides that)"


def to_power(samples: NDArray[Any], scale: str) -> NDArray[np.float32]:
    """Total power (1, rows, columns) of polarisations (bands, rows, columns)."""
    values = np.abs(samples).astype(np.float32) if scale == "complex" else samples.astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        power = {"db": lambda: 10 ** (values / 10), "power": lambda: values}.get(scale, lambda: values * values)()
        return np.maximum(power.sum(axis=0, keepdims=True), 0).astype(np.float32)
