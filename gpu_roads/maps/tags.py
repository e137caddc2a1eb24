"""What a map's columns say of its roads, however it names and types them."""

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
    "inferred_speed_mph": _KPH_PER_MPH,
    "speed_mph": _KPH_PER_MPH,
}
_NUMBER = re.compile(r"\s*(-?\d+(?:\.\d*)?)\s*(mph)?")


def _numbers(values: NDArray[Any]) -> Floats:
    """NaN where there is none. A text counts by the number that it starts with, and `mph` is turned into km/h."""
    if values.dtype.kind in "iuf":
        return values
    found = (_NUMBER.match(str(value)) for value in values)
    return np.array([float(one[1]) * (_KPH_PER_MPH if one[2] else 1) if one else np.nan for one in found])


def numbers_in(columns: dict[str, NDArray[Any]], name: str, count: int, usual: float) -> Floats:
    """A column as `count` numbers, with `usual` where the map has none."""
    return np.nan_to_num(_numbers(columns[name]), nan=usual) if name in columns else np.full(count, usual)


def speeds_of(columns: dict[str, NDArray[Any]]) -> Floats | None:
    """Each line's speed in km/h; None unless most lines have one. The others get the median."""
    for name, unit in _COLUMNS.items():
        if name not in columns:
            continue
        values = _numbers(columns[name])
        is_known = np.isfinite(values) & (values > 0)
        if 2 * is_known.sum() > len(values):
            return unit * np.where(is_known, values, np.median(values[is_known]))
    return None
