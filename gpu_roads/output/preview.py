"""A picture of a scene, and of roads over it."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from gpu_roads.network.roads import Roads
from gpu_roads.scene import reader
from gpu_roads.scene.bands import colour_roles
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.scene import Scene
from gpu_roads.support.files import staged

_ROAD, _JUNCTION, _CASING = (255, 214, 0), (255, 255, 255), (20, 20, 20)


def picture(scene: Scene, longest: int) -> tuple[Image.Image, float]:
    """The scene in its frame, at most `longest` pixels a side, and the metres of such a pixel."""
    grid = Grid(scene.within(None), max(max(scene.extent_m) / longest, scene.gsd / 4), colour_roles(scene.roles))
    pixels, valid = np.zeros((len(grid.roles), *grid.box.shape), np.float32), np.zeros(grid.box.shape, bool)
    for cell in grid.cells(reader.CHUNK):
        patch = reader.read(grid, cell)
        pixels[:, *cell.inside(grid.box)], valid[cell.inside(grid.box)] = patch.pixels, patch.valid
    reader.release(scene)
    if valid.any() and (scene.dtype != "uint8" or pixels.max() < 64):
        low, high = np.percentile(pixels[:, valid][:, ::7], (1, 99), axis=1)[..., None, None]
        pixels = 255 * np.clip((pixels - low) / np.maximum(high - low, 1e-30), 0, 1) ** 0.75
    colours = np.broadcast_to((pixels * valid).astype(np.uint8), (3, *valid.shape))
    return Image.fromarray(np.moveaxis(colours, 0, 2)), grid.resolution


def write_preview(network: Roads, scene: Scene, target: Path) -> None:
    side = int(np.clip(max(scene.shape), 800, 2000))
    image, resolution = picture(scene, side)
    # Drawn at twice the size and then halved, for smooth lines.
    overlay = Image.new("RGBA", (2 * image.width, 2 * image.height))
    pen = ImageDraw.Draw(overlay)
    xy, nodes = (scene.from_world(points, network.crs) * 2 / resolution for points in (network.xy, network.node_xy))
    stroke = 4 if resolution < 2.5 else 2
    for colour, width in ((_CASING, 2 * stroke), (_ROAD, stroke))[resolution >= 2.5 :]:
        for first, past in zip(network.offsets, network.offsets[1:], strict=False):
            pen.line(xy[first:past].ravel().tolist(), fill=colour, width=width, joint="curve")
    for x, y in nodes[network.node_degree > 2].tolist() if resolution < 2.5 else ():
        pen.ellipse((x - 7, y - 7, x + 7, y + 7), fill=_JUNCTION, outline=_CASING, width=2)
    overlay = overlay.reduce(2)
    image.paste(overlay, mask=overlay)
    with staged(target) as file:
        image.save(file, compress_level=3, quality=90)
