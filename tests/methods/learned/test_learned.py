"""The shipped model, and the tracing of its probabilities."""

import numpy as np
import pytest
import shapely

import gpu_roads
from gpu_roads.methods.learned.models.loading import SHIPPED, load_model
from gpu_roads.scene.grid import Grid
from gpu_roads.scene.opening import open_scene
from tests import drawing
from tests.drawing import GRID, NORTH_UP, lines, on_map
from tests.models import write_model


def test_the_shipped_model_is_small_and_sees_no_farther_than_it_says(cpu):
    model = load_model(None)
    assert SHIPPED.stat().st_size < 8e6
    image = np.random.default_rng(0).normal(size=(3, 352, 352)).astype(np.float32)
    infer = cpu.network(model.content)
    [plain] = infer(image, [(352, 352)])
    for place in range(168, 168 + model.spec.stride):
        poked = image.copy()
        poked[:, place, place] += 1000
        reach = np.abs(np.argwhere(infer(poked, [(352, 352)])[0] != plain) - place).max()
        assert 40 < reach <= model.spec.receptive_radius


@pytest.mark.parametrize("gsd", [0.3, 0.6, 2.0, 3.0])
def test_pixel_sizes_from_0_3_to_3_m(town, gsd):
    from PIL import Image

    grey = Image.fromarray(town.image[:, 100:500, 100:500].mean(axis=0).astype(np.float32)).resize(
        (round(400 / gsd),) * 2, Image.Resampling.LANCZOS
    )
    place = NORTH_UP @ drawing.Affine.translation(100, 100) @ drawing.Affine.scale(400 / grey.width)
    network = gpu_roads.extract(np.asarray(grey), transform=place, crs=town.crs)
    truth = shapely.intersection(town.roads, on_map(shapely.box(100, 100, 500, 500)))
    assert (network.method, drawing.quality(network, shapely.get_parts(truth)) > 0.85) == ("learned", True)


def faint_bend(path, level):
    """A road whose bend shows only at `level`, and an image that a plain model turns into that probability."""
    angles = np.radians(np.linspace(-90, -45, 20))
    bend = np.column_stack([100 + 50 * np.cos(angles), 110 + 50 * np.sin(angles)])
    sure = [[(0, 60), (100, 60)], [bend[-1], bend[-1] + 150]]
    probability = np.maximum(0.95 * drawing.cover(sure, 7, (200, 300)), level * drawing.cover([bend], 7, (200, 300)))
    logits = np.log((probability + 0.004) / (1.004 - probability))
    return drawing.save(path, np.float32([logits] * 3)), [*sure, bend]


@pytest.mark.parametrize(("level", "path_m", "parts"), [(0.4, 60, 1), (0.4, 0, 2), (0.0, 60, 2)])
@pytest.mark.parametrize("tile_size", [4096, 64])
def test_a_gap_is_bridged_along_the_faint_road_and_only_there(tmp_path, level, path_m, parts, tile_size):
    scene, roads = faint_bend(tmp_path / "bend.tif", level)
    model = write_model(tmp_path / "m.onnx", weights=[[1, 0, 0]], bias=[0], normalisation="raw", threshold="0.75")
    values = {"path_m": path_m, "path_doubt_m": 40, "learned.low_threshold": 0.7, "gap_m": 0, "undershoot_m": 0}
    network = gpu_roads.extract(scene, model=model, set=values, tile_size=tile_size)
    assert (drawing.parts(network), network.junction_count) == (parts, 0)
    assert drawing.share_near(network, on_map(lines(*roads)), 3.0) > 0.99


@pytest.mark.parametrize("degrees", [20, 35, 55])
@pytest.mark.parametrize("turns", range(4))
def test_carriageways_that_leave_the_scene_aslant_are_not_joined_along_its_border(tmp_path, degrees, turns):
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    roads = [150 + np.outer([-400, 400], along) + side * along[::-1] * (1, -1) for side in (-7, 7)]
    sure = np.pad(drawing.cover(roads, 7, (300, 300))[4:-4, 4:-4], 4)  # a model is less sure at the border
    probability = np.maximum(0.95 * sure, 0.3 * drawing.cover(roads, 16, (300, 300)))
    logits = np.rot90(np.log((probability + 0.004) / (1.004 - probability)), turns)
    model = write_model(tmp_path / "m.onnx", weights=[[1, 0, 0]], bias=[0], normalisation="raw", threshold="0.7")
    values = {"path_doubt_m": 40, "learned.low_threshold": 0.4, "rung_m": 0}
    network = gpu_roads.extract(drawing.save(tmp_path / "two.tif", np.float32([logits] * 3)), model=model, set=values)
    assert (drawing.parts(network), network.junction_count) == (2, 0)


@pytest.mark.parametrize(("end_share", "length"), [(1.0, 100), (0.9, 100), (0.75, 124)])
def test_a_dead_end_runs_on_where_it_fades_but_no_road_starts_there(end_share, length):
    shape, sure, faint = (120, 200), [[(0, 40), (100, 40)]], [[(100, 40), (124, 40)], [(0, 90), (200, 90)]]
    probability = np.maximum(0.95 * drawing.cover(sure, 7, shape), 0.64 * drawing.cover(faint, 7, shape))
    network = gpu_roads.vectorize(np.float32(probability), gsd=1, set={"threshold": 0.8, "end_share": end_share})
    assert network.length_m.tolist() == pytest.approx([length], abs=5)


@pytest.mark.parametrize("gsd", [1, 3, 5, 10])
@pytest.mark.parametrize("noise", [2, 8])
def test_a_sensors_noise_is_no_road(gsd, noise):
    sea, place = drawing.photo([], shape=(160, 160), noise=noise), NORTH_UP @ drawing.Affine.scale(gsd)
    assert len(gpu_roads.extract(sea, transform=place, crs=drawing.UTM, method="learned")) == 0


@pytest.mark.parametrize("gsd", [2, 4.5, 10])
def test_the_strides_fall_on_the_edges_of_enlarged_pixels_wherever_the_scene_lies(tmp_path, gsd):
    for x, y in np.random.default_rng(0).uniform(0, 100, (10, 2)):
        place = NORTH_UP @ drawing.Affine.translation(x, y) @ drawing.Affine.scale(gsd)
        scene = open_scene(drawing.save(tmp_path / f"{x}.tif", np.ones((3, 64, 64), np.uint8), transform=place))
        grid = Grid.near(scene, load_model(None).spec.resolution_for(scene.gsd, None), scene.roles, upsample=True)
        assert np.mod(grid.phase(16), 2 if gsd == 2 else 4).tolist() == [0, 0]


@pytest.mark.parametrize(("gsd", "col", "row"), [(1, 3, 5), (1, 17, 8), (0.5, 6, 2)])
def test_cropping_a_scene_moves_no_road(gsd, col, row):
    image = drawing.photo([np.divide(path, gsd) for path in GRID], 7 / gsd, (round(400 / gsd),) * 2, noise=25)
    place = drawing.NORTH_UP @ drawing.Affine.scale(gsd)
    options = {"crs": drawing.UTM, "set": {"simplify_m": 0.05}}  # or a road's far end would choose its vertices
    whole, cropped = (
        gpu_roads.extract(image[:, y:, x:], transform=place @ drawing.Affine.translation(x, y), **options)
        for x, y in ((0, 0), (col, row))
    )
    assert drawing.share_near(cropped, whole, 0.2) > 0.9
