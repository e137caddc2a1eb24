"""Labels as people have them, in `train` and in `evaluate`."""

import numpy as np
import pytest
import shapely

import gpu_roads
from gpu_roads.methods.learned.models.architectures import SMALL
from gpu_roads.training.data.dataset import Plane, TrainingSet
from gpu_roads.training.data.labels import hold_out, in_turn
from gpu_roads.training.data.pairs import find_pairs
from tests import drawing
from tests.drawing import GRID, lines, on_map
from tests.maps.town import in_degrees

ROAD, EAST = drawing.mask(GRID, 8, (400, 400)), shapely.box(150, -99, 499, 499)
PLAIN = {"transform": None, "crs": None}


@pytest.fixture
def image(tmp_path):
    return drawing.save(tmp_path / "image.tif", drawing.photo(GRID, 9))


def dataset_of(images, labels, scene_options=None, **options):
    return TrainingSet(drawing.labelled(find_pairs(images, labels), scene_options, **options), SMALL)


def planes_of(*arguments, **options):
    dataset = dataset_of(*arguments, **options)
    return dataset.planes(dataset.pieces[0])


@pytest.mark.parametrize("kind", ["255", "255 and --road", "polygons", "aoi", "mask"])
def test_ignored_ground_is_neither_learned_from_nor_scored(image, saved, tmp_path, kind):
    from gpu_roads.training.data.crops import cut_crop

    labels, scene_options, options = saved("all.gpkg", *GRID), {}, {"road": "1"} if "--road" in kind else {}
    if kind.startswith("255"):
        labels = drawing.save(tmp_path / "labels.tif", np.where(np.arange(400) < 150, ROAD, 255).astype(np.uint8))
    elif kind == "polygons":
        labels = saved("labels.gpkg", *GRID, EAST, label=["road"] * 6 + ["Ignore"])
    else:
        scene_options = {kind: saved("area.gpkg", EAST if kind == "mask" else shapely.box(0, 0, 150, 400))}
    dataset, rng = dataset_of(image, labels, scene_options, **options), np.random.default_rng(0)
    counts = dataset.planes(dataset.pieces[0])[Plane.LABELLED] > 0
    assert (counts[:, :148].all(), counts[:, 152:].any()) == (True, False)
    assert dataset.pieces[0].road_length == pytest.approx(850, rel=0.02)
    assert max(cut_crop(dataset, "any", 1, rng).loss_mask.sum() for _ in range(20)) <= 152 * 192
    if not scene_options:
        scores = gpu_roads.evaluate(saved("found.gpkg", *GRID, [(250, 9), (250, 60)]), labels, **options)
        assert (scores.quality, scores.roads_km) == pytest.approx((1, 0.85), abs=0.01)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"optional": [False] * 5 + [True]}, {}),
        ({"tunnel": ["no"] * 5 + ["yes"]}, {}),
        ({"highway": ["primary"] * 5 + ["track"]}, {"optional": "track"}),
    ],
)
def test_optional_roads_count_neither_way(image, saved, columns, options):
    labels = saved(
        "labels.gpkg", *[[(0, y), (80, y), (210, y), (320, y), (400, y)] for y in (70, 200, 330)], *GRID[3:], **columns
    )
    planes = planes_of(image, labels, **options)
    assert planes[Plane.LABELLED][[130, 130, 70, 130], [320, 300, 320, 210]].tolist() == [0, 255, 255, 255]
    for count in (5, 6):
        scores = gpu_roads.evaluate(saved(f"{count}.gpkg", *GRID[:count]), labels, join_crossings=True, **options)
        assert (scores.quality, scores.topo_recall, scores.reference_km) == pytest.approx(
            (1, 1, 2), abs=0.1 * (count - 5) + 0.01
        )
        assert scores.correctness == pytest.approx(1) and scores.apls_reference_onto_roads > 0.9


def test_figures_are_broken_down_by_class(command, saved, tmp_path):
    saved("labels.gpkg", *GRID, highway=["primary", "primary_link", "residential", "residential", "track", "track"])
    saved("found.gpkg", *GRID[:4], [(9, 9), (60, 9)], highway=["residential"] * 4 + ["service"])
    arguments = "evaluate", "found.gpkg", "labels.gpkg", "--buffer", 0.1
    found = command(*arguments, "--json", "--report", "r.html").json["by_class"]
    assert list(found) == ["primary", "residential", "service", "track"]
    assert found["primary"] == {
        "reference_km": pytest.approx(0.8, abs=0.01),
        "completeness": 1,
        "roads_km": None,
        "correctness": None,
    }
    assert (found["track"]["completeness"], found["service"]["correctness"]) == pytest.approx((0, 0), abs=0.01)
    assert "track" in command(*arguments).out
    page = (tmp_path / "r.html").read_text()
    assert "<th>track</th>" in page and "Completeness<small>The share of" in page


@pytest.mark.parametrize("shrink", [1, 2])
def test_a_plain_mask_takes_the_place_of_its_image(command, image, saved, tmp_path, shrink):
    mask = drawing.save(tmp_path / "mask.png", 255 * ROAD[::shrink, ::shrink], driver="PNG", **PLAIN)
    assert planes_of(image, mask)[Plane.DISTANCE][[70, 130], [30, 210]].max() < 20
    saved("truth.gpkg", *GRID)
    drawing.save(tmp_path / "placed.tif", ROAD)
    assert command("evaluate", "truth.gpkg", mask).refused("mask.png", "--gsd", "--image")
    assert command("evaluate", "truth.gpkg", mask, "--gsd", 1).refused("mask.png", "--image")
    assert command("evaluate", "truth.gpkg", mask, "--image", image, "--json").json["quality"] > 0.99
    assert command("evaluate", mask, mask, "--gsd", shrink, "--json").json["reference_km"] == pytest.approx(
        2.4, abs=0.02
    )
    assert command("evaluate", "placed.tif", mask, "--json").json["kappa"] > 0.85


def test_polygons_of_road_surface_are_labels_and_references(command, image, saved):
    surfaces = saved(
        "surfaces.gpkg", *shapely.buffer(lines(*GRID), [3, 3, 3, 9, 9, 9]), highway=["service"] * 3 + ["primary"] * 3
    )
    planes = planes_of(image, surfaces)
    assert planes[Plane.WIDTH][[70, 130], [140, 210]] / 4 == pytest.approx([6, 18], abs=1)
    scores = gpu_roads.evaluate(saved("truth.gpkg", *GRID), surfaces, join_crossings=True)
    assert (scores.quality, scores.apls, scores.by_class["primary"]["reference_km"]) == pytest.approx(
        (1, 1, 1.2), abs=0.05
    )
    saved("houses.gpkg", *(shapely.box(x, 0, x + 12, 20) for x in range(0, 400, 30)))
    assert command("evaluate", "truth.gpkg", "houses.gpkg").refused("houses.gpkg", "too compact")


@pytest.mark.parametrize(
    ("photo", "mask"), [("{}_sat.jpg", "{}_mask.png"), ("image_{}.png", "gt_{}.png"), ("{}.png", "{}-labels.png")]
)
def test_images_and_masks_in_one_folder_are_pairs(tmp_path, photo, mask):
    for number in (1, 2, 12):
        for name in (photo, mask):
            (tmp_path / name.format(number)).touch()
    found = {(pair.image.name, pair.roads.name) for pair in find_pairs(tmp_path, tmp_path)}
    assert found == {(photo.format(number), mask.format(number)) for number in (1, 2, 12)}
    (tmp_path / mask.format(2)).unlink()
    with pytest.raises(gpu_roads.InputError, match="has no centrelines or mask"):
        find_pairs(tmp_path, tmp_path)


@pytest.mark.parametrize(("with_roads", "held"), [("abc", "c"), ("ab", "b"), ("ac", "c"), ("c", ""), ("a", "")])
def test_roads_are_both_learned_from_and_held_out(saved, tmp_path, with_roads, held):
    (tmp_path / "labels").mkdir()
    for name in "abc":
        drawing.save(tmp_path / f"images/{name}.tif", drawing.photo([], shape=(99, 99)))
        saved(f"labels/{name}.geojson", *GRID * (name in with_roads))
    pairs = find_pairs(tmp_path / "images", tmp_path / "labels")
    [rest], found = hold_out([drawing.labelled(pairs)], in_turn([pairs]))
    assert ("".join(one.pair.image.stem for one in found), len(rest)) == (held, 3 - len(held))


@pytest.mark.usefixtures("brief_calibration")
def test_training_takes_one_folder_or_geometry(command, image, tmp_path):
    drawing.save(tmp_path / "set/1_sat.png", drawing.photo(GRID, 9), driver="PNG", **PLAIN)
    drawing.save(tmp_path / "set/1_mask.png", np.stack([255 * ROAD] * 3), driver="PNG", **PLAIN)
    brief = {"fine_tune": True, "steps": 1, "batch_size": 2, "workers": 1}
    assert (
        command("train", "set", "--gsd", 1, "--fine-tune", "--steps", 1, "--batch-size", 2, "--json").json["quality"]
        > 0.9
    )
    west = on_map(shapely.box(0, 0, 150, 400))
    assert gpu_roads.train(image, list(on_map(lines(*GRID[:4]))), aoi=west, output="b.onnx", **brief).quality > 0.9


@pytest.mark.parametrize("length", [0, 0.05, 0.3])
def test_a_line_of_next_to_no_length_does_no_harm(image, tmp_path, length):
    paths = [*GRID, [(140, 70), (140, 70 + length)], [(9, 9), (9, 9 + length)]]
    labels = drawing.save_vectors(tmp_path / "labels.geojson", in_degrees(paths), crs="EPSG:4326")
    assert dataset_of(image, labels).pieces[0].road_length == pytest.approx(2400, rel=0.01)
    assert gpu_roads.read(labels).length_km == pytest.approx(2.4, abs=0.01)
