"""Old roads of which a scene shows nothing, though nothing hides the ground."""

from typing import Any

import numpy as np
import shapely

from gpu_roads.network.geometry import as_complex
from gpu_roads.network.lines import Flags, Floats
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.bands.roles import colour_roles
from gpu_roads.scene.grid import Box, Grid
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.sample import draw_sample
from gpu_roads.scene.scene import Scene

COARSEST_M = 2.5  # in larger pixels a street may well not show
_STEP_M, _AROUND, _MOST_PLACES = 8.0, 6, 40
# As shares of the scene's usual brightness: shadow and dark crowns lie under the first, and cloud over the second.
_DARK, _BRIGHT = 0.6, 1.7
# Crowns are at least so green, and their brightness varies by this share within a few metres. A field's does not.
_GREEN, _ROUGH = 0.02, 0.12
_LEAST_OPEN = 0.6
# Even a road that the detector misses has edges that run along it. Fainter gradients than the second are noise.
_MOST_ALONG, _FAINT = 0.08, 0.03


def _is_open(pixels: Floats, usual: Floats, has_colour: bool) -> bool:
    """`pixels` is (bands, n), and `usual` each band's median."""
    shares = pixels / usual[:, None]
    brightness = shares.mean(axis=0)
    is_rough = brightness.std() > _ROUGH * brightness.mean()
    is_green = not has_colour or 2 * pixels[1].sum() > (1 + 2 * _GREEN) * (pixels[0] + pixels[2]).sum()
    is_cloud = brightness.mean() > _BRIGHT and not is_rough
    return not (np.median(brightness) < _DARK or is_cloud or (is_rough and is_green and brightness.mean() < 1.15))


def _edges_along(shares: Floats, heading: complex) -> float:
    """From -1 to 1: how much more the edges of a patch (bands, rows, columns) run along a heading than across it."""
    gradient = shares[:, 1:-1, 2:] - shares[:, 1:-1, :-2] + 1j * (shares[:, 2:, 1:-1] - shares[:, :-2, 1:-1])
    turned = (gradient * np.exp(-1j * np.angle(heading))) ** 2
    return float(np.mean(-turned.real.sum(axis=0) / (np.abs(turned).sum(axis=0) + _FAINT**2)))


def show_no_road(scene: Scene, lines: Any) -> Flags:
    """Whether each line, in the scene's frame, is mostly clear of trees, shadow and cloud, and follows no edges."""
    grid = Grid.near(scene, 1.0, colour_roles(scene.roles))
    usual, found = np.maximum(np.median(draw_sample(grid, 0).pixels.reshape(len(grid.roles), -1), axis=1), 1e-9), []
    for line in lines:
        count = int(np.clip(line.length / _STEP_M, 2, _MOST_PLACES))
        along = (np.arange(count) + 0.5) / count * line.length
        places, ahead = (shapely.get_coordinates(shapely.line_interpolate_point(line, along + m)) for m in (0, 1))
        pixels, open_places, edges = (places // grid.resolution).astype(int).tolist(), 0, []
        for (x, y), heading in zip(pixels, as_complex(ahead - places), strict=True):
            if (patch := reader.read(grid, Box(x, y, x + 1, y + 1).grown(_AROUND))).valid.all():
                middle = patch.pixels[:, 2:-2, 2:-2].reshape(len(usual), -1).astype(float)
                open_places += _is_open(middle, usual, grid.roles == RGB)
                edges.append(_edges_along(patch.pixels / usual[:, None, None], heading))
        found.append(open_places >= _LEAST_OPEN * count and np.mean(edges) < _MOST_ALONG)
    reader.release(scene)
    return np.array(found, bool)
