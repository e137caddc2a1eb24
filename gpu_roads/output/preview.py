"""A picture of a scene, and of roads over it."""

from pathlib import Path

import numpy as np
import shapely
from PIL import Image, ImageDraw

from gpu_roads.network.lines import Flags, Floats
from gpu_roads.network.roads import Roads
from gpu_roads.output.style import BRIDGE, CASING, CUT_OFF, JUNCTION, LOOKS, look_of
from gpu_roads.scene.bands.roles import colour_roles
from gpu_roads.scene.grid import CHUNK, Box, Grid
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.scene import Scene
from gpu_roads.support.files import staged

# With pixels up to this size there is room for casings and junctions.
_DETAILED_M = 2.5
_JUNCTION_RADIUS, _ARROW, _LEGEND_ROW = 5, 9, 32  # in pixels of the overlay
# Other than 8-bit images, and very dark ones, are stretched between these percentiles and brightened by this power.
_DARK_LEVEL, _STRETCH, _GAMMA = 64, (1, 99), 0.75
_SIDES = (800, 2000)  # the least and the most pixels of a preview


def picture(scene: Scene, longest: int) -> tuple[Image.Image, float]:
    """The scene in its frame, at most `longest` pixels a side, and the metres of such a pixel."""
    grid = Grid(scene.within(None), max(max(scene.extent_m) / longest, scene.gsd / 4), colour_roles(scene.roles))
    pixels, valid = np.zeros((len(grid.roles), *grid.box.shape), np.float32), np.zeros(grid.box.shape, bool)
    for cell in grid.cells(CHUNK):
        patch = reader.read(grid, cell)
        pixels[:, *cell.inside(grid.box)], valid[cell.inside(grid.box)] = patch.pixels, patch.valid
    reader.release(scene)
    return _shown(scene, pixels, valid), grid.resolution


def excerpt(scene: Scene, corner: Floats, side_m: float, pixels: int) -> tuple[Image.Image, Floats]:
    """A square of the frame from about `corner` on, and where exactly it begins."""
    grid = Grid(scene.within(None), side_m / pixels, colour_roles(scene.roles))
    left, top = np.round(corner / grid.resolution).astype(int).tolist()
    patch = reader.read(grid, Box(left, top, left + pixels, top + pixels))
    reader.release(scene)
    return _shown(scene, patch.pixels.astype(np.float32), patch.valid > 0), np.array([left, top]) * grid.resolution


def _shown(scene: Scene, pixels: Floats, valid: Flags) -> Image.Image:
    if valid.any() and (scene.dtype != "uint8" or pixels.max() < _DARK_LEVEL):
        low, high = np.percentile(pixels[:, valid][:, ::7], _STRETCH, axis=1)[..., None, None]
        pixels = 255 * np.clip((pixels - low) / np.maximum(high - low, 1e-30), 0, 1) ** _GAMMA
    colours = np.broadcast_to((pixels * valid).astype(np.uint8), (3, *valid.shape))
    return Image.fromarray(np.moveaxis(colours, 0, 2))


def _arrow(pen: ImageDraw.ImageDraw, place: complex, heading: complex) -> None:
    corners = [place + _ARROW * heading * one for one in (1.2, -0.8 + 0.8j, -0.8 - 0.8j)]
    pen.polygon([(one.real, one.imag) for one in corners], fill=JUNCTION, outline=CASING, width=2)


def _legend(pen: ImageDraw.ImageDraw, bottom: int, lines: dict[str, str], has_arrows: bool) -> None:
    """`lines` has the colour of each kind of line that is drawn."""
    names, row = [*lines, *["one-way"] * has_arrows], _LEGEND_ROW
    top = bottom - row * (len(names) + 1)
    pen.rectangle((row / 4, top, 7 * row, bottom - row / 4), fill=CASING + "d0")
    for number, name in enumerate(names, 1):
        y = top + row * (number - 0.125)
        if name in lines:
            pen.line((0.75 * row, y, 2 * row, y), fill=lines[name], width=6)
        else:
            _arrow(pen, complex(1.4 * row, y), 1)
        pen.text((2.4 * row, y), name, fill=JUNCTION, anchor="lm", font_size=0.75 * row)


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
    cut_off, oneway = (np.flatnonzero(network.attributes[name]).tolist() for name in ("component", "oneway"))
    for road in cut_off if is_detailed else ():
        draw(road, CUT_OFF, 2 - round(street * looks[road].width))
    for road in oneway if is_detailed else ():
        line = shapely.LineString(xy[network.offsets[road] : network.offsets[road + 1]])
        before, after = (complex(*line.interpolate(line.length / 2 + by).coords[0]) for by in (-_ARROW, _ARROW))
        if line.length > 3 * _ARROW:
            _arrow(pen, (before + after) / 2, (after - before) / abs(after - before))
    for centre in nodes[network.node_degree > 2].tolist() if is_detailed else ():
        pen.circle(centre, _JUNCTION_RADIUS, fill=JUNCTION, outline=CASING, width=2)
    if len(network):
        colours = {look.colour for look in looks}
        lines = {name: look.colour for name, look in reversed(LOOKS.items()) if look.colour in colours}
        lines |= {"bridge": BRIDGE} if network.layer.any() else {}
        lines |= {"cut off": CUT_OFF} if cut_off and is_detailed else {}
        _legend(pen, overlay.height, lines, bool(oneway) and is_detailed)
    overlay = overlay.reduce(2)
    image.paste(overlay, mask=overlay)
    with staged(target) as file:
        image.save(file, compress_level=3, quality=90)
