"""Recognising radar scenes, and turning their samples into power."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetReader

from gpu_roads.scene.probe import Probe

_RADAR_WORDS = re.compile(
    r"\b(sar|sentinel-1[a-d]?|terrasar|tandem-x|radarsat|capella|iceye|umbra|palsar|cosmo-skymed|polari[sz]ations?"
    r"|sigma0|gamma0|beta0)\b"
)
_POLARISATION = re.compile(r"(^|[^a-z])(hh|hv|vh|vv)($|[^a-z])")


def _metadata(dataset: DatasetReader) -> str:
    texts = [*(f"{key} {value}" for key, value in dataset.tags().items()), *dataset.descriptions, *dataset.units]
    return " ".join(filter(None, texts)).lower().replace("_", " ")


def is_radar(dataset: DatasetReader) -> bool:
    named = any(_POLARISATION.search((text or "").lower()) for text in dataset.descriptions)
    return dataset.dtypes[0].startswith("complex") or named or bool(_RADAR_WORDS.search(_metadata(dataset)))


def find_scale(dataset: DatasetReader, probe: Probe) -> tuple[str, str | None]:
    """Return complex, amplitude, power or db, and the reason if that is a guess."""
    if dataset.dtypes[0].startswith("complex"):
        return "complex", None
    words = set(re.findall(r"[a-z]+", _metadata(dataset)))
    for scale, names in (("db", {"db", "decibel", "decibels"}), ("power", {"power", "intensity"}),
                         ("amplitude", {"amplitude"})):  # fmt: skip
        if words & names:
            return scale, None
    values = probe.values(1)
    values = values[values != 0]
    scale = "amplitude"
    if len(values):
        low, middle, high = np.percentile(values, (2, 50, 98))
        floating = values.dtype.kind == "f"
        # Speckle is skewed to the right unless a logarithm was taken.
        if low < 0 or (floating and 5 < high < 100 and high - middle < 1.25 * (middle - low)):
            scale = "db"
        elif floating and high > 2.5 * middle and high - middle > 1.9 * (middle - low):
            scale = "power"
    return scale, f"the radar samples look like {scale} (radar_scale overrides that)"


def to_power(samples: NDArray[Any], scale: str) -> NDArray[np.float32]:
    """Total power (1, rows, columns) of polarisations (bands, rows, columns)."""
    values = np.abs(samples).astype(np.float32) if scale == "complex" else samples.astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        power = {"db": lambda: 10 ** (values / 10), "power": lambda: values}.get(scale, lambda: values * values)()
        return np.maximum(power.sum(axis=0, keepdims=True), 0).astype(np.float32)
