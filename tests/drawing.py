"""Drawn scenes whose answers are known, and plain measures of a result."""

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from rasterio import Affine

from gpu_roads.maps.reading import RoadMap
from gpu_roads.support.vectors.ogr import without_sidecars

UTM = "EPSG:32633"
NORTH_UP = Affine(1, 0, 500_000, 0, -1, 5_300_000)
GRID = [[(0, y), (400, y)] for y in (70, 200, 330)] + [[(x, 0), (x, 400)] for x in (80, 210, 320)]


def lines(*paths):
    return np.array([path if isinstance(path, shapely.Geometry) else shapely.LineString(path) for path in paths])


def through(centre, degrees, length=2000, *, both_ways=True):
    step = length * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    return [np.subtract(centre, step) if both_ways else np.array(centre, float), np.add(centre, step)]


def cover(paths, width, shape, fine=4):
    """The share of each pixel that roads of `width` cover; coordinates are (column, row)."""
    area = shapely.union_all(shapely.buffer(lines(*paths), np.divide(width, 2)))
    shapely.prepare(area)
    y, x = (np.indices((shape[0] * fine, shape[1] * fine)) + 0.5) / fine
    return shapely.contains_xy(area, x, y).reshape(shape[0], fine, shape[1], fine).mean(axis=(1, 3))


def mask(paths, width, shape):
    return cover(paths, width, shape, 1).astype(np.uint8)


def photo(paths, width=8, shape=(400, 400), *, ground=(78, 104, 62), road=(152, 152, 158), noise=5, seed=0):
    """An image (bands, rows, columns) of roads on noisy ground."""
    share = cover(paths, width, shape, 2) if len(paths) else np.zeros(shape)
    ground, road = (np.reshape(colour, (-1, 1, 1)) for colour in (ground, road))
    rng = np.random.default_rng(seed)
    image = (
        ground + share * (road - ground) + rng.normal(0, noise, shape) + rng.normal(0, noise / 4, (len(road), *shape))
    )
    return image.round().clip(1, 254).astype(np.uint8)


def save(path, image, *, transform=NORTH_UP, crs=UTM, driver="GTiff", names=None, colours=None, tags=None, **profile):
    image = image.reshape(-1, *image.shape[-2:])
    size = {"count": len(image), "height": image.shape[1], "width": image.shape[2], "dtype": image.dtype}
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", driver=driver, crs=crs, transform=transform, **size, **profile) as dataset:
        if colours:
            dataset.colorinterp = [rasterio.enums.ColorInterp[colour] for colour in colours]
        dataset.write(image)
        if names:
            dataset.descriptions = names
        dataset.update_tags(**tags or {})
    return path


def on_map(geometries, transform=NORTH_UP):
    return shapely.transform(geometries, lambda xy: np.column_stack(transform @ tuple(xy.T)))


def save_vectors(path, geometries, *, crs=UTM, layer=None, **columns):
    values = [np.array(column, object if isinstance(column[0], str) else None) for column in columns.values()]
    wkb = shapely.to_wkb(np.array(list(geometries), object))
    pyogrio.raw.write(
        str(path),
        wkb,
        values,
        list(columns),
        crs=crs,
        layer=layer,
        driver="KML" if str(path).endswith(".kml") else None,
        geometry_type="Unknown",
    )
    return path


def read_layer(path, layer=None):
    with without_sidecars():
        meta, _, wkb, values = pyogrio.raw.read(path, layer=layer or ("roads" if str(path).endswith("gpkg") else None))
    return shapely.from_wkb(wkb), dict(zip(meta["fields"], values, strict=True)), meta["crs"]


def _geometries(roads):
    return roads.geometries() if hasattr(roads, "geometries") else np.asarray(roads)


def share_near(roads, others, distance):
    """The share of `roads` within `distance` of `others`."""
    xy, line = shapely.get_coordinates(shapely.segmentize(_geometries(roads), 1.0), return_index=True)
    steps = np.flatnonzero(line[:-1] == line[1:])
    if not len(steps):
        return 0.0
    near = shapely.STRtree(_geometries(others)).query(
        shapely.points((xy[steps] + xy[steps + 1]) / 2), "dwithin", distance
    )[0]
    lengths = np.hypot(*(xy[steps + 1] - xy[steps]).T)
    return lengths[np.unique(near)].sum() / lengths.sum()


def shared(a, b, distance=3.0):
    return min(share_near(a, b, distance), share_near(b, a, distance))


def quality(roads, truth, distance=5.0):
    found, right = share_near(truth, roads, distance), share_near(roads, truth, distance)
    return found * right / (found + right - found * right) if found else 0.0


def parts(network):
    import networkx

    return networkx.number_connected_components(network.to_networkx())


# A motorway from west to east, a road across it at x = 800, and a diamond of four ramps between the two.
CARRIAGEWAYS = [[(0, y), (1600, y)] for y in (290, 310)]
CROSS_ROAD = [(800, 0), (800, 600)]
RAMPS = [
    [(800 + side * 450, y), (800 + side * 100, y + out * 75), (800, y + out * 90)]
    for y, out in ((290, -1), (310, 1))
    for side in (-1, 1)
]
INTERCHANGE = [*CARRIAGEWAYS, CROSS_ROAD, *RAMPS]


def graph_of(geometries):
    """Lines in plain metres, connected where they share a vertex."""
    return RoadMap(np.asarray(geometries), {}, None, "drawn").graph()


def labelled(pairs, scene_options=None, **options):
    from gpu_roads.config import MapOptions
    from gpu_roads.training.data.labels import read_labels

    return read_labels(pairs, MapOptions.of(**options), scene_options or {})
