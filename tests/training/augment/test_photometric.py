"""The changes that stand in for unknown regions."""

import numpy as np
import pytest

torch = pytest.importorskip("torch")


def crop_with_road(road, ground, upright=False):
    """A straight road 8 pixels wide through the middle, of the grey `road` on the grey `ground`."""
    from gpu_roads.training.data.crops import CROP, Crop, X, Y

    distance, whole = (X if upright else Y).abs().expand(CROP, CROP), torch.ones(CROP, CROP)
    return Crop(1.0, torch.where(distance < 4, road, ground).expand(3, -1, -1), None, distance, 8 * whole, whole, whole)


@pytest.mark.parametrize("seed", range(8))
def test_repaving_changes_the_road_and_spares_ground_of_another_colour(seed):
    from gpu_roads.training.augment.photometric import repaved

    crop = crop_with_road(2.5, -1.5)
    change = (repaved(crop.image, crop, np.random.default_rng(seed)) - crop.image).abs().amax(dim=0)
    assert change[crop.distance < 2].min() > 0.5
    assert change[crop.distance > 4].max() < 0.01


@pytest.mark.parametrize("seed", range(16))
def test_a_distortion_keeps_the_road_in_its_place_and_blank_crops_finite(seed):
    from gpu_roads.training.augment.photometric import distorted

    crop, blank = crop_with_road(2.0, -0.2), crop_with_road(0.0, 0.0)
    image = distorted(crop, np.random.default_rng(seed))
    off_ground = (image - image[:, :1, :1]).abs().amax(dim=0)
    assert off_ground[crop.distance < 2].min() > 0.02
    assert off_ground[crop.distance > 14].max() < 1e-3
    blank.valid = 0 * blank.valid
    assert distorted(blank, np.random.default_rng(seed)).isfinite().all()


@pytest.mark.parametrize("seed", range(8))
def test_swapped_ground_keeps_the_labelled_road_and_brings_no_other(seed):
    from gpu_roads.training.augment.occlusion import swap_ground

    crop, other = crop_with_road(2.0, 0.0), crop_with_road(5.0, -1.0, upright=True)
    swap_ground(crop, other, np.random.default_rng(seed))
    assert crop.image[:, crop.distance < 2].mean() > 1.95
    assert crop.image.max() <= 2
    assert (crop.image[:, (crop.distance > 20) & (other.distance > 20)] == -1).all()
