"""Public and labelled files, where they are at hand."""

import importlib.util
from itertools import cycle, islice

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine
from rasterio.warp import Resampling, calculate_default_transform
from rasterio.warp import reproject as warp

import gpu_roads
from gpu_roads.scene.sources.rasters import is_raster
from gpu_roads.support.crs import reproject
from tests import drawing
from tests.conftest import METHODS

# Every other file has pixels that are fine enough, and must give a network.
TOO_COARSE = {
    "RGB.byte.tif", "cog_dateline.tif", "cog_gcps.tif", "float_nan.tif", "image_colormap.tif", "int16_nodata.tif",
    "planetscope_4band_downsampled.tif", "rotated.tif", "world.rgb.tif",
}  # fmt: skip
# The least kilometres that the default method finds in those that show streets.
LEAST_KM = {"cogeo.tif": 0.2, "ms1.tif": 0.8, "pan1.tif": 1.0, "rgb_unmasked.tif": 4.0, "sar_hh.tif": 1.0}


def test_every_public_test_file_gives_its_result_or_its_cause(data, command):
    methods = cycle(METHODS[1:])  # the others take turns beside `auto`
    paths = [path for name in ("formats", "sar") for path in sorted((data / name).iterdir()) if is_raster(path)]
    assert {path.name for path in paths} > TOO_COARSE | LEAST_KM.keys()
    for path in paths:
        assert bool(command("info", path, "--json").json["problem"]) == (path.name in TOO_COARSE), path
        as_mask = command("vectorize", "--overwrite", path)
        assert as_mask.status == 0 or as_mask.refused(path.name)
        for method in ("auto", *islice(methods, 2)):
            result = command("extract", "--overwrite", "--json", "--method", method, path)
            if path.name in TOO_COARSE:
                assert result.refused(path.name, "too coarse")
            else:
                assert result.json["length_km"] >= LEAST_KM.get(path.name, 0) * (method == "auto"), path
    assert command("extract", data / "formats/SOURCE.txt", "--overwrite").refused("SOURCE.txt", "cannot be read")


@pytest.fixture(scope="module")
def clean(data):
    """Four real training scenes that are rich in roads, with their networks."""
    labels = sorted((data / "massachusetts/train/roads").glob("crop*"), key=lambda path: path.stat().st_size)
    scenes = []
    for label in labels[-60::15]:
        with rasterio.open(data / "massachusetts/train/images" / f"{label.stem}.tif") as dataset:
            image, transform, crs = dataset.read().clip(1, 254), dataset.transform, dataset.crs
        scenes.append((image, transform, crs, gpu_roads.extract(image, transform=transform, crs=crs)))
    return scenes


@pytest.mark.parametrize(
    "kind", ["south-up", "turned", "EPSG:2249", "EPSG:4326", "EPSG:3857", "11-bit", "reflectance", "collar"]
)
def test_a_scene_saved_in_other_ways_gives_its_network(clean, kind):
    assert np.mean([shared_with_clean(kind, *scene) for scene in clean]) > 0.85


def shared_with_clean(kind, image, transform, crs, wanted):
    if kind == "turned" or kind.startswith("EPSG"):
        turned = (
            transform @ Affine.translation(200, 200) @ Affine.rotation(30) @ Affine.translation(-280, -280),
            560,
            560,
        )
        target, width, height = (
            turned
            if kind == "turned"
            else calculate_default_transform(crs, kind, 400, 400, *rasterio.transform.array_bounds(400, 400, transform))
        )
        out, other = np.zeros((3, height, width), np.uint8), crs if kind == "turned" else kind
        warp(
            image,
            out,
            src_transform=transform,
            src_crs=crs,
            dst_transform=target,
            dst_crs=other,
            resampling=Resampling.cubic,
        )
        image, transform, crs = out, target, other
    elif kind == "south-up":
        image, transform = image[:, ::-1], transform @ Affine(1, 0, 0, 0, -1, 400)
    elif kind == "collar":
        image, transform = (
            np.pad(image, ((0, 0), (77, 50), (131, 9)), constant_values=255),
            transform @ Affine.translation(-131, -77),
        )
    else:
        image = image.astype(np.uint16) * 8 if kind == "11-bit" else image / np.float32(400)
    network = gpu_roads.extract(image, transform=transform, crs=crs)
    placed = shapely.transform(network.geometries(), lambda xy: reproject(xy, network.crs, wanted.crs))
    return drawing.shared(placed, wanted, 5)


def test_apls_of_the_published_pair(data):
    scores = gpu_roads.evaluate(data / "apls/proposal.geojson", data / "apls/truth.geojson")
    assert (scores.apls, scores.apls_reference_onto_roads, scores.apls_roads_onto_reference) == pytest.approx(
        (0.6309, 0.4632, 0.9891), abs=1e-3
    )


def test_evaluation_agrees_with_an_independent_scorer(data, tmp_path):
    script = data.parent / "tools/score.py"
    if not script.exists():
        pytest.skip("the independent scorer is not here")
    spec = importlib.util.spec_from_file_location("score", script)
    scorer = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(scorer)
    split = data / "spacenet-ms/train"
    for scene in (split / "images").iterdir():
        gpu_roads.extract(scene, method="spectral").write(tmp_path / f"{scene.stem}.gpkg")
    theirs, ours = scorer.score(split, tmp_path), gpu_roads.evaluate(tmp_path, split / "roads", aoi=split / "images")
    assert (ours.completeness, ours.correctness) == pytest.approx(
        (theirs["completeness"], theirs["correctness"]), abs=0.01
    )
    assert ours.quality > 0.3
