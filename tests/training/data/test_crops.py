"""Where crops are cut."""

import numpy as np
import pytest

from gpu_roads.methods.learned.models.architectures import SMALL
from tests import drawing
from tests.drawing import GRID, lines, on_map

pytest.importorskip("torch")


def test_a_scene_gets_crops_by_the_root_of_its_roads_length(tmp_path, monkeypatch):
    from gpu_roads.training.data.crops import cut_crop
    from gpu_roads.training.data.dataset import TrainingSet
    from gpu_roads.training.data.pairs import Pair

    pairs = [
        Pair(
            drawing.save(tmp_path / f"{name}.tif", drawing.photo(roads, 9)),
            drawing.save_vectors(tmp_path / f"{name}.geojson", on_map(lines(*roads))),
        )
        for name, roads in (("country", GRID[:1]), ("town", GRID))
    ]
    dataset, rng, chosen = TrainingSet(drawing.labelled(pairs), SMALL), np.random.default_rng(0), []
    pixels, (country, town) = dataset.pixels, dataset.pieces
    monkeypatch.setattr(dataset, "pixels", lambda piece: chosen.append(piece) or pixels(piece))
    for _ in range(400):
        cut_crop(dataset, "road", 1, rng)
    assert town.road_length > 3 * country.road_length
    ratio = chosen.count(town) / chosen.count(country)
    assert ratio == pytest.approx((town.road_length / country.road_length) ** 0.5, rel=0.25)


@pytest.mark.parametrize("seed", range(8))
def test_a_border_blanks_the_detectors_margin_along_whole_sides_and_is_left_out_of_the_loss(seed):
    import torch

    from gpu_roads.methods.learned.method import Learned
    from gpu_roads.training.augment.occlusion import add_border
    from gpu_roads.training.data.crops import CROP, Crop

    whole = torch.ones(CROP, CROP)
    crop = Crop(1.0, whole.expand(3, -1, -1), None, whole, whole, whole, whole)
    add_border(crop, np.random.default_rng(seed))
    inside = crop.valid.nonzero().numpy()
    first, last = inside.min(axis=0), inside.max(axis=0)
    margins = [margin for margin in (*first, *(CROP - 1 - last)) if margin]
    assert len(inside) == np.prod(last - first + 1)
    assert len(margins) in (1, 2)
    assert all(Learned.margin <= margin < 2 * Learned.margin for margin in margins)
    assert torch.equal(crop.loss_mask, crop.valid)


def test_a_coarse_scene_is_learned_on_the_grid_that_it_runs_on(tmp_path):
    from gpu_roads.training.data.dataset import TrainingSet
    from gpu_roads.training.data.pairs import find_pairs

    place = drawing.NORTH_UP @ drawing.Affine.scale(10)
    image = drawing.save(tmp_path / "coarse.tif", drawing.photo(GRID, 2, (80, 90)), transform=place)
    labels = drawing.save_vectors(tmp_path / "roads.gpkg", on_map(lines(*GRID), place))
    [piece] = TrainingSet(drawing.labelled(find_pairs(image, labels)), SMALL).pieces
    assert (piece.shape, piece.road_length) == ((320, 360), pytest.approx(680, rel=0.02))
