"""Web tiles, map sheets and sparse files, each as one scene."""

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image
from rasterio import Affine
from rasterio.windows import Window

import gpu_roads
from gpu_roads.engine import tasks
from gpu_roads.scene import opening
from gpu_roads.scene.sources import mosaic
from tests import drawing
from tests.drawing import GRID, NORTH_UP, UTM, lines, on_map

ZOOM, COLUMN, ROW = 17, 70997, 47072
PIXEL = 40_075_016.686 / (256 << ZOOM)
WEB = Affine(PIXEL, 0, -20_037_508.343, 0, -PIXEL, 20_037_508.343) @ Affine.translation(256 * COLUMN, 256 * ROW)
ROADS = [[(0, 100), (512, 140)], [(60, 0), (420, 512)], [(0, 400), (512, 330)]]


@pytest.fixture(params=[256, 2], ids=["one VRT", "a VRT for each part"])
def _most_at_once(request, monkeypatch):
    for module in (mosaic, opening):
        monkeypatch.setattr(module, "MOST_AT_ONCE", request.param)


def save_tiles(folder, modes=("RGB",) * 4, *, is_tms=False, suffix="png"):
    image = np.moveaxis(drawing.photo(ROADS, 9, (512, 512)), 0, 2)
    for (x, y), mode in zip(np.ndindex(2, 2), modes, strict=True):
        file = folder / f"{ZOOM}/{COLUMN + x}/{(1 << ZOOM) - 1 - ROW - y if is_tms else ROW + y}.{suffix}"
        file.parent.mkdir(parents=True, exist_ok=True)
        tile = Image.fromarray(image[256 * y :, 256 * x :][:256, :256])
        (tile.quantize() if mode == "P" else tile.convert(mode)).save(file)
    return folder


@pytest.mark.usefixtures("_most_at_once")
@pytest.mark.parametrize(
    "options", [{}, {"is_tms": True}, {"suffix": "jpg"}, {"modes": ("P", "RGBA", "RGB", "P")}], ids=str
)
def test_web_tiles_are_one_scene_in_their_place(tmp_path, options):
    folder = save_tiles(tmp_path / "tiles", **options)
    (coarser := folder / f"{ZOOM - 1}/{COLUMN // 2}").mkdir(parents=True)
    Image.new("RGB", (256, 256)).save(coarser / f"{ROW // 2}.png")
    network = gpu_roads.extract(folder)
    assert (network.junction_count, drawing.parts(network)) == (2, 1)
    assert drawing.shared(network, on_map(lines(*ROADS), WEB), 3) > 0.97


def test_a_batch_takes_a_folder_of_tiles_as_one_scene(tmp_path):
    save_tiles(tmp_path / "in/town")
    drawing.save(tmp_path / "in/20/11/30.tif", drawing.photo(GRID))  # a date, and a scene with its own place
    assert sorted(gpu_roads.batch(tmp_path / "in", tmp_path / "out", dry_run=True).pending) == ["30", "town"]


def save_sheets(folder, image, overlap=0, **options):
    for row, col in np.ndindex(2, 2):
        top, left = max(200 * row - overlap, 0), max(200 * col - overlap, 0)
        sheet = image[..., top : 200 * row + 200, left : 200 * col + 200].copy()
        sheet[..., : overlap * row, :] = sheet[..., : overlap * col] = 0  # a collar
        drawing.save(folder / f"{row}{col}.tif", sheet, transform=NORTH_UP @ Affine.translation(left, top), **options)
    return folder


@pytest.mark.usefixtures("_most_at_once")
@pytest.mark.parametrize(("overlap", "options"), [(0, {}), (30, {}), (30, {"nodata": 0})])
def test_sheets_give_the_network_of_the_whole(tmp_path, overlap, options):
    image = drawing.photo(GRID, 9)
    network = gpu_roads.extract(save_sheets(tmp_path / "in", image, overlap, **options), mosaic=True)
    assert np.array_equal(network.xy, gpu_roads.extract(image, transform=NORTH_UP, crs=UTM).xy)


def test_a_mosaic_is_asked_for_and_one_that_cannot_be_is_refused(command, tmp_path):
    folder = save_sheets(tmp_path / "in", drawing.mask(GRID, 8, (400, 400)))
    assert command("vectorize", folder).refused("4 scenes", "--mosaic")
    assert command("vectorize", folder, "--mosaic", "--json").json["junctions"] == 9
    assert command("vectorize", folder, "--mosaic", "-o", folder / "00.tif", "--overwrite").status == 2
    for options, words in (({"crs": "EPSG:32632"}, "CRS"), ({"crs": None, "transform": None}, "no georeference")):
        drawing.save(folder / "odd.tif", np.ones((50, 50), np.uint8), **options)
        assert command("vectorize", folder, "--mosaic", "--overwrite").refused("odd.tif", words)


def save_sparse(path, image):
    profile = {"count": len(image), "dtype": "uint8", "tiled": True, "sparse_ok": True, "compress": "deflate"}
    with rasterio.open(path, "w", "GTiff", 20_000, 20_000, crs=UTM, transform=NORTH_UP, **profile) as dataset:
        dataset.write(image, window=Window(10_000, 8000, 400, 400))
    return path


def test_only_the_stored_blocks_of_a_sparse_file_are_worked_on(tmp_path, monkeypatch):
    cores, detect = [], tasks._detect
    monkeypatch.setattr(tasks, "_detect", lambda method, core, *rest: cores.append(core) or detect(method, core, *rest))
    network = gpu_roads.extract(save_sparse(tmp_path / "sparse.tif", drawing.photo(GRID, 9)))
    assert drawing.quality(network, on_map(lines(*np.add(GRID, (10_000, 8000))))) > 0.95
    assert shapely.area(shapely.box(*np.transpose(cores))).sum() < 900**2


def test_the_empty_blocks_of_a_sparse_mask_are_ground_with_no_road(tmp_path):
    mask = save_sparse(tmp_path / "mask.tif", drawing.mask(GRID, 8, (400, 400))[None])
    assert opening.open_scene(mask, imagery=False).coverage is None
