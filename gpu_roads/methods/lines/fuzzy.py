"""Fuzzy ratings from 0 to 1 (Hoheisel 2003, figure 12, with the trapezoid the right way up)."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from gpu_roads.network.lines import Floats


def _ascending(values: tuple[float, ...]) -> tuple[float, ...]:
    if list(values) != sorted(values) or values[0] < 0 or values[-1] > 1000:
        raise ValueError("give the numbers in ascending order, from 0 to 1000")
    return values


Ramp = Annotated[tuple[float, ...], Field(min_length=2, max_length=2), AfterValidator(_ascending)]
Trapezoid = Annotated[tuple[float, ...], Field(min_length=4, max_length=4), AfterValidator(_ascending)]


Composition = Literal["root_product", "product", "minimum", "geometric_mean", "mean"]


def composed(ratings: Floats, how: Composition) -> Floats:
    """One rating from several (k, n). In all but the mean, any one of them can veto."""
    if how in ("minimum", "mean"):
        return np.asarray(ratings.min(axis=0) if how == "minimum" else ratings.mean(axis=0))
    power = {"product": 1, "root_product": 1 / 2, "geometric_mean": 1 / len(ratings)}[how]
    return np.asarray(ratings.prod(axis=0) ** power)


def rising(value: Floats, limits: Any) -> Floats:
    return np.asarray(np.clip((value - limits[0]) / np.maximum(limits[1] - limits[0], 1e-9), 0, 1))


def falling(value: Floats, limits: Any) -> Floats:
    return 1 - rising(value, limits)


def trapezoid(value: Floats, limits: Any) -> Floats:
    return np.minimum(rising(value, limits[:2]), falling(value, limits[2:]))
