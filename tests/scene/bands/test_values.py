"""What bands and their values mean, and the ground that is left out."""

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.enums import Resampling

import gpu_roads
from gpu_roads.scene.bands.names import RGB
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.pixels import reader
from tests import drawing
from tests.drawing import GRID, NORTH_UP, UTM, lines, on_map

NOISE = np.random.default_rng(0).integers(1, 2000, (6, 64, 64), np.uint16)
BGRN = {"blue": 1, "green": 2, "red": 3, "nir": 4}


def patch_of(path, resolution, roles=None, **options):
    scene = open_scene(path, **options)
    grid = Grid.near(scene, resolution, roles or tuple(scene.roles))
    return reader.read(grid, grid.box)


@pytest.mark.parametrize(
    ("names", "tags", "roles", "sensor"),
    [
        (["B4", "B3", "B2"], {}, {"red": 1, "green": 2, "blue": 3}, "Sentinel-2"),
        (["B02", "B03", "B04", "B08"], {}, BGRN, "Sentinel-2"),
        (["SR_B2", "SR_B3", "SR_B4", "SR_B5"], {}, BGRN, "Landsat 8"),
        (
            ["B2", "B3", "B4", "B5"],
            {"SPACECRAFT": "Sentinel-2A"},
            {"blue": 1, "green": 2, "red": 3, "rededge": 4},
            "Sent",
        ),
        (["B4", "B3", "B2", "B1"], {"ID": "LE07_L1TP"}, {"nir": 1, "red": 2, "green": 3, "blue": 4}, "Landsat 4"),
        (["B2", "B1", "B0"], {}, {"red": 1, "green": 2, "blue": 3}, "Pleiades"),
        (["842 nm", "665.0 Nanometers", "0.56 um", "490 nm"], {}, {"nir": 1, "red": 2, "green": 3, "blue": 4}, None),
    ],
)
def test_numbers_and_wavelengths_give_roles(tmp_path, names, tags, roles, sensor):
    scene = open_scene(drawing.save(tmp_path / "scene.tif", NOISE[: len(names)], names=names, tags=tags))
    assert scene.roles == roles
    assert [sensor in guess for guess in scene.guesses] == [True] * bool(sensor)


def test_wavelength_tags_give_roles(tmp_path):
    with rasterio.open(drawing.save(tmp_path / "scene.tif", NOISE), "r+") as dataset:
        for band, nanometres in enumerate((1600, 650, 690, 560, 470, 860), 1):
            dataset.update_tags(band, wavelength=nanometres)
    assert open_scene(tmp_path / "scene.tif").roles == {"red": 2, "green": 4, "blue": 5, "nir": 6}


@pytest.mark.parametrize(
    ("bands", "text", "sensor"),
    [
        (3, "Orthophoto, Hong Kong SAR", "optical"),
        (1, "Macao SAR, panchromatic", "optical"),
        (3, "Flown for the SAR team", "optical"),
        (3, "Capella Farms", "optical"),
        (1, "X-band SAR image", "sar"),
        (2, "Sentinel-1A GRD", "sar"),
    ],
)
def test_a_word_in_a_tag_does_not_make_a_photograph_radar(tmp_path, bands, text, sensor):
    scene = open_scene(drawing.save(tmp_path / "a.tif", NOISE[:bands].astype("u1"), tags={"DESCRIPTION": text}))
    assert scene.sensor == sensor
    assert any("--sensor" in guess for guess in scene.guesses) == (not text.count("Hong") + text.count("Macao"))


@pytest.fixture
def decibels():
    return (10 * np.log10(0.1 * np.random.default_rng(0).gamma(4, 1 / 4, (2, 64, 64)))).astype(np.float32)


@pytest.mark.parametrize("names", [["VV", "VH", "angle"], ["VV", "VH", "VV_mask"], [None, None, "elevation"], None])
def test_a_radar_stacks_other_bands_are_not_summed(tmp_path, decibels, names):
    slope = np.broadcast_to(np.linspace(30, 40, 64, dtype=np.float32), (1, 64, 64))
    stack = drawing.save(tmp_path / "stack.tif", np.concatenate([decibels, slope]), names=names)
    plain = drawing.save(tmp_path / "plain.tif", decibels, names=["VV", "VH"])
    assert np.array_equal(patch_of(stack, 2, sensor="sar").pixels, patch_of(plain, 2).pixels)
    assert "left out, as no backscatter: band 3" in open_scene(stack, sensor="sar").guesses[0]


@pytest.mark.parametrize("resolution", [1, 2])
def test_scale_and_offset_are_applied(tmp_path, decibels, resolution):
    for image, names in ((decibels, ["VV", "VH"]), (np.concatenate([decibels, decibels[:1]]) + 40, RGB)):
        packed = drawing.save(tmp_path / "packed.tif", ((image + 50) * 100).round().astype("u2"), names=names)
        with rasterio.open(packed, "r+") as dataset:
            dataset.scales, dataset.offsets = [0.01] * len(image), [-50] * len(image)
        wanted = patch_of(drawing.save(tmp_path / "plain.tif", image, names=names), resolution).pixels
        np.testing.assert_allclose(patch_of(packed, resolution).pixels, wanted, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("dtype", "hole", "stated"), [("f4", -9999, None), ("i2", -9999, None), ("f4", -5, -5), ("u2", 60000, 60000)]
)
@pytest.mark.parametrize("pixel", [0.5, 0.37, 1.7])
def test_a_small_hole_does_not_poison_its_neighbours(tmp_path, dtype, hole, stated, pixel):
    image = np.full((3, 120, 120), 500, dtype)
    image[:, 41:52, 41:52] = hole
    scene = open_scene(drawing.save(tmp_path / "a.tif", image, transform=NORTH_UP @ Affine.scale(pixel)), nodata=stated)
    patch = reader.read(grid := Grid(scene, 1.0, RGB), grid.box)
    assert patch.pixels[:, patch.valid > 0] == pytest.approx(500)
    assert 0 < np.count_nonzero(patch.valid == 0) < (13 * pixel) ** 2


@pytest.mark.parametrize(("ripple", "how", "warns"), [(0, "polynomial", False), (70, "spline", False), (14, "", True)])
def test_control_points_over_hills_get_a_spline(command, tmp_path, ripple, how, warns):
    def on_ground(col, row):
        return NORTH_UP @ (col + (15 * np.sin(row / ripple) * np.cos(col / 90) if ripple else 0), row)

    points = [GroundControlPoint(y, x, *on_ground(x, y)) for y, x in np.mgrid[:401:40, :401:40].reshape(2, -1).T]
    mask = drawing.save(tmp_path / "a.tif", drawing.mask(GRID, 8, (400, 400)), transform=None, gcps=points)
    said = command("vectorize", mask).err
    assert (f"{how} fits its 121 control points" in said, "warning: " in said) == (True, warns)
    truth = shapely.transform(shapely.segmentize(lines(*GRID), 2), lambda xy: np.column_stack(on_ground(*xy.T)))
    assert warns or drawing.shared(drawing.read_layer(tmp_path / "roads.gpkg")[0], truth, 1.5) > 0.99


@pytest.mark.parametrize("resampling", ["average", "nearest"])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_only_averaged_overviews_are_read(tmp_path, resampling, dtype):
    image = np.random.default_rng(0).integers(1, 200, (1, 1024, 1024)).astype(dtype)
    path = drawing.save(tmp_path / "a.tif", image, transform=NORTH_UP @ Affine.scale(1 / 16), tiled=True)
    with rasterio.open(path, "r+") as dataset:
        dataset.build_overviews([2, 4, 8, 16], Resampling[resampling])
        # Only a reader of the full resolution sees this.
        dataset.write(np.full((1, 64, 64), 250, dtype), window=((900, 964), (900, 964)))
    pixels = patch_of(path, 1).pixels[0]
    assert np.abs(pixels[:50] - image.reshape(64, 16, 64, 16).mean(axis=(1, 3))[:50]).max() < 2
    assert (pixels[58, 58] == 250, len(open_scene(path).guesses)) == (resampling == "nearest",) * 2


def cloud_mask(folder, kind):
    """The right part of the grid, from column 250 on."""
    is_cloud, coarse = np.broadcast_to(np.arange(40) >= 25, (40, 40)), NORTH_UP @ Affine.scale(10)
    if kind == "polygons":
        return [drawing.save_vectors(folder / "clouds.gpkg", [on_map(shapely.box(250, -9, 500, 500))])]
    if kind == "degrees":
        from rasterio.warp import transform

        (x,), (y,) = transform(UTM, "EPSG:4326", [500_250], [5_300_100])
        ones = np.ones((99, 99), np.uint8)
        return [drawing.save(folder / "clouds.tif", ones, transform=Affine(1e-4, 0, x, 0, -1e-4, y), crs="EPSG:4326")]
    if kind == "udm2":
        return [drawing.save(folder / "a_udm2.tif", np.uint8([~is_cloud] + [is_cloud] * 7), transform=coarse)]
    classes = np.where(is_cloud, 9, 4 + np.eye(40)).astype(np.uint8)
    path = drawing.save(folder / ("a_SCL_20m.tif" if kind == "scl" else "classes.tif"), classes, transform=coarse)
    return [path, *["--mask-values", "8,9"] * (kind == "values")]


@pytest.mark.parametrize("kind", ["polygons", "degrees", "udm2", "scl", "values"])
def test_a_mask_leaves_ground_out(command, tmp_path, kind):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo(GRID, 9))
    result = command("extract", scene, "--method", "ridge", "--mask", *cloud_mask(tmp_path, kind))
    assert ("--mask-values overrides" in result.err) == (kind not in ("polygons", "values"))
    truth = shapely.intersection(lines(*GRID), shapely.box(0, 0, 250, 400))
    assert drawing.quality(drawing.read_layer(tmp_path / "roads.gpkg")[0], on_map(truth[:5])) > 0.97


def test_a_mask_of_classes_is_asked_about_and_one_elsewhere_is_named(command, tmp_path):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo(GRID, 9))
    assert command("extract", scene, "--mask", *cloud_mask(tmp_path, "classes")).refused("9 (37.5%)", "--mask-values")
    assert command("extract", scene, "--mask-values", 1).refused("--mask")
    far = drawing.save_vectors(tmp_path / "far.gpkg", [shapely.box(0, 0, 9, 9)])
    assert "does not overlap" in command("extract", scene, "--mask", far, "--method", "ridge", "-q").err


def test_no_command_writes_beside_an_input(command, tmp_path):
    mask = drawing.save(tmp_path / "in/mask.tif", drawing.mask(GRID, 8, (400, 400)))
    gpu_roads.vectorize(mask).write(roads := tmp_path / "in/roads.gpkg")
    for arguments in (
        ("evaluate", roads, roads, "--aoi", mask, "--report", "report.html", "--image", mask),
        ("evaluate", mask, mask),
        ("changes", roads, roads),
        ("extract", mask, "--seeds", f"{roads}:roads", "--preview", "a.png"),
        ("info", mask),
    ):
        assert command(*arguments).status == 0
    assert sorted(path.name for path in mask.parent.iterdir()) == ["mask.tif", "roads.gpkg"]


def test_odd_text_files_read_or_say_why_not(command, tmp_path):
    mask = drawing.save(tmp_path / "mask.tif", drawing.mask(GRID, 8, (400, 400)))
    (tmp_path / "run.toml").write_text('version = "1"')
    assert command("vectorize", mask, "--config", "run.toml").status == 0
    feature = '{"type":"Feature","properties":{"name":"Caf\xe9"},"geometry":{"type":"LineString","coordinates":%s}}'
    (tmp_path / "metres.geojson").write_text(feature % "[[500000,5299930],[500400,5299930]]")
    assert command("evaluate", "roads.gpkg", "metres.geojson").refused("metres.geojson", "no usable `crs` member")
    assert command("evaluate", "roads.gpkg", "metres.geojson", "--crs", UTM, "--json").json["completeness"] == 1
    (tmp_path / "old.geojson").write_bytes((feature % "[[15,47.853],[15.005,47.853]]").encode("cp1252"))
    result = command("changes", "roads.gpkg", "old.geojson")
    assert result.status == 0 and "old.geojson: is not UTF-8, and is taken as cp125" in result.err
