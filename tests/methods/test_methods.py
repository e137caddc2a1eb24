"""What every method must do, and what each does of its own."""

import numpy as np
import pytest
import rasterio
import shapely

import gpu_roads
from tests import drawing
from tests.conftest import METHODS
from tests.drawing import GRID, lines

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
def test_a_road_along_a_boxs_edge_has_no_duplicate(offset, localisation):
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


@pytest.mark.parametrize(("values", "wanted"), [({}, 16), ({"choice": "Shape"}, 8), ({"road_clusters": 7}, 8)])
def test_clusters_that_a_stored_configuration_names_keep_their_numbers(values, wanted):
    network = gpu_roads.extract(drawing.photo(GRID, 9), gsd=1, method="spectral", set=values)
    used = network.metadata["configuration"][0]["spectral"]
    assert used["clusters"] == wanted
    assert network.length_km > 1


def test_the_published_signature_picks_bright_pavement_and_the_car_park_goes():
    image = drawing.photo(GRID[:2], 5, ground=(60, 70, 60, 150), road=(150, 150, 150, 100))
    image[:, 290:] = drawing.photo([], shape=(110, 400), ground=(150, 150, 150, 100), road=(0,) * 4)
    network = gpu_roads.extract(image, gsd=2.4, config="zhang-quickbird", set={"clusters": 2, "choice": "signature"})
    assert drawing.quality(network, lines(*GRID[:2]), 3) > 0.85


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
