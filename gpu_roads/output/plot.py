"""A network over its scene, with Matplotlib. The axes are the network's coordinates, so that other layers fit."""

from typing import Any

import numpy as np
import shapely

from gpu_roads.maps.topology import unit_metres
from gpu_roads.network.roads import Roads
from gpu_roads.output.preview import picture
from gpu_roads.output.style import CASING, LOOKS, look_of
from gpu_roads.scene.scene import Scene
from gpu_roads.support.crs import is_on_earth, reproject

_LONGEST, _INCHES, _STREET_PT, _ROUTE = 2000, 9, 1.2, "#00e5ff"


def _show_scene(axes: Any, scene: Scene, crs: str | None) -> None:
    from matplotlib.transforms import Affine2D

    image, resolution = picture(scene, min(_LONGEST, max(scene.shape)))
    corners = np.array([(0, 0), (1, 0), (0, 1), (1, 1)]) * image.size
    placed = scene.to_world(corners * resolution)
    if is_on_earth(crs) and is_on_earth(scene.georef.crs):
        placed = reproject(placed, str(scene.georef.crs), str(crs))
    matrix = np.linalg.lstsq(np.column_stack([corners, np.ones(4)]), placed)[0]
    transform = Affine2D.from_values(*matrix.ravel()) + axes.transData
    axes.imshow(image, extent=(0, image.width, image.height, 0), transform=transform)
    axes.set(xlim=(placed[:, 0].min(), placed[:, 0].max()), ylim=(placed[:, 1].min(), placed[:, 1].max()))


def plot_network(network: Roads, scene: Scene | None, route: Any, axes: Any) -> Any:
    from matplotlib import pyplot
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    axes = axes or pyplot.subplots(figsize=(_INCHES, _INCHES))[1]
    lines, looks = np.split(network.xy, network.offsets[1:-1]), [look_of(name) for name in network.highway]
    for name, (colour, width) in LOOKS.items():
        if own := [line for line, look in zip(lines, looks, strict=False) if look.colour == colour]:
            casing = withStroke(linewidth=_STREET_PT * (width + 1), foreground=CASING)
            axes.add_collection(
                LineCollection(own, color=colour, lw=_STREET_PT * width, label=name, path_effects=[casing])
            )
    if route is not None:
        axes.plot(*shapely.get_coordinates(route.geometry).T, color=_ROUTE, lw=3 * _STREET_PT, label="route")
    axes.autoscale_view()
    if scene is not None:
        _show_scene(axes, scene, network.crs)
    across, down = unit_metres(network.xy, network.crs)
    axes.set_aspect(down / across)
    axes.ticklabel_format(useOffset=False, style="plain")
    if network.crs is None and (scene is None or scene.georef.kind == "none"):  # rows count downward
        axes.yaxis.set_inverted(True)
    if len(network):
        axes.legend(loc="upper right", reverse=True)
    return axes
