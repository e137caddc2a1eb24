"""Lines of one blank pixel between a mosaic's sheets."""

import numpy as np
import pytest

import gpu_roads
from gpu_roads.scene.pixels.seams import heal_seams
from tests import drawing

FILLS = (0.0, 255.0)


def ramp(rows=200, cols=1100):
    """Each pixel is the mean of its neighbours, but at the ramp's steps."""
    return np.tile((20 + np.add.outer(np.arange(rows), np.arange(cols)) % 200).astype(np.uint8), (3, 1, 1))


@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("seed", range(5))
def test_seams_get_the_pixels_of_their_sides_however_chunks_are_joined(fill, seed):
    plain, rng = ramp(), np.random.default_rng(seed)
    image = plain.copy()
    image[:, rng.integers(30) :: 70] = image[:, :, [0, rng.integers(5, 500), 511, 1024]] = fill
    left, right = image[:, :, :512].copy(), image[:, :, 512:].copy()
    for one in (image, left, right):
        heal_seams(one, FILLS)
    assert np.array_equal(image, np.concatenate([left, right], axis=2))
    assert not np.isin(image, FILLS).any()
    assert np.mean(np.abs(image.astype(int) - plain) > 1) < 0.001


def test_collars_short_lines_coloured_lines_and_drawings_stay():
    photo, plan = ramp(), np.full((3, 200, 200), 180, np.uint8)
    photo[:, :40] = photo[:, 100, 100:160] = photo[0, 150] = photo[:, 170:172] = 255
    plan[:, 50] = plan[:, :, 70] = 0
    for image in (photo, plan):
        heal_seams(healed := image.copy(), FILLS)
        assert np.array_equal(healed, image)


@pytest.mark.parametrize(("fill", "nodata"), [(255, None), (0, None), (0, 0)])
@pytest.mark.parametrize("resolution_m", [1, 0.8])
def test_a_seam_is_no_road_and_cuts_none(tmp_path, fill, nodata, resolution_m):
    image = drawing.photo(drawing.GRID)
    plain = drawing.save(tmp_path / "plain.tif", image)
    image[:, 128::128] = image[:, :, 128::128] = fill
    seamed = drawing.save(tmp_path / "seams.tif", image, nodata=nodata)
    wanted, found = (gpu_roads.extract(one, set={"resolution_m": resolution_m}) for one in (plain, seamed))
    scores = gpu_roads.evaluate(found, wanted)
    assert min(scores.quality, scores.apls) > 0.99
    assert found.junction_count == wanted.junction_count
