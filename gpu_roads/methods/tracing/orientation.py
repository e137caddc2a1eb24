"""How the image's edges run at junctions. On a bridge they run one way, and where roads meet they run no way."""

from gpu_roads.methods.base import Tile
from gpu_roads.network.lines import Floats
from gpu_roads.ops.channels import ORIENTATION_STEPS, edge_directions

# The square that is read reaches this far from the junction, to take in the parapets of a wide bridge.
_REACH_M = 10.0


def orientation_at(tile: Tile, xy: Floats, resolution: float) -> Floats:
    """The mean direction of edges around points (n, 2) in working pixels, as `Graph`'s mark `ORIENTATION` has it."""
    step = max(1, round(_REACH_M / ORIENTATION_STEPS / resolution))
    return edge_directions(tile.backend, tile.pixels, tile.valid, tile.flat(xy), step)
