"""The speeds in a map's attributes, however it names them."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.network.lines import Floats

_KPH_PER_MPH = 1.609344
# Ours, OpenStreetMap's and SpaceNet's columns, and the km/h in one of their units.
_COLUMNS = {
    "speed_kph": 1.0,
    "maxspeed": 1.0,
    "other_tags": 1.0,
    "inferred_speed_mph": _KPH_PER_MPH,
    "speed_mph": _KPH_PER_MPH,
}
_SPEED = r"\s*(\d+(?:\.\d*)?)\s*(mph)?"


def _number(value: Any, before: str) -> float:
    found = re.search(before + _SPEED, str(value))
    return float(found[1]) * (_KPH_PER_MPH if found[2] else 1) if found else 0.0


def speeds_of(columns: dict[str, NDArray[Any]]) -> Floats | None:
    """Each line's speed in km/h; None unless most lines have one. The others get the median."""
    for name, unit in _COLUMNS.items():
        if name not in columns:
            continue
        values = columns[name]
        if values.dtype.kind not in "iuf":  # GDAL gathers most tags of an OpenStreetMap file in one text
            values = np.array([_number(value, '"maxspeed"=>"' if name == "other_tags" else "^") for value in values])
        is_known = np.isfinite(values) & (values > 0)
        if 2 * is_known.sum() > len(values):
            return unit * np.where(is_known, values, np.median(values[is_known]))
    return None
