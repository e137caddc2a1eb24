"""Generated street maps of any size."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

BLOCK_M = 150.0


def street_map(roads: int, seed: int = 0) -> NDArray[Any]:
    """About `roads` bent streets of five vertices between jittered crossings, in UTM metres."""
    rng, side = np.random.default_rng(seed), round((roads / 2) ** 0.5) + 1
    nodes = (
        np.moveaxis(np.indices((side, side)), 0, -1) * BLOCK_M
        + rng.uniform(-20, 20, (side, side, 2))
        + (480_000, 5_280_000)
    )
    starts = np.concatenate([nodes[:-1].reshape(-1, 2), nodes[:, :-1].reshape(-1, 2)])
    ends = np.concatenate([nodes[1:].reshape(-1, 2), nodes[:, 1:].reshape(-1, 2)])
    share = np.linspace(0, 1, 5)[:, None]
    bends = rng.normal(0, 5, (len(starts), 1, 2)) * 4 * share * (1 - share)
    return np.asarray(shapely.linestrings(starts[:, None] * (1 - share) + ends[:, None] * share + bends))
