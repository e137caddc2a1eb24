"""Dark lines of a radar image that are no road: water, and the shadows of buildings and trees."""

import numpy as np

from gpu_roads.methods.base import Tile
from gpu_roads.network.chains import Chains
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Marks

# Where a line is sampled, in pixels: along it, and beyond each of its edges.
_ALONG, _BEYOND = np.arange(-1, 2), np.arange(1, 4)


def echoes(tile: Tile, graph: Graph, resolution: float, typical: float) -> Marks:
    """The echoes at each vertex in decibels: `echo` over `typical` ground, and `tilt`, towards the brighter side."""
    width = np.bincount(graph.edges.ravel(), np.repeat(graph.width, 2), len(graph.xy)) / np.maximum(graph.degree, 1)
    normal = graph.marks["normal"]
    along = graph.xy[:, None] / resolution + _ALONG[:, None] * (normal[:, None, ::-1] * (1, -1))

    def decibels(across: np.ndarray) -> np.ndarray:
        places = along[:, :, None] + (across[..., None] * normal[:, None])[:, None]
        amplitude = tile.host.pixels[0].take(tile.flat(places)).mean(axis=(1, 2))
        return np.asarray(20 * np.log10(np.maximum(amplitude / typical, 1e-3)), np.float32)

    flank = width[:, None] / (2 * resolution) + _BEYOND
    tilt = (decibels(flank) - decibels(-flank))[:, None] * normal
    return {"echo": decibels(np.zeros((len(normal), 1))), "tilt": tilt}


def are_look_alikes(graph: Graph, lines: Chains, floor_db: float, layover_db: float) -> Flags:
    """Which edges belong to lines that return no echo at all, or that lie behind what throws a strong one.

    Pavement is dark, but water and shadow are at the floor of the noise. A shadow also has the layover of
    what casts it along one whole side, while a street has its houses on both.
    """
    tilt = graph.marks["tilt"][graph.edges].mean(axis=1)
    is_lopsided = np.hypot(lines.mean(tilt[:, 0]), lines.mean(tilt[:, 1])) > layover_db
    return np.asarray((is_lopsided | (lines.mean(graph.edge_mark("echo")) < -floor_db))[lines.of_edge])
