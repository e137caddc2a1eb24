"""How the image's edges run at junctions. On a bridge they run one way, and where roads meet they run no way."""

import numpy as np

from gpu_roads.methods.base import Tile
from gpu_roads.network.lines import Floats
from gpu_roads.support.timing import timed

# The square that is read reaches this far from the junction, to take in the parapets of a wide bridge.
_REACH_M, _STEPS = 10.0, 10


@timed("tiles:grain")
def grain_at(tile: Tile, xy: Floats, resolution: float) -> Floats:
    """The mean direction of edges around points (n, 2) in working pixels, as `Graph`'s mark `GRAIN` has it.

    Its length is the coherence of the structure tensor: 1 where all edges are parallel.
    """
    steps = np.arange(-_STEPS, _STEPS + 1) * max(1, round(_REACH_M / _STEPS / resolution))
    square = tile.flat(xy[:, None, None] + np.stack(np.meshgrid(steps, steps), axis=-1))
    grey = sum(band.take(square).astype(np.float32) for band in tile.host.pixels)
    down, across = np.gradient(grey, axis=(1, 2))
    gradient = across + 1j * down
    # Squaring doubles the angle, and the sign then turns a gradient into the edge beside it.
    return np.asarray(-(gradient**2).sum(axis=(1, 2)) / ((np.abs(gradient) ** 2).sum(axis=(1, 2)) + 1e-12))
