"""Inputs that break road extractors, for every method."""

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.warp import Resampling, calculate_default_transform
from rasterio.warp import reproject as warp

import gpu_roads
from gpu_roads.support.crs import reproject
from tests import drawing
from tests.conftest import METHODS
from tests.drawing import GRID, NORTH_UP, UTM, lines, on_map

pytestmark = pytest.mark.parametrize("method", [*METHODS, "vectorize"])


def picture(method, roads, width=9, shape=(400, 400)):
    return (
        drawing.mask(roads, width, shape)[None] * np.uint8(255)
        if method == "vectorize"
        else drawing.photo(roads, width, shape)
    )


def extract(method, scene, **options):
    return gpu_roads.extract(scene, method=method, **({"gsd": 1} if isinstance(scene, np.ndarray) else {}) | options)


def test_a_ring_is_one_closed_road(method):
    ring = shapely.Point(200, 200).buffer(130).exterior
    network = extract(method, picture(method, [ring]))
    assert (network.from_node.tolist(), network.to_node.tolist()) == ([0], [0])
    assert network.length_m[0] == pytest.approx(ring.length, rel=0.02)


def test_a_road_that_splits_and_rejoins_keeps_both_branches(method):
    bypass = shapely.Point(200, 150).buffer(110).exterior.intersection(shapely.box(0, 150, 400, 400))
    roads = [shapely.LineString([(0, 150), (400, 150)]), *shapely.get_parts(bypass)]
    network = extract(method, picture(method, roads))
    assert (len(network), network.junction_count) == (4, 2)
    assert drawing.quality(network, lines(*roads)) > 0.93


def test_a_long_wide_road_is_one_line_along_its_middle(method):
    road = [(0, 100), (1200, 130)]
    network = extract(method, picture(method, [road], 20, (240, 1200)))
    assert network.length_m.tolist() == pytest.approx([1200], rel=0.01)
    assert drawing.share_near(network, lines(road), 2) > 0.97
    if method != "learned":  # its labels are centrelines, which have no width
        assert network.width_m[0] == pytest.approx(20, rel=0.1)


def test_a_transposed_or_flipped_scene_gives_the_same_network(method):
    image = picture(method, [[(0, 70), (400, 120)], [(90, 0), (150, 400)], [(122, 210), (400, 330)]])
    plain = extract(method, image)
    for turned, back in (
        (image.swapaxes(1, 2), lambda xy: xy[:, ::-1]),
        (image[..., ::-1], lambda xy: (400, 0) + xy * (-1, 1)),
    ):
        assert drawing.shared(shapely.transform(extract(method, turned).geometries(), back), plain) > 0.95


@pytest.mark.parametrize("kind", ["noise", "constant", "nodata", "nan", "1x1", "3x5"])
def test_a_scene_with_no_road_gives_an_empty_file(method, kind, command, tmp_path):
    image = picture(method, []) if method != "vectorize" else np.zeros((1, 400, 400), np.uint8)
    image = {
        "noise": image,
        "constant": image * 0 + 90,
        "nodata": image * 0,
        "nan": image * np.float32("nan"),
        "1x1": image[:, :1, :1],
        "3x5": image[:, :3, :5],
    }[kind]
    scene = drawing.save(tmp_path / "scene.tif", image, nodata=0 if kind == "nodata" else None)
    verb = ["vectorize"] if method == "vectorize" else ["extract", "--method", method]
    assert command(*verb, scene, "--json", "--preview", "roads.png").json["roads"] == 0
    assert (
        len(drawing.read_layer(tmp_path / "roads.gpkg")[0])
        == len(drawing.read_layer(tmp_path / "roads.gpkg", "nodes")[0])
        == 0
    )


def test_a_strip_of_40000_pixels(method):
    network = extract(method, np.tile(picture(method, [[(-50, 41), (450, 41)]], 9, (80, 400)), 100))
    assert network.length_m.tolist() == pytest.approx([40_000], rel=0.002)
    assert (network.xy[:, 0].max(), np.abs(network.xy[:, 1] - 41).max() < 2.5) == (pytest.approx(40_000, abs=3), True)


def test_roads_along_and_across_seams_and_a_tile_of_one_pixel(method):
    scale = 1 if method in ("learned", "vectorize", "spectral") else 2
    side = 256 + scale
    image = picture(method, [[(0, 128), (side, 128)], [(60, 0), (200, side)]], 9, (side, side))
    tiled, whole = (extract(method, image, tile_size=size) for size in (128 // scale, 4096))
    assert (len(tiled), tiled.junction_count) == (4, 1)
    assert drawing.shared(tiled, whole, 1.0) > 0.97


def test_sample_types_give_the_same_network(method):
    image = picture(method, GRID)
    for other in (image.astype(np.uint16) * 8, image / np.float32(255), image.astype(np.int32)):
        assert drawing.shared(extract(method, other), extract(method, image)) > 0.97


@pytest.mark.parametrize("tagged", [True, False])
@pytest.mark.parametrize(("dtype", "fill"), [("uint8", 0), ("uint8", 255), ("uint16", 65535), ("float32", np.nan)])
def test_a_collar_holds_no_road(method, dtype, fill, tagged, tmp_path):
    if method == "vectorize" and fill > 0 and (not tagged or fill == 255):
        pytest.skip("in a mask, the largest value is the road")
    image = picture(method, GRID).astype(dtype)
    y, x = np.indices((400, 400)) + 0.5
    imaged = shapely.Polygon([(60, 5), (395, 40), (350, 396), (4, 350)])
    image[:, ~shapely.contains_xy(imaged, x, y)] = fill
    network = extract(method, drawing.save(tmp_path / "scene.tif", image, nodata=fill if tagged else None))
    assert drawing.quality(network, on_map(shapely.intersection(lines(*GRID), imaged))) > 0.88
    is_background = method == "vectorize" and fill == 0
    assert shapely.contains_xy(on_map(imaged).buffer(13 if is_background else 4), *network.xy.T).all()


@pytest.mark.parametrize("order", ["alpha", "nir", "bgrn", "worldview"])
def test_band_orders(method, order, tmp_path):
    if method == "vectorize":
        pytest.skip("a mask has one band")
    red, green, blue, nir = drawing.photo(GRID, 9, ground=(78, 104, 62, 180), road=(152, 152, 158, 110))
    bands = {
        "alpha": [red, green, blue, red * 0 + 255],
        "nir": [red, green, blue, nir],
        "bgrn": [blue, green, red, nir],
        "worldview": [blue, blue, green, green, red, nir, nir, nir],
    }[order]
    image = np.array(bands, np.uint8 if order in ("alpha", "nir") else np.uint16)
    assert drawing.quality(extract(method, drawing.save(tmp_path / "scene.tif", image)), on_map(lines(*GRID))) > 0.9


def _warped(path, image, source_crs, source, crs):
    transform, width, height = calculate_default_transform(
        source_crs, crs, 400, 400, *rasterio.transform.array_bounds(400, 400, source)
    )
    out = np.zeros((len(image), height, width), image.dtype)
    warp(
        image,
        out,
        src_transform=source,
        src_crs=source_crs,
        dst_transform=transform,
        dst_crs=crs,
        resampling=Resampling.bilinear,
    )
    return drawing.save(path, out, transform=transform, crs=crs)


def _placed(kind, image, path):
    """A file, and the CRS and transform that truly place `image`."""
    north = Affine(1, 0, 500_000, 0, -1, 6_651_000)  # 60 degrees north
    if kind in ("degrees", "mercator"):
        return _warped(path, image, UTM, north, "EPSG:4326" if kind == "degrees" else "EPSG:3857"), UTM, north
    if kind == "south-up":
        return drawing.save(path, image[:, ::-1], transform=north @ Affine(1, 0, 0, 0, -1, 400)), UTM, north
    if kind in ("feet", "rotated", "antimeridian", "sheared"):
        crs, transform = {
            "feet": ("EPSG:2263", Affine(3.2808, 0, 990_000, 0, -3.2808, 200_000)),
            "rotated": (UTM, north @ Affine.rotation(33)),
            "sheared": (UTM, north @ Affine.shear(15, 0)),
            "antimeridian": ("EPSG:4326", Affine(1 / 106_490, 0, 179.998, 0, -1 / 110_670, -17)),
        }[kind]
        return drawing.save(path, image, crs=crs, transform=transform), crs, transform
    degrees = Affine(1 / 55_800, 0, 15, 0, -1 / 111_400, 60)
    if kind == "gcps":
        points = [GroundControlPoint(row, col, *degrees @ (col, row)) for row in (0, 400) for col in (0, 400)]
        return drawing.save(path, image, crs="EPSG:4326", transform=None, gcps=points), "EPSG:4326", degrees
    one, (lon, lat) = np.eye(20), degrees @ (200, 200)
    rpcs = RPC(
        0,
        100,
        lat,
        200 / 111_400,
        list(one[0]),
        list(-one[2]),
        199.5,
        200,
        lon,
        200 / 55_800,
        list(one[0]),
        list(one[1]),
        199.5,
        200,
    )
    return drawing.save(path, image, crs=None, transform=None, rpcs=rpcs), "EPSG:4326", degrees


@pytest.mark.parametrize(
    "kind", ["degrees", "feet", "mercator", "rotated", "sheared", "south-up", "gcps", "rpcs", "antimeridian"]
)
def test_lines_lie_in_the_right_place_with_true_lengths(method, kind, tmp_path):
    scene, crs, transform = _placed(kind, picture(method, GRID), tmp_path / "scene.tif")
    network = extract(method, scene)
    pixels = shapely.transform(
        network.geometries(),
        lambda xy: np.column_stack(
            ~transform @ tuple((xy if crs == "EPSG:4326" else reproject(xy, network.crs, crs)).T)
        ),
    )
    assert drawing.quality(pixels, lines(*GRID), 2.5) > 0.88
    assert network.length_m.sum() == pytest.approx(
        shapely.length(pixels).sum(), rel=0.025 if kind == "sheared" else 0.003
    )


@pytest.mark.parametrize("driver", ["PNG", "JPEG"])
def test_no_georeference_asks_for_the_pixel_size(method, driver, tmp_path):
    scene = drawing.save(
        tmp_path / f"scene.{driver.lower()}", picture(method, GRID), driver=driver, crs=None, transform=None
    )
    with pytest.raises(gpu_roads.InputError, match=r"scene\..*--gsd"):
        extract(method, scene)
    network = extract(method, scene, gsd=1.05)
    assert network.crs is None
    assert drawing.quality(network, lines(*GRID)) > 0.85
    assert network.length_m.sum() == pytest.approx(1.05 * shapely.length(network.geometries()).sum(), rel=1e-3)


def test_landsat_is_too_coarse(method, tmp_path):
    with pytest.raises(gpu_roads.InputError, match="30 m pixels are too coarse"):
        extract(
            method,
            drawing.save(tmp_path / "scene.tif", picture(method, GRID), transform=NORTH_UP @ Affine.scale(29.988)),
        )


def test_a_huge_sparse_mosaic_costs_only_its_parts(method, tmp_path):
    image = picture(method, GRID)
    drawing.save(tmp_path / "part.tif", image)
    source = '<SimpleSource><SourceFilename relativeToVRT="1">part.tif</SourceFilename><SourceBand>{0}</SourceBand><SrcRect xOff="0" yOff="0" xSize="400" ySize="400"/><DstRect xOff="{1}" yOff="{1}" xSize="400" ySize="400"/></SimpleSource>'  # noqa: E501
    bands = "".join(
        f'<VRTRasterBand dataType="Byte">{source.format(n + 1, 1000)}{source.format(n + 1, 190_000)}</VRTRasterBand>'
        for n in range(len(image))
    )
    place = f"<SRS>{UTM}</SRS><GeoTransform>{','.join(map(str, NORTH_UP.to_gdal()))}</GeoTransform>"
    (tmp_path / "mosaic.vrt").write_text(
        f'<VRTDataset rasterXSize="200000" rasterYSize="200000">{place}{bands}</VRTDataset>'
    )
    totals = []
    network = extract(method, tmp_path / "mosaic.vrt", progress=lambda done, total: totals.append(total))
    assert totals[-1] <= 8
    truth = np.concatenate([shapely.transform(lines(*GRID), lambda xy, by=by: xy + by) for by in (1000, 190_000)])
    assert drawing.quality(network, on_map(truth)) > 0.88


@pytest.mark.parametrize("kind", ["truncated", "folder", "text", "empty", "missing"])
def test_what_is_no_raster_gets_one_line_and_leaves_nothing(method, kind, command, tmp_path):
    scene = tmp_path / "in" / "bad.tif"
    whole = drawing.save(tmp_path / "in" / "whole.tif", picture(method, GRID), tiled=True).read_bytes()
    if kind == "folder":
        scene.mkdir()
    elif kind != "missing":
        scene.write_bytes({"truncated": whole[: len(whole) // 2], "text": b"not an image\n", "empty": b""}[kind])
    verb = ["vectorize"] if method == "vectorize" else ["extract", "--method", method]
    assert command(*verb, scene, "--preview", "roads.png").refused("bad.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_awkward_paths(method, command, tmp_path):
    scene = drawing.save(tmp_path / "São Paulo [1]" / "my scène #2.TIF", picture(method, GRID))
    verb = ["vectorize"] if method == "vectorize" else ["extract", "--method", method]
    assert command(*verb, scene, "-o", "new folder/Straßen.GPKG", "--json").json["junctions"] == 9
    assert len(drawing.read_layer(tmp_path / "new folder/Straßen.GPKG", "roads")[0]) >= 24
