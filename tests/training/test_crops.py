"""Where crops are cut."""

import numpy as np
import pytest

from tests import drawing
from tests.drawing import GRID, lines, on_map

pytest.importorskip("torch")


def test_a_scene_gets_crops_by_the_root_of_its_roads_length(tmp_path, monkeypatch):
    from gpu_roads.training.crops import cut_crop
    from gpu_roads.training.examples import Examples
    from gpu_roads.training.pairs import Pair

    pairs = [
        Pair(
            drawing.save(tmp_path / f"{name}.tif", drawing.photo(roads, 9)),
            drawing.save_vectors(tmp_path / f"{name}.geojson", on_map(lines(*roads))),
        )
        for name, roads in (("country", GRID[:1]), ("town", GRID))
    ]
    examples, rng, chosen = Examples(pairs, {}), np.random.default_rng(0), []
    planes, (country, town) = examples.planes, examples.pieces
    monkeypatch.setattr(examples, "planes", lambda piece: chosen.append(piece) or planes(piece))
    for _ in range(400):
        cut_crop(examples, "road", 1, rng)
    assert town.road_length > 3 * country.road_length
    ratio = chosen.count(town) / chosen.count(country)
    assert ratio == pytest.approx((town.road_length / country.road_length) ** 0.5, rel=0.25)
