"""A picture of a scene, and of roads over it."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from gpu_roads.network.roads import Roads
from gpu_roads.output.style import BRIDGE, CASING, look_of
from gpu_roads.scene.bands.roles import colour_roles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.scene import Scene
from gpu_roads.support.files import staged

# With pixels up to this size there is room for casings and junctions.
_DETAILED_M = 2.5
_JUNCTION, _JUNCTION_RADIUS = "#ffffff", 5
# Other than 8-bit images, and very dark ones, are stretched between these percentiles and brightened by this power.
_DARK_LEVEL, _STRETCH, _GAMMA = 64, (1, 99), 0.75
_SIDES = (800, 2000)  # the least and the most pixels of a preview


def picture(scene: Scene, longest: int) -> tuple[Image.Image, float]:
    """The scene in its frame, at most `longest` pixels a side, and the metres of such a pixel."""
    grid = Grid(scene.within(None), max(max(scene.extent_m) / longest, scene.gsd / 4), colour_roles(scene.roles))
    pixels, valid = np.zeros((len(grid.roles), *grid.box.shape), np.float32), np.zeros(grid.box.shape, bool)
    for cell in grid.cells(reader.CHUNK):
        patch = reader.read(grid, cell)
        pixels[:, *cell.inside(grid.box)], valid[cell.inside(grid.box)] = patch.pixels, patch.valid
    reader.release(scene)
    if valid.any() and (scene.dtype != "uint8" or pixels.max() < _DARK_LEVEL):
        low, high = np.percentile(pixels[:, valid][:, ::7], _STRETCH, axis=1)[..., None, None]
        pixels = 255 * np.clip((pixels - low) / np.maximum(high - low, 1e-30), 0, 1) ** _GAMMA
    colours = np.broadcast_to((pixels * valid).astype(np.uint8), (3, *valid.shape))
    return Image.fromarray(np.moveaxis(colours, 0, 2)), grid.resolution


def write_preview(network: Roads, scene: Scene, target: Path) -> None:
    side = int(np.clip(max(scene.shape), *_SIDES))
    image, resolution = picture(scene, side)
    # Drawn at twice the size and then halved, for smooth lines.
    overlay = Image.new("RGBA", (2 * image.width, 2 * image.height))
    pen = ImageDraw.Draw(overlay)
    xy, nodes = (scene.from_world(points, network.crs) * 2 / resolution for points in (network.xy, network.node_xy))
    is_detailed = resolution < _DETAILED_M
    street, looks = 4 if is_detailed else 2, [look_of(highway) for highway in network.highway]

    def draw(road: int, colour: str, wider: int = 0) -> None:
        points = xy[network.offsets[road] : network.offsets[road + 1]].ravel().tolist()
        pen.line(points, fill=colour, width=round(street * looks[road].width) + wider, joint="curve")

    for layer in np.unique(network.layer):
        roads = sorted(np.flatnonzero(network.layer == layer).tolist(), key=lambda road: looks[road].width)
        for road in roads if is_detailed or layer else ():
            draw(road, BRIDGE if layer else CASING, 2 * street if layer else street)
        for road in roads:
            draw(road, looks[road].colour)
    for centre in nodes[network.node_degree > 2].tolist() if is_detailed else ():
        pen.circle(centre, _JUNCTION_RADIUS, fill=_JUNCTION, outline=CASING, width=2)
    overlay = overlay.reduce(2)
    image.paste(overlay, mask=overlay)
    with staged(target) as file:
        image.save(file, compress_level=3, quality=90)
