"""Opening and reading rasters as they really come."""

import zipfile

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine
from scipy import ndimage

import gpu_roads
from gpu_roads.scene.grid import Box, Grid
from gpu_roads.scene.opening import open_scene
from gpu_roads.scene.pixels import collars, reader
from gpu_roads.scene.sample import draw_sample
from tests import drawing
from tests.drawing import GRID, NORTH_UP, lines, on_map

RGB = {"red": 1, "green": 2, "blue": 3}
FAST = ("--method", "ridge")


def noise(bands, dtype="uint8", side=64):
    return np.random.default_rng(0).integers(1, 250, (bands, side, side)).astype(dtype)


@pytest.mark.parametrize(
    ("image", "options", "roles", "guessed"),
    [
        (noise(1), {}, {"pan": 1}, False),
        (noise(3), {}, RGB, False),
        (noise(3, "uint16"), {}, RGB, True),
        (noise(4), {}, RGB | {"nir": 4}, True),
        (np.concatenate([noise(3), np.full((1, 64, 64), 255, np.uint8)]), {}, RGB, False),
        (noise(4, "uint16"), {}, {"blue": 1, "green": 2, "red": 3, "nir": 4}, True),
        (noise(4), {"names": ["NIR", "Red", "Green", "Blue"]}, {"nir": 1, "red": 2, "green": 3, "blue": 4}, False),
        (noise(3, "uint16"), {"colours": ["blue", "green", "red"]}, {"blue": 1, "green": 2, "red": 3}, False),
        (
            noise(8, "uint16"),
            {"photometric": "rgb"},
            {"coastal": 1, "blue": 2, "green": 3, "yellow": 4, "red": 5, "rededge": 6, "nir": 7, "nir2": 8},
            True,
        ),
    ],
)
def test_band_roles_come_from_metadata_or_a_stated_guess(command, tmp_path, image, options, roles, guessed):
    scene = drawing.save(tmp_path / "scene.tif", image, **options)
    found = command("info", scene, "--json").json
    assert (found["bands"], bool(found["guesses"])) == (roles, guessed)
    assert ("nothing" not in command("info", scene).out) == guessed
    stated = command("info", scene, "--bands", "Pan=1", "--json").json
    assert (stated["bands"], stated["guesses"]) == ({"pan": 1}, [])


@pytest.mark.parametrize("bands", ["red=9", "rot=1", "red", "red=0", "red=1,red=2", ","])
def test_wrong_bands_are_refused(command, tmp_path, bands):
    assert command("extract", drawing.save(tmp_path / "scene.tif", noise(3)), "--bands", bands).refused("bands")


@pytest.fixture(scope="module")
def patchy(tmp_path_factory):
    image = noise(3, side=1300)
    image[:, :200, :700] = 255
    return open_scene(
        drawing.save(
            tmp_path_factory.mktemp("patchy") / "scene.tif", image, transform=NORTH_UP @ Affine.scale(0.7, 0.9)
        )
    )


@given(
    st.tuples(st.integers(-40, 700), st.integers(-40, 700), st.integers(1, 300), st.integers(1, 300)),
    st.sampled_from([0.8, 1.0, 1.7]),
)
def test_a_pixel_is_the_same_in_every_window(patchy, place, resolution):
    grid = Grid(patchy, resolution, ("red", "blue"))
    whole, box = Box(-40, -40, 1000, 1000), Box(*place[:2], place[0] + place[2], place[1] + place[3])
    part, everything = reader.read(grid, box), reader.read(grid, whole)
    assert np.array_equal(part.pixels, everything.pixels[:, *box.inside(whole)])
    assert np.array_equal(part.valid, everything.valid[box.inside(whole)])


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("factor", [2, 3, 4, 5])
def test_a_coarser_pixel_is_the_mean_of_the_files(tmp_path, dtype, factor):
    image = np.random.default_rng(factor).integers(1, np.iinfo(dtype).max, (3, 61, 120), dtype)
    grid = Grid.near(open_scene(drawing.save(tmp_path / "scene.tif", image)), factor, ("red", "green", "blue"))
    wanted = image[:, :60].reshape(3, 60 // factor, factor, -1, factor).mean(axis=(2, 4))
    assert reader.read(grid, grid.box).pixels[:, : 60 // factor] == pytest.approx(wanted, abs=0.501)


def test_statistics_ignore_the_collar_but_a_white_roof_is_valid(tmp_path):
    image = noise(3, side=300)
    image[:, :, :150] = image[:, 100:112, 200:212] = 255
    grid = Grid.near(open_scene(drawing.save(tmp_path / "scene.tif", image)), 1.0, ("red",))
    valid = reader.read(grid, grid.box).valid
    assert (valid[:, :150].any(), valid[:, 154:].all()) == (False, True)
    assert draw_sample(grid, 0).moments[0] == pytest.approx(125, abs=2)


def test_the_black_ground_of_a_line_drawing_is_no_collar():
    assert gpu_roads.extract(drawing.mask(GRID, 8, (400, 400)) * 255, gsd=1, method="spectral").junction_count == 9


def test_masks_alpha_and_a_stated_nodata_are_honoured(tmp_path):
    image, hidden = drawing.photo(GRID), np.broadcast_to(np.arange(400) >= 250, (400, 400))
    scenes = [
        (drawing.save(tmp_path / "alpha.tif", np.concatenate([image, ~hidden[None] * np.uint8(255)])), {}),
        (drawing.save(tmp_path / "seven.tif", np.where(hidden, 7, image)), {"nodata": 7}),
        (np.ma.masked_array(image, np.broadcast_to(hidden, image.shape)), {"transform": NORTH_UP, "crs": drawing.UTM}),
    ]
    for scene, options in scenes:
        # The valid ground is outlined to one working pixel of 2 m.
        assert 500_240 <= gpu_roads.extract(scene, method="ridge", **options).xy[:, 0].max().round() <= 500_252


def test_a_palette_is_expanded(tmp_path):
    import rasterio

    scene = drawing.save(tmp_path / "scene.tif", 1 + drawing.mask(GRID, 9, (400, 400)), photometric="palette")
    with rasterio.open(scene, "r+") as dataset:
        dataset.write_colormap(1, {1: (70, 110, 60, 255), 2: (150, 150, 160, 255)})
    assert gpu_roads.extract(scene, method="ridge").junction_count == 9


@pytest.mark.parametrize("kind", ["jp2", "png", "jpg", "strips", "zip", "zip member"])
def test_containers(kind, tmp_path):
    image = drawing.photo(GRID, 9)
    if kind in ("png", "jpg"):
        scene = drawing.save(
            tmp_path / f"scene.{kind}", image, driver={"png": "PNG", "jpg": "JPEG"}[kind], crs=None, transform=None
        )
        scene.with_suffix(".wld").write_text("1\n0\n0\n-1\n500000.5\n5299999.5\n")
    elif kind == "jp2":
        scene = drawing.save(tmp_path / "scene.jp2", image, driver="JP2OpenJPEG", quality=60)
    else:
        scene = drawing.save(tmp_path / "scene.tif", image, blockysize=1, compress="lzw")
    if kind.startswith("zip"):
        with zipfile.ZipFile(tmp_path / "archive.zip", "w") as archive:
            archive.write(scene, "deep/scene.tif")
        scene = tmp_path / ("archive.zip" if kind == "zip" else "archive.zip/deep/scene.tif")
    assert drawing.quality(gpu_roads.extract(scene, method="ridge"), on_map(lines(*GRID)), 2) > 0.93


@pytest.mark.parametrize(
    ("size", "bands", "words"),
    [(5_000_000, 1, "limit of 4,000,000"), (10, 600, "over 512 bands"), (3_000_000, 1, "limit")],
)
def test_limits_are_refused_before_any_pixel_is_read(command, tmp_path, size, bands, words):
    source = "<SimpleSource><SourceFilename>part.tif</SourceFilename></SimpleSource>"
    body = f"<SRS>{drawing.UTM}</SRS><GeoTransform>0,1,0,0,0,-1</GeoTransform>"
    body += f'<VRTRasterBand dataType="Byte">{source}</VRTRasterBand>' * bands
    (tmp_path / "huge.vrt").write_text(f'<VRTDataset rasterXSize="{size}" rasterYSize="{size}">{body}</VRTDataset>')
    assert command("extract", "huge.vrt").refused("huge.vrt", words)


def test_an_aoi_in_another_crs_clips_the_result(command, tmp_path):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo(GRID, 9))
    area = on_map(shapely.Polygon([(20, 20), (300, 20), (20, 300)]))
    degrees = shapely.transform(area, lambda xy: gpu_roads.support.crs.reproject(xy, drawing.UTM, "EPSG:4326"))
    network = gpu_roads.extract(
        scene, method="ridge", aoi=drawing.save_vectors(tmp_path / "aoi.geojson", [degrees], crs="EPSG:4326")
    )
    assert drawing.quality(network, shapely.intersection(on_map(lines(*GRID)), area), 2) > 0.95
    assert shapely.contains_xy(area.buffer(0.01), *network.xy.T).all()
    far = drawing.save_vectors(tmp_path / "far.gpkg", [shapely.box(0, 0, 9, 9)])
    assert command("extract", scene, "--aoi", far).refused("far.gpkg", "does not overlap")
    assert command("extract", scene, "--aoi", drawing.save_vectors(tmp_path / "line.gpkg", lines(*GRID))).refused(
        "no polygons"
    )


@pytest.mark.parametrize("degrees", [-35, 4, 35])
@pytest.mark.parametrize("down", [-1, 1])
def test_a_sheared_scene_of_many_chunks_is_read_whole(tmp_path, degrees, down):
    """The chunks in two of its corners lie wholly outside the file."""
    transform = NORTH_UP @ Affine.scale(4, -4 * down) @ Affine.shear(degrees, 0)
    scene = open_scene(drawing.save(tmp_path / "scene.tif", np.full((3, 400, 257), 90, np.uint8), transform=transform))
    grid = Grid.near(scene, 1.0, tuple(RGB), upsample=True)
    patch = reader.read(grid, grid.box)
    assert patch.valid.sum() * grid.resolution**2 == pytest.approx(scene.footprint().area, rel=0.005)
    assert (patch.pixels[:, patch.valid > 0] == 90).all()


@given(st.integers(0, 10_000))
def test_collars_are_found_wherever_they_lie_among_the_chunks(tmp_path, monkeypatch, seed):
    """Against a search of the whole scene. Some squares are too small, or are only whole with what lies outside."""
    monkeypatch.setattr(reader, "CHUNK", 64)
    monkeypatch.setattr(collars, "_BLOCK", 60)
    rng, image = np.random.default_rng(seed), noise(3, side=200)
    for x, y, side in rng.integers((-20, -20, 1), (200, 200, 34), (3, 3)):
        image[:, max(y, 0) : max(y + side, 0), max(x, 0) : max(x + side, 0)] = 0
    grid = Grid.near(open_scene(drawing.save(tmp_path / f"{seed}.tif", image)), 1.0, tuple(RGB))
    wanted, side = np.ones((200, 200), np.uint8), collars.fill_side(1.0)
    in_square = ndimage.binary_opening(np.pad(image[0] == 0, side, constant_values=True), np.ones((side, side)))
    wanted[ndimage.maximum_filter(in_square[side:-side, side:-side], 2 * collars.FRINGE + 1)] = 0
    for box in grid.cells(170):
        assert np.array_equal(reader.read(grid, box, core=box).valid, wanted[box.inside(grid.box)])


@pytest.mark.parametrize(
    ("name", "unit", "code"),
    [
        ("NAD83 / New York West (ftUS)", ("US survey foot", 1200 / 3937), 2262),
        ("WGS 84 / UTM zone 33N", ("metre", 1), 32633),
        ("WGS 84 / UTM zone 33N", ("foot", 0.3048), None),  # its own unit says otherwise
        ("Mine grid", ("US survey foot", 1200 / 3937), None),
        ("UTM", ("metre", 1), None),
    ],
)
def test_a_crs_that_is_only_a_name_and_a_unit(command, tmp_path, name, unit, code):
    crs, place = f'LOCAL_CS["{name}",UNIT["{unit[0]}",{unit[1]!r}]]', Affine(1 / unit[1], 0, 5e5, 0, -1 / unit[1], 1e6)
    result = command(
        "vectorize",
        drawing.save(tmp_path / "mask.tif", drawing.mask(GRID, 8, (400, 400)), crs=crs, transform=place),
        "--json",
    )
    assert (result.json["length_km"], (name if code else unit[0]) in result.err) == (pytest.approx(2.4, abs=0.01), True)
    assert (drawing.read_layer(tmp_path / "roads.gpkg")[2] == f"EPSG:{code}") == bool(code)
    drawing.save_vectors(tmp_path / "map.gpkg", on_map(lines(*GRID), place), crs=crs)
    scores = gpu_roads.evaluate("roads.gpkg", "map.gpkg", crs=None if code else "metres", aoi="mask.tif")
    assert (scores.reference_km, scores.quality) == pytest.approx((2.4, 1), abs=0.01)
