"""The many ways in which masks code their roads."""

import numpy as np
import pytest
import rasterio
from rasterio import Affine
from scipy.ndimage import gaussian_filter

import gpu_roads
from tests import drawing
from tests.drawing import GRID, NORTH_UP, lines, on_map

ROAD = drawing.mask(GRID, 8, (400, 400))
SOFT = gaussian_filter(ROAD.astype(np.float32), 1.2)
LAND = np.uint8(np.indices((400, 400)).sum(axis=0) // 280)
CLASSES = np.where(ROAD, 3, LAND)
COLOURS = np.array([(60, 16, 152), (132, 41, 246), (254, 221, 58), (0x6E, 0xC1, 0xE4)], np.uint8)


def in_colour(share, road, ground=(0, 0, 0)):
    return np.uint8([np.round(one + share * (float(other) - one)) for one, other in zip(ground, road, strict=True)])


def is_the_grid(path):
    return drawing.shared(drawing.read_layer(path)[0], on_map(lines(*GRID)), 0.8) > 0.999


GUESSED = {
    "one and two": (ROAD + 1, {}, "2 is taken as road"),
    "two and one": (2 - ROAD, {}, "1 is taken as road"),
    "ignore": (np.where(np.indices(ROAD.shape).max(axis=0) < 50, 255, ROAD), {}, "ignore"),
    "red on black": (in_colour(ROAD, (255, 0, 0)), {}, "#ff0000"),
    "soft blue on white": (in_colour(drawing.cover(GRID, 8, (400, 400)), (0, 0, 200), (255,) * 3), {}, "#0000c8"),
    "percent": (np.uint8(SOFT * 100), {}, "from 0 to 100"),
    "percent in floats": (SOFT * 100, {}, "from 0 to 100"),
    "ten thousand": (np.uint16(SOFT * 10_000), {}, "from 0 to 10000"),
    "softmax": (np.stack([1 - SOFT, SOFT]), {}, "band 2"),
    "softmax, road first": (np.stack([SOFT, 1 - SOFT]), {}, "band 1"),
    "logits": (SOFT * 14 - 7, {}, "logits"),
    "logits in bytes": (np.int8(np.round(SOFT * 14 - 7)), {}, "logits"),
    "the ground's logits": (7 - SOFT * 14, {}, "ground's logits"),
    "two logits": (np.stack([3 - SOFT * 5, SOFT * 9 - 4]), {}, "band 2"),
    "opposite logits": (np.stack([SOFT * 8 - 4, 4 - SOFT * 8]), {}, "band 1"),
    "logarithms": (np.log(SOFT.clip(1e-4, 1)), {}, "logarithms"),
    "tanh": (2 * SOFT - 1, {}, "from -1 to 1"),
    "a sum of three": (3 * SOFT, {}, "from 0 to 3"),
    "a sum of two bytes": (np.uint16(np.round(SOFT / SOFT.max() * 510)), {}, "from 0 to 510"),
    "twelve bits": (np.uint16(np.round(SOFT / SOFT.max() * 4095)), {}, "from 0 to 4095"),
    "untagged gaps": (
        np.where(np.indices(ROAD.shape).max(axis=0) < 50, np.float32(-1), SOFT),
        {},
        "-1 is taken as no data",
    ),
    "dark on white": (255 - 255 * ROAD, {}, "0 is taken as road"),
    "soft dark on white": (np.uint8(255 - 255 * SOFT), {}, "dark on white"),
    "road as nodata": (255 * ROAD, {"nodata": 255}, "nodata"),
    "one as nodata": (ROAD, {"nodata": 1}, "nodata"),
    "alpha alone": (np.stack([0 * ROAD] * 3 + [255 * ROAD]), {"photometric": "rgb", "alpha": "yes"}, "alpha"),
    "red on clear": (
        np.stack([255 * ROAD, 0 * ROAD, 0 * ROAD, 255 * ROAD]),
        {"photometric": "rgb", "alpha": "yes"},
        "alpha",
    ),
}


@pytest.mark.parametrize("kind", GUESSED)
def test_a_mask_is_read_with_its_guess_printed(command, tmp_path, kind):
    image, options, words = GUESSED[kind]
    result = command("vectorize", drawing.save(tmp_path / "mask.tif", image, **options))
    assert (result.status, words in result.err) == (0, True), result.err
    assert is_the_grid(tmp_path / "roads.gpkg")


def with_palette(path, indices):
    with rasterio.open(drawing.save(path, indices, photometric="palette"), "r+") as dataset:
        dataset.write_colormap(1, {n: (*colour, 255) for n, colour in enumerate(COLOURS.tolist())})
    return path


@pytest.mark.parametrize(
    ("kind", "listed", "road"),
    [
        ("classes", "3 (11.6%)", "3"),
        ("tens", "130 (11.6%)", "130"),
        ("two road classes", "5 (", "3,5"),
        ("colours", "#6ec1e4 (11.6%)", "#6EC1E4"),
        ("palette", "3 (11.6%)", "3"),
        ("palette", "3 (11.6%)", "#6ec1e4"),
        ("softmax", "2 (11.6%)", "2"),
        ("oblong pixels", "3 (11.6%)", "3"),
    ],
)
def test_a_map_of_classes_asks_for_the_road(command, tmp_path, kind, listed, road):
    path = tmp_path / "map.tif"
    images = {
        "tens": CLASSES * 10 + 100,
        "two road classes": np.where(ROAD & (LAND == 1), 5, CLASSES),
        "colours": np.moveaxis(COLOURS[CLASSES], 2, 0),
        "softmax": np.stack([(1 - SOFT) * 0.7, (1 - SOFT) * 0.3, SOFT]),
    }
    if kind == "palette":
        with_palette(path, CLASSES)
    elif kind == "oblong pixels":
        drawing.save(path, CLASSES.repeat(2, 1), transform=NORTH_UP @ Affine.scale(0.5, 1))
    else:
        drawing.save(path, images.get(kind, CLASSES))
    assert command("vectorize", path).refused("map.tif", "--road", listed)
    assert command("vectorize", path, "--road", road).status == 0
    assert is_the_grid(tmp_path / "roads.gpkg")


@pytest.mark.parametrize("classes", [16, 17, 40])
@pytest.mark.parametrize("kind", ["float32", "uint16", "oblong pixels"])
def test_probabilities_of_many_classes_are_read_as_those_of_few(command, tmp_path, classes, kind):
    image = np.stack([*[(1 - SOFT) / (classes - 2)] * (classes - 2), 0.4 * SOFT, 0.6 * SOFT])
    if kind == "oblong pixels":
        drawing.save(tmp_path / "map.tif", image.repeat(2, 2), transform=NORTH_UP @ Affine.scale(0.5, 1))
    else:
        drawing.save(tmp_path / "map.tif", np.round(image * 10_000).astype(kind))
    result = command("vectorize", "map.tif", "--road", f"{classes - 2},{classes - 1}")
    assert result.status == 0, result.err
    assert is_the_grid(tmp_path / "roads.gpkg")


def test_a_road_value_that_is_wrong_is_named(command, tmp_path):
    path = drawing.save(tmp_path / "map.tif", CLASSES)
    assert "warning: " in command("vectorize", path, "--road", 7, "-q").err
    for road, words in (("red", "no value or colour"), ("#ff0000", "no colours")):
        assert command("vectorize", path, "--road", road, "--overwrite").refused(words)
    assert command("extract", path, "--set", "road=3", "--overwrite").refused("vectorize")


def test_scale_tags_palettes_and_real_gaps(tmp_path):
    with rasterio.open(scaled := drawing.save(tmp_path / "scaled.tif", np.uint16(SOFT * 400 + 100)), "r+") as dataset:
        dataset.scales, dataset.offsets = [1 / 400], [-0.25]
    for path in (scaled, with_palette(tmp_path / "palette.tif", 1 - ROAD)):
        assert gpu_roads.vectorize(path).junction_count == 9
    blank = np.where(np.arange(400) < 200, 255, 0 * ROAD).astype(np.uint8)
    assert len(gpu_roads.vectorize(drawing.save(tmp_path / "gap.tif", blank, nodata=255))) == 0


def test_a_class_that_the_survey_missed_is_not_read_in_silence(monkeypatch):
    from gpu_roads.scene.pixels import survey

    monkeypatch.setattr(survey, "_WINDOWS", 1)
    with pytest.raises(gpu_roads.InputError, match="holds the value 3"):
        gpu_roads.vectorize(np.hstack([ROAD, ROAD, CLASSES]), gsd=1)


def test_evaluate_reads_masks_as_vectorize_does(tmp_path):
    found, wanted = drawing.save(tmp_path / "a.tif", 255 - 255 * ROAD), drawing.save(tmp_path / "b.tif", CLASSES)
    scores = gpu_roads.evaluate(found, wanted, road="3")
    assert (scores.quality, scores.kappa) == (1, 1)


@pytest.mark.parametrize("tile_size", [None, 64])
@pytest.mark.parametrize("kind", [bool, np.float32])
def test_noise_is_refused_before_it_is_formed(monkeypatch, kind, tile_size):
    image = np.zeros((1100, 1100), np.float32)
    image[450:, 450:] = np.random.default_rng(0).random((650, 650))
    monkeypatch.delattr("gpu_roads.network.forming.pipeline.connect")
    with pytest.raises(gpu_roads.InputError, match=r"over the limit of 100, so it holds noise"):
        gpu_roads.vectorize(image > 0.5 if kind is bool else image, gsd=1, tile_size=tile_size)


def test_the_densest_town_is_no_noise():
    streets = np.arange(600) % 25 < 6
    assert gpu_roads.vectorize(streets[:, None] | streets, gsd=1).length_km / 0.36 == pytest.approx(80, rel=0.06)


@pytest.mark.parametrize("count", [6, 40, 900])
def test_numbered_roads_are_a_question_whose_answer_is_a_range(command, tmp_path, count):
    rows, cols = np.indices(ROAD.shape) // (133 if count < 64 else 14)
    numbers = np.uint16(ROAD * (1 + (7 * rows + 31 * cols) % count))
    mask = drawing.save(tmp_path / "mask.tif", numbers)
    assert command("vectorize", mask).refused("mask.tif", f"--road {numbers[numbers > 0].min()}-{numbers.max()}")
    for road in (f"1-{count}", "1-", f"1,2..{count}"):
        assert command("vectorize", mask, "--road", road, "--overwrite").status == 0
        assert is_the_grid(tmp_path / "roads.gpkg")
    assert command("vectorize", mask, "--road", "9-1", "--overwrite").refused("--road 9-1")


def test_logits_of_several_classes_are_a_question(command, tmp_path):
    mask = drawing.save(tmp_path / "mask.tif", np.float32([10 * (kind == CLASSES) - 5 for kind in range(4)]))
    assert command("vectorize", mask).refused("mask.tif", "logits", "--road CLASS")
    assert command("vectorize", mask, "--road", 3).status == 0 and is_the_grid(tmp_path / "roads.gpkg")


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (0.48 * SOFT / SOFT.max(), "highest probability is 0.48"),
        (0.53 * SOFT / SOFT.max(), "highest probability is 0.53"),
        (np.uint8(110 * SOFT / SOFT.max()), "highest probability is 0.43"),
        (np.uint8(np.pad(np.ones((3, 3)), 90)), "under 8 m long"),
    ],
)
def test_a_mask_that_gives_little_or_nothing_says_why(command, tmp_path, image, words):
    result = command("vectorize", drawing.save(tmp_path / "mask.tif", image), "--quiet")
    assert (result.status, words in result.err) == (0, True), result.err
    if "--set" in result.err:  # and its advice works
        assert command("vectorize", "mask.tif", "--overwrite", "--set", result.err.split()[-1], "--quiet").err == ""
        assert is_the_grid(tmp_path / "roads.gpkg")


def test_an_empty_mask_needs_no_excuse(command, tmp_path):
    assert command("vectorize", drawing.save(tmp_path / "mask.tif", 0 * SOFT), "--quiet") == (0, "", "")
