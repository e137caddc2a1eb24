"""A generated town with known roads, as an aerial image of 1 m."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFilter
from rasterio.windows import Window
from shapely import affinity

from gpu_roads.support.files import staged

SIDE = 1024
_FINE = 2  # it is drawn at this many pixels a metre
_TAG = {"GENERATED_BY": "gpu-roads demo"}
_ROOFS = ((150, 84, 66), (172, 108, 82), (92, 92, 98), (196, 192, 186), (122, 104, 92), (70, 72, 78))
_CROPS = ((150, 140, 92), (96, 122, 66), (132, 110, 80), (118, 136, 76), (166, 152, 108))
_CARS = ((235, 235, 235), (30, 32, 36), (150, 36, 34), (50, 70, 130), (170, 172, 176))


class Town(NamedTuple):
    image: NDArray[np.uint8]  # (3, rows, columns)
    roads: NDArray[Any]  # LineStrings in `crs`, which share a vertex where they meet
    transform: rasterio.Affine
    crs: str


def _curve(*points: tuple[float, float]) -> Any:
    """Chaikin's corner cutting."""
    xy = np.array(points, float)
    for _ in range(4):
        cuts = np.stack([0.75 * xy[:-1] + 0.25 * xy[1:], 0.25 * xy[:-1] + 0.75 * xy[1:]], axis=1).reshape(-1, 2)
        xy = np.vstack([xy[:1], cuts, xy[-1:]])
    return shapely.LineString(xy)


def _layout() -> tuple[Any, Any]:
    """Main roads and streets, in metres from the top left."""
    main = [
        _curve((0, 610), (300, 560), (620, 520), (830, 400), (1024, 360)),
        _curve((470, 0), (500, 300), (520, 700), (430, 880), (400, 1024)),
    ]
    grid = [shapely.LineString([(x, 150), (x, 740)]) for x in (150, 265, 380)]
    grid += [
        shapely.LineString([(140, y), (right, y)])
        for y, right in ((160, 530), (260, 530), (360, 530), (460, 530), (730, 500))
    ]
    lanes = [
        _curve((490, 200), (640, 170), (770, 210), (800, 320), (835, 420)),
        _curve((495, 350), (600, 340), (680, 380), (690, 490)),
        _curve((505, 670), (640, 680), (730, 640), (725, 460)),
        _curve((640, 668), (660, 780), (800, 860), (1024, 850)),
        _curve((640, 186), (650, 110), (720, 60)),
    ]
    streets = [affinity.rotate(line, -7, (300, 450)) for line in grid] + lanes
    pieces = shapely.get_parts(shapely.line_merge(shapely.union_all(main + streets)))
    ends = shapely.get_coordinates([shapely.get_point(pieces, index) for index in (0, -1)])
    _, node, count = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
    overshoots = (count[node.ravel()].reshape(2, -1) == 1).any(axis=0) & (shapely.length(pieces) < 85)
    return shapely.multilinestrings(main), shapely.get_parts(
        shapely.line_merge(shapely.multilinestrings(pieces[~overshoots]))
    )


class _Painter:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.image = Image.new("RGB", (SIDE * _FINE,) * 2, (92, 114, 68))
        self.pen = ImageDraw.Draw(self.image, "RGBA")

    def noise(self, cells: int) -> NDArray[np.float32]:
        field = Image.fromarray(self.rng.standard_normal((cells, cells), np.float32))
        return np.asarray(field.resize(self.image.size, Image.Resampling.BICUBIC))

    def pick(self, colours: tuple[tuple[int, int, int], ...], spread: float = 6) -> tuple[int, ...]:
        shade = int(self.rng.normal(0, spread))
        return tuple(level + shade for level in colours[self.rng.integers(len(colours))])

    def fill(self, shape: Any, colour: tuple[int, ...], shift: float = 0.0) -> None:
        self.pen.polygon(((shapely.get_coordinates(shape) + shift) * _FINE).ravel().tolist(), fill=colour)

    def stroke(self, lines: Any, width: float, colour: tuple[int, ...]) -> None:
        for line in shapely.get_parts(lines):
            self.pen.line(
                (shapely.get_coordinates(line) * _FINE).ravel().tolist(), colour, round(width * _FINE), joint="curve"
            )

    def disc(self, x: float, y: float, radius: float, colour: tuple[int, ...]) -> None:
        self.pen.ellipse([(value + side * radius) * _FINE for side in (-1, 1) for value in (x, y)], colour)


def _block(centre: complex, along: complex, length: float, width: float) -> Any:
    corners = centre + along * (np.array([1, 1, -1, -1]) * length + 1j * np.array([1, -1, -1, 1]) * width) / 2
    return shapely.Polygon(np.column_stack([corners.real, corners.imag]))


def _places(roads: Any, step: float) -> list[tuple[complex, complex]]:
    """Points along the roads, and the heading at each."""
    found = []
    for road in roads:
        stations = np.arange(step / 2, road.length - 1, step)
        here, ahead = (
            shapely.get_coordinates(shapely.line_interpolate_point(road, stations + offset)) @ (1, 1j)
            for offset in (0, 1)
        )
        found += list(zip(here.tolist(), ((ahead - here) / np.abs(ahead - here)).tolist(), strict=True))
    return found


def draw_town(seed: int = 1) -> Town:
    paint, (main, roads) = _Painter(seed), _layout()
    rng, network = paint.rng, shapely.multilinestrings(roads)
    built = shapely.Point(450, 440).buffer(400)
    for field in shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(rng.uniform(-100, SIDE + 100, (70, 2))))
    ):
        if not built.contains(field.centroid):
            paint.fill(field, (*paint.pick(_CROPS), 215))
    paint.fill(
        shapely.union_all([shapely.Point(190, 900).buffer(52), shapely.Point(250, 925).buffer(36)]), (40, 62, 70)
    )

    taken, houses = shapely.buffer(network, 9.5), list[Any]()
    for centre, along in _places(roads, 23):
        for side in (1j, -1j):
            spot = centre + along * side * rng.uniform(18, 22)
            size = rng.uniform(11, 16), rng.uniform(8, 11)
            house = _block(spot, along, *size)
            if (
                built.contains(house)
                and rng.random() < 0.9
                and not taken.intersects(house)
                and not shapely.dwithin(house, houses, 3).any()
            ):
                houses.append(house)
                paint.fill(_block(spot, along, 22, 26), (*paint.pick(((104, 128, 72), (122, 130, 82))), 150))
                paint.fill(_block(centre + along * (side * 10 + 4), along, 3, 13), (150, 146, 138))
                paint.fill(house, (18, 24, 28, 170), 2.0)
                paint.fill(house, paint.pick(_ROOFS))
                paint.fill(_block(spot + along * side * size[1] / 4, along, size[0], size[1] / 2), (0, 0, 0, 45))
    for lines, width, colour in (
        (main, 13, (160, 158, 150)),
        (network, 9, (160, 158, 150)),
        (network, 7, (136, 139, 145)),
        (main, 11, (128, 131, 138)),
    ):
        paint.stroke(lines, width, colour)
    paint.stroke(main, 0.5, (225, 220, 190, 130))
    for centre, along in _places(roads, 31):
        if rng.random() < 0.25:
            paint.fill(_block(centre + along * 1j * rng.choice((-2, 2)), along, 4.4, 1.8), paint.pick(_CARS, 3))

    spots, wooded = rng.uniform(0, SIDE, (26000, 2)), paint.noise(7)
    points = shapely.points(spots)
    dense = (wooded[*(spots * _FINE).astype(int).T[::-1]] > 0.45) & ~shapely.dwithin(points, network, 32)
    grows = (dense | (shapely.contains(built, points) & (rng.random(len(spots)) < 0.2))) & ~shapely.dwithin(
        points, network, 6.5
    )
    grows &= ~shapely.dwithin(points, shapely.multipolygons(houses), 2) & (np.hypot(*(spots - (205, 905)).T) > 85)
    trees = np.column_stack([spots[grows], rng.uniform(2.5, 5.5, grows.sum())]).tolist()
    for x, y, radius in trees:
        paint.disc(x + 2.2, y + 2.2, radius, (14, 22, 20, 140))
    for x, y, radius in trees:
        paint.disc(x, y, radius, paint.pick(((48, 74, 42), (60, 86, 44), (42, 66, 44))))
        paint.disc(x - radius / 4, y - radius / 4, radius / 2, (130, 160, 80, 50))

    grain = 1 + 0.03 * paint.noise(24) + 0.025 * paint.noise(200) + 0.04 * paint.noise(900)
    fine = np.asarray(paint.image.filter(ImageFilter.GaussianBlur(0.6))) * grain[..., None]
    image = np.asarray(Image.fromarray(fine.clip(1, 254).astype(np.uint8)).reduce(_FINE))
    transform = rasterio.Affine(1, 0, 500_000, 0, -1, 5_300_000)
    return Town(
        np.moveaxis(image, 2, 0),
        np.asarray(shapely.transform(roads, lambda xy: xy * (1, -1) + (transform.c, transform.f))),
        transform,
        "EPSG:32633",
    )


def write_scene(path: Path, town: Town, side: int = SIDE) -> None:
    """A tiled, deflated GeoTIFF. A larger one repeats the town in mirror images, so that its roads run on."""
    profile = {
        "count": 3,
        "dtype": "uint8",
        "crs": town.crs,
        "transform": town.transform,
        "tiled": True,
        "compress": "deflate",
    }
    with (
        staged(path) as file,
        rasterio.open(file, "w", driver="GTiff", width=side, height=side, bigtiff="if_safer", **profile) as dataset,
    ):
        dataset.update_tags(**_TAG)
        for top in range(0, side, SIDE):
            for left in range(0, side, SIDE):
                part = town.image[:, :: -1 if top // SIDE % 2 else 1, :: -1 if left // SIDE % 2 else 1][
                    :, : side - top, : side - left
                ]
                dataset.write(part, window=Window(left, top, part.shape[2], part.shape[1]))


def is_generated(path: Path) -> bool:
    try:
        with rasterio.open(path) as dataset:
            return bool(_TAG.items() <= dataset.tags().items())
    except rasterio.RasterioIOError:
        return False
