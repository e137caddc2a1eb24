"""PMTiles, as a web map reads them."""

import numpy as np
import pyogrio.raw
import pytest
import shapely
from rasterio import Affine

import gpu_roads
from gpu_roads.support.crs import reproject
from tests import drawing
from tests.drawing import GRID

MASK = drawing.mask(GRID, 8, (400, 400))


@pytest.mark.parametrize(
    "place",
    [{}, {"crs": "EPSG:32660", "transform": Affine(1, 0, 833_800, 0, -1, 100_000)}],
    ids=["Europe", "antimeridian"],
)
def test_tiles_hold_the_roads_and_their_classes_near_and_far(command, tmp_path, place):
    network = gpu_roads.vectorize(mask := drawing.save(tmp_path / "mask.tif", MASK, **place))
    assert command("vectorize", mask, "-o", "roads.pmtiles", "--set", "block_m=200").status == 0
    assert (tmp_path / "roads.pmtiles").read_bytes()[:8] == b"PMTiles\x03"
    for zoom, metres in ((15, 1), (11, 8)):
        meta, _, wkb, values = pyogrio.raw.read(tmp_path / "roads.pmtiles", layer="roads", ZOOM_LEVEL=zoom)
        found = shapely.transform(
            shapely.get_parts(shapely.from_wkb(wkb)), lambda xy: reproject(xy, "EPSG:3857", network.crs)
        )
        assert drawing.shared(found, network, metres) > 0.97
        assert set(dict(zip(meta["fields"], values, strict=True))["highway"]) == set(network.highway)


def test_no_roads_and_no_place_are_refused(command, tmp_path):
    blank = drawing.save(tmp_path / "none.tif", np.zeros_like(MASK))
    assert command("vectorize", blank, "-o", "none.pmtiles").refused("cannot be empty")
    with pytest.raises(gpu_roads.InputError, match="need a georeference"):
        gpu_roads.vectorize(MASK, gsd=1).write(tmp_path / "roads.pmtiles")
