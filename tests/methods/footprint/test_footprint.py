"""Road trees, their seeds and their pruning (Hu et al. 2007)."""

import numpy as np
import pytest
import shapely

import gpu_roads
from gpu_roads.methods.footprint import pruning
from tests import drawing
from tests.drawing import GRID, lines, on_map


def test_footprints_leak_into_a_car_park_and_pruning_takes_most_of_that_back():
    park, leaks = shapely.box(246, 111, 289, 164), np.zeros(2)
    for seed in range(6):
        image = drawing.photo([*GRID, [(210, 135), (250, 135)]], 9, seed=seed)
        image[:, 105:170, 240:295] = drawing.photo([], shape=(65, 55), ground=(152, 152, 158), seed=seed)
        whole, pruned = (
            gpu_roads.extract(image, gsd=1, method="footprint", set={"prune": prune, "max_width_m": 70, "spur_m": 0})
            for prune in (False, True)
        )
        leaks += [shapely.length(shapely.intersection(one.geometries(), park)).sum() for one in (whole, pruned)]
        assert drawing.quality(pruned, lines(*GRID)) > 0.9
        assert np.median(pruned.width_m) == pytest.approx(9, abs=1.5)
    assert leaks[0] > 30
    assert leaks[1] < leaks[0] / 4


def test_footprint_classes_reach_the_nodes():
    roads = [[(0, 100), (300, 100), (300, 400)], [(100, 0), (100, 250)], [(300, 300), (150, 300)]]
    corners = []
    for seed in range(6):
        network = gpu_roads.extract(drawing.photo(roads, 9, seed=seed), gsd=1, method="footprint")
        corner, *junctions = (network.node_xy[network.node_kind == kind] for kind in "LTX")
        assert np.vstack(junctions) == pytest.approx(np.array([(300, 300), (100, 100)]), abs=7)
        corners += corner.tolist()
    # A tree may step over a corner, and then no footprint there is an L.
    assert 5 <= len(corners) <= 6
    assert np.abs(np.subtract(corners, (300, 100))).max() < 9


@pytest.mark.parametrize("radius", range(90, 170, 10))
def test_trees_that_run_twice_around_a_ring_give_one_road(radius):
    ring = shapely.Point(200, 200).buffer(radius).exterior
    network = gpu_roads.extract(drawing.photo([ring], 9), gsd=1, method="footprint")
    assert network.length_m.tolist() == pytest.approx([ring.length], rel=0.03)


def test_a_users_seed_grows_across_tiles_and_bad_seeds_are_named(command, tmp_path):
    wanted, other = [(0, 60), (1400, 90)], [(0, 150), (1400, 160)]
    image = drawing.photo([wanted, other], 9, (200, 1400))
    image[:, 190:] = 0
    scene = drawing.save(tmp_path / "scene.tif", image, nodata=0)
    places = on_map(np.array([shapely.LineString([(20, 60), (40, 61)]), shapely.Point(-50, 0), shapely.Point(50, 196)]))
    seeds = drawing.save_vectors(tmp_path / "seeds.gpkg", places)
    result = command("extract", scene, "--seeds", seeds, "--set", "automatic_seeds=false", "--tile-size", 128)
    assert "off the scene: seed 2" in result.err
    assert "on nodata: seed 3" in result.err
    roads = drawing.read_layer(tmp_path / "roads.gpkg")[0]
    assert (len(roads), drawing.quality(roads, on_map(lines(wanted))) > 0.98) == (1, True)
    command("extract", scene, "--seeds", seeds, "--overwrite")
    assert shapely.length(drawing.read_layer(tmp_path / "roads.gpkg")[0]).sum() == pytest.approx(2800, rel=0.03)
    bad = drawing.save_vectors(tmp_path / "bad.gpkg", places[1:])
    assert command("extract", scene, "--seeds", bad, "--overwrite").refused("bad.gpkg", "every seed")


def test_the_mixture_of_the_papers_figure_9_is_recovered():
    rng = np.random.default_rng(0)
    off, road = rng.lognormal(-0.282, 0.604, 8000), rng.lognormal(0.479, 0.205, 12000)
    mixture = pruning.fit_mixture(np.concatenate([off[off < 3], road]), road[:200])
    assert tuple(mixture) == pytest.approx((0.4, -0.282, 0.604, 0.479, 0.205), abs=0.06)
    assert (mixture.road_probability(np.array([0.8, 1.3, 2.1])) > 0.5).tolist() == [False, True, True]


@pytest.mark.parametrize("count", [0, 3, 5000])
def test_one_mode_or_few_samples_keep_the_roads(count):
    ratios = np.random.default_rng(0).lognormal(0.7, 0.1, count)
    mixture = pruning.fit_mixture(ratios, ratios[:50])
    assert (mixture.road_probability(np.array([1.8, 2.0, 2.3, 9.0])) > 0.5).tolist() == [True, True, True, False]


def test_the_three_rules_of_pruning():
    parent = np.array([-1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 1])
    probability = np.array([1, 0, 1, 1, 0, 1, 1, 1, 0, 0, 1.0])
    # 1 branches and takes its best child's; 4 lies between roads; 10 is a short branch.
    assert np.flatnonzero(~pruning.prune(parent, probability)).tolist() == [8, 9, 10]


@pytest.mark.parametrize("seed", range(8))
def test_the_fit_holds_where_the_two_parts_overlap(seed):
    rng = np.random.default_rng(seed)
    share, shift = rng.uniform(0.25, 0.6), rng.uniform(0.4, 0.9)
    off, road = rng.lognormal(0.5 - shift, 0.55, int(4000 * share)), rng.lognormal(0.5, 0.3, int(4000 * (1 - share)))
    mixture = pruning.fit_mixture(np.concatenate([off, road]), road[:150])
    assert (mixture.road_mu, mixture.road_sigma) == pytest.approx((0.5, 0.3), abs=0.08)
    ratios, drawn_from = np.concatenate([off, road]), pruning.Mixture(share, 0.5 - shift, 0.55, 0.5, 0.3)
    assert np.mean((mixture.road_probability(ratios) > 0.5) == (drawn_from.road_probability(ratios) > 0.5)) > 0.85


def test_pruning_takes_back_the_drives_and_roofs_beside_a_street():
    street = [(0, 150), (600, 150)]
    drives = [
        [(x, 150), (x, 150 + side * 24), (x + 16, 150 + side * 30)] for x in range(40, 580, 70) for side in (-1, 1)
    ]
    image = np.maximum(
        drawing.photo([street], 9, (300, 600)), drawing.photo(drives, 6, (300, 600), road=(125, 135, 125))
    )
    whole, pruned = (
        gpu_roads.extract(image, gsd=1, method="footprint", set={"prune": prune}) for prune in (False, True)
    )
    assert drawing.share_near(lines(street), pruned, 5) > 0.95
    assert drawing.quality(pruned, lines(street)) > drawing.quality(whole, lines(street)) + 0.03


@pytest.mark.parametrize("place", range(40, 48))
@pytest.mark.parametrize("is_upright", [False, True])
def test_no_narrow_road_slips_between_the_seeds(place, is_upright):
    image = drawing.photo([[(-50, place), (450, place)]], 6, (90, 400))
    network = gpu_roads.extract(image.swapaxes(1, 2) if is_upright else image, gsd=1, method="footprint")
    assert network.length_km == pytest.approx(0.4, rel=0.03)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_ratio_far_from_both_modes_still_has_a_probability(dtype):
    probability = pruning.Mixture(0.3, 0.0, 0.01, 1.0, 0.01).road_probability(np.geomspace(1e-9, 1e3, 50, dtype=dtype))
    assert ((probability >= 0) & (probability <= 1)).all()
