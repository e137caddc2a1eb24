"""The widths that `bench.conditions` takes as true, against roads of known width."""

import numpy as np
import pytest

from bench.conditions import surface_widths


@pytest.mark.parametrize("width", [3, 4, 5, 8, 10, 16])
@pytest.mark.parametrize("degrees", [0, 10, 25, 60])
def test_a_drawn_surface_measures_its_own_width(width, degrees):
    y, x = np.mgrid[-30:30, -30:30]
    across = np.abs(x * np.cos(np.radians(degrees)) + y * np.sin(np.radians(degrees)) + 0.25)
    middle = (across < 1) & (np.hypot(x, y) < 15)
    assert np.median(surface_widths(across < width / 2)[middle]) == pytest.approx(width, abs=0.35)
