"""What every method must do, and what each does of its own."""

import numpy as np
import pytest
import rasterio
import shapely

import gpu_roads
from gpu_roads.methods.footprint import pruning
from gpu_roads.methods.lines import snakes
from gpu_roads.methods.lines.fuzzy import trapezoid
from gpu_roads.methods.lines.thresholds import yen_threshold, yen_thresholds
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from gpu_roads.support.config_files import presets
from tests import drawing
from tests.conftest import METHODS
from tests.drawing import GRID, lines, on_map

every_method = pytest.mark.parametrize("method", METHODS)


@every_method
def test_the_town_is_found_and_tiles_and_workers_change_nothing(method, town, town_file):
    whole = gpu_roads.extract(town_file, method=method, tile_size=4096, workers=1)
    tiled = gpu_roads.extract(town_file, method=method, tile_size=256, workers=3)
    assert drawing.quality(whole, town.roads) > 0.8
    assert drawing.shared(whole, tiled, 1.0) > (0.9 if method == "footprint" else 0.995)
    assert np.array_equal(tiled.xy, gpu_roads.extract(town_file, method=method, tile_size=256, workers=1).xy)


@every_method
@pytest.mark.parametrize(
    "colours",
    [{}, {"ground": (190, 170, 130), "road": (60, 62, 68)}, {"ground": 70, "road": 170}, {"ground": 170, "road": 70}],
    ids=["bright", "dark asphalt", "pan bright", "pan dark"],
)
def test_a_street_grid_is_one_network_with_one_node_to_a_crossing(method, colours):
    network = gpu_roads.extract(drawing.photo(GRID, 9, **colours), gsd=1, method=method)
    assert drawing.quality(network, lines(*GRID)) > 0.93
    assert (drawing.parts(network), network.junction_count) == (1, 9)


@pytest.mark.parametrize("localisation", ["gliding", "components", "medoids"])
def test_each_localisation_finds_the_town(localisation, town, town_file):
    assert (
        drawing.quality(gpu_roads.extract(town_file, method="spectral", set={"localisation": localisation}), town.roads)
        > 0.75
    )


@pytest.mark.parametrize("offset", [-3, -1, 0, 1, 3])
@pytest.mark.parametrize("localisation", ["gliding", "components", "medoids"])
def test_a_road_along_a_boxs_edge_has_no_twin(offset, localisation):
    road = [(0, 192 + offset), (400, 192 + offset)]
    network = gpu_roads.extract(drawing.photo([road], 10), gsd=1, method="spectral", set={"localisation": localisation})
    assert network.length_m.tolist() == pytest.approx([385], abs=20)


def test_spectral_places_drawn_lines_to_half_a_pixel_and_measures_them():
    rng, errors = np.random.default_rng(0), []
    for noise in (0, 0.02, 0.05) * 4:
        road, width = drawing.through((128, 128), rng.uniform(0, 180)), rng.uniform(4, 10)
        image = 50 + 150 * (drawing.mask([road], width, (256, 256)) ^ (rng.random((256, 256)) < noise))
        network = gpu_roads.extract(image, gsd=1, method="spectral")
        points = shapely.points(shapely.get_coordinates(shapely.segmentize(network.geometries(), 2)))
        errors.append(
            (
                shapely.distance(lines(road)[0], points).mean(),
                abs(np.average(network.width_m, weights=network.length_m) - width),
            )
        )
    assert (np.mean(errors, axis=0) < (0.5, 0.2)).all(), errors


def test_the_published_signature_picks_bright_pavement_and_the_car_park_goes():
    image = drawing.photo(GRID[:2], 5, ground=(60, 70, 60, 150), road=(150, 150, 150, 100))
    image[:, 290:] = drawing.photo([], shape=(110, 400), ground=(150, 150, 150, 100), road=(0,) * 4)
    network = gpu_roads.extract(image, gsd=2.4, config="zhang-quickbird", set={"clusters": 2})
    assert drawing.quality(network, lines(*GRID[:2]), 3) > 0.85


@pytest.mark.parametrize("preset", presets())
def test_every_preset_finds_a_road_made_to_its_model(preset):
    dark, urban = "-sar-" in preset, "urban" in preset
    gsd, width = {"zhang": (4, 5), "zhang-quickbird": (2.4, 5), "hu": (1, 6), "hasegawa": (2.5, 5)}.get(
        preset, (2.5 if dark else 1.7, 0)
    )
    width = width or (12 if urban else 3.5 if preset.startswith("tum") else 8)
    road = [(0, 140), (300, 160)]
    ground, colour = (
        (170, 30) if dark else ((60,) * 3 + (150,), (200,) * 3 + (120,)) if "zhang" in preset else (70, 210)
    )
    image = drawing.photo([road], width, (300, 300), ground=ground, road=colour, noise=2)
    # Thresholds that are set by a whole scene's statistics need a scene with more in it than one road.
    values = (
        {"clusters": 2, "signature": (7, 7, 7, -7), "signature_sigma": 1}
        if "zhang" in preset
        else {"false_classes": "none"}
        if preset == "hasegawa"
        else {}
    )
    network = gpu_roads.extract(image, gsd=gsd, config=preset, set=values)
    assert drawing.quality(network, lines(road), 3) > 0.8


@every_method
def test_debug_dir_holds_each_stage_on_the_map(method, tmp_path):
    scene = drawing.save(tmp_path / "scene.tif", drawing.photo(GRID, 9))
    network = gpu_roads.extract(
        scene, method=method, debug_dir=tmp_path / "stages", tile_size=128, preview=tmp_path / "roads.png"
    )
    wanted = {
        "learned": "probability mask skeleton",
        "spectral": "clusters road_cluster texture_mean texture_compactness "
        "texture_eccentricity texture_direction texture_degree refined",
        "footprint": "seeds footprints tree pruned_tree",
    }.get(method, "valid")
    assert {*wanted.split(), "lines"} <= {path.stem for path in (tmp_path / "stages").iterdir()}
    with rasterio.open(tmp_path / "stages/lines.tif") as dataset:
        drawn = shapely.points(np.column_stack(dataset.xy(*np.nonzero(dataset.read(1)))))
    assert np.median(shapely.distance(shapely.multilinestrings(network.geometries()), drawn)) < 2


def test_footprints_leak_into_a_car_park_and_pruning_takes_that_back():
    image = drawing.photo([*GRID, [(210, 135), (250, 135)]], 9)
    image[:, 105:170, 240:295] = drawing.photo([], shape=(65, 55), ground=(152, 152, 158))
    park = shapely.box(246, 111, 289, 164)
    whole, pruned = (
        gpu_roads.extract(image, gsd=1, method="footprint", set={"prune": prune, "max_width_m": 70, "spur_m": 0})
        for prune in (False, True)
    )
    assert shapely.length(shapely.intersection(whole.geometries(), park)).sum() > 10
    assert shapely.length(shapely.intersection(pruned.geometries(), park)).sum() < 1
    assert drawing.quality(pruned, lines(*GRID)) > 0.9
    assert np.median(pruned.width_m) == pytest.approx(9, abs=1.5)


def test_footprint_classes_reach_the_nodes():
    roads = [[(0, 100), (300, 100), (300, 400)], [(100, 0), (100, 250)], [(300, 300), (150, 300)]]
    network = gpu_roads.extract(drawing.photo(roads, 9), gsd=1, method="footprint")
    found = {kind: network.node_xy[network.node_kind == kind] for kind in "LTX"}
    assert np.vstack(list(found.values())) == pytest.approx(np.array([(300, 100), (300, 300), (100, 100)]), abs=7)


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


def test_yens_thresholds():
    from skimage.filters import threshold_yen

    rng = np.random.default_rng(0)
    levels = np.concatenate([rng.normal(mean, 6, 5000) for mean in (40, 120, 210)]).astype(np.uint8)
    histogram = np.bincount(levels, minlength=256)
    assert yen_threshold(histogram + 1) == threshold_yen(hist=(histogram + 1, np.arange(256))) + 1
    assert len(set(np.digitize([40, 120, 210], yen_thresholds(histogram)))) == 3
    assert yen_thresholds(np.eye(256)[9]) == []


def test_the_trapezoid_is_the_right_way_up():
    assert trapezoid(np.array([2, 4, 10, 42.5, 60]), (3, 5, 35, 50)).tolist() == [0, 0.5, 1, 0.5, 0]


def test_the_genetic_start_takes_a_snake_past_a_local_maximum():
    graph = Graph.of(Lines.of_geometries(lines([(4 * x, 0) for x in range(16)])))
    flips = np.where(np.arange(16) % 3, 1, -1)[:, None]
    scores = np.where(flips > 0, [0, 0, 0.4, 0, 1], [1, 0, 0.4, 0, 0])
    normals = flips * (0.0, 1.0)
    start = snakes.genetic_start(graph.chains, scores, normals, rigidity=0.1, population=12, generations=6, seed=0)
    for offsets, height in ((start, 2), (np.zeros(16), 0)):
        assert snakes.settle(graph, scores, normals, offsets, step_m=1, rigidity=0.1)[0].xy[:, 1] == pytest.approx(
            height, abs=0.05
        )


def test_tum_links_across_a_faint_stretch_only_where_it_saves_a_detour():
    clear = [[(50, 60), (450, 60), (450, 110)], [(50, 60), (50, 260), (450, 260), (450, 210)]]
    image = drawing.photo(clear, 9, (320, 500), ground=70, road=190, noise=2).astype(float)
    # Blotches break the stretch into lines too short to be rated.
    faint = drawing.cover([[(450, y), (450, y + 20)] for y in (128, 172)], 8, (320, 500))
    values = {"fuzzy_length_m": (35, 45), "min_piece_m": 6, "link_m": 120, "link_support": 0.4}
    linked, too_small_a_gain, unseen = (
        gpu_roads.extract(image + 100 * faint * seen, gsd=1, method="tum", set=values | {"detour": detour}).length_km
        for seen, detour in ((1, 4), (1, 20), (0, 4))
    )
    assert linked - unseen == pytest.approx(0.1, abs=0.02)
    assert too_small_a_gain == pytest.approx(unseen, abs=0.01)


def test_tum_fuses_channels_without_twins():
    red, green = (drawing.photo(roads, 9, ground=70, road=170)[0] for roads in (GRID[:4], GRID[2:]))
    network = gpu_roads.extract(np.stack([red, green, green]), gsd=1, method="tum", set={"channels": "red,green"})
    assert network.length_km == pytest.approx(2.4, rel=0.04)
    assert drawing.parts(network) == 1
