"""k-means, the texture signature and the Radon transform, against the thesis."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from gpu_roads.methods.spectral.clusters import signature_membership
from gpu_roads.ops import kmeans
from gpu_roads.ops.radon import Radon, radon_lines
from gpu_roads.ops.texture import Membership, Windows, angular_texture
from tests import drawing
from tests.reference import zhang

TABLE_2_3 = [
    (-0.335, -0.285, -0.225, -0.503, 0.2500),
    (0.036, 0.491, 0.356, 1.112, 0.0001),
    (-0.791, -0.671, -0.792, 1.024, 0.0000),
    (1.885, 1.761, 1.857, -0.499, 0.5617),
    (-1.063, -1.337, -1.216, -0.498, 0.2500),
    (0.833, 0.581, 0.639, -1.089, 0.0236),
]
TABLE_2_4 = [
    (0.185, 0.293, 0.375, 0.162, 0.0075),
    (-0.704, -0.760, -0.740, -0.180, 0.1101),
    (-0.507, -0.411, -0.479, 1.080, 0.0000),
    (3.234, 3.379, 3.317, 0.303, 0.0014),
    (-0.168, -0.387, -0.324, -1.642, 0.0000),
    (1.434, 1.391, 1.400, -0.795, 0.8242),
]


@pytest.mark.parametrize("table", [TABLE_2_3, TABLE_2_4])
def test_road_memberships_are_those_of_the_thesis(table):
    table = np.array(table)
    assert signature_membership(table[:, :4], ("blue", "green", "red", "nir")) == pytest.approx(table[:, 4], abs=5e-4)


@given(st.integers(0, 999), st.integers(1, 8), st.integers(1, 9), st.sampled_from(["uint8", "uint16", "float32"]))
def test_pixels_go_to_the_nearest_centre(cpu, seed, bands, clusters, dtype):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 40, 2)
    pixels, valid = rng.uniform(0, 255, (bands, *shape)).astype(dtype), (rng.random(shape) < 0.9).astype(np.uint8)
    centres = rng.normal(size=(clusters, bands))
    planes = kmeans.cluster_planes(centres, np.column_stack([np.eye(bands) / 64, np.full(bands, -2)]))
    wanted = zhang.nearest_centre(pixels.reshape(bands, -1) / 64 - 2, centres).reshape(shape)
    found = kmeans.assign_clusters(cpu, pixels, valid, planes, np.arange(clusters + 1) + 7)
    assert np.array_equal(found, np.where(valid, wanted, clusters) + 7)


@pytest.mark.parametrize("values", [255 - np.arange(17), np.arange(17), np.arange(17) % 2, np.arange(17) % 3 * 2])
@pytest.mark.parametrize("darkest", [0, 245])
def test_the_table_of_colours_for_a_large_image_changes_no_pixel(cpu, darkest, values):
    rng = np.random.default_rng(darkest)
    pixels, valid = rng.integers(darkest, 256, (3, 401, 333), np.uint8), (rng.random((401, 333)) < 0.9).astype(np.uint8)
    pixels[:, :2], pixels[:, -2:] = 0, 255
    planes = kmeans.cluster_planes(rng.uniform(darkest, 255, (16, 3)), np.eye(3, 4))
    found, wanted = (kmeans.assign_clusters(cpu, pixels.astype(kind), valid, planes, values) for kind in ("u1", "u2"))
    assert np.array_equal(found, wanted)
    assert np.array_equal(np.unique(found), np.unique(values))


def test_fitting_follows_lloyd(cpu):
    rng = np.random.default_rng(0)
    points = (rng.normal(size=(5, 4))[rng.integers(5, size=6001)] + rng.normal(0, 0.3, (6001, 4))).T
    start = np.vstack([kmeans.first_centres(points, 5), np.full(4, 20)])  # the last stays empty
    assert kmeans.fit_kmeans(cpu, points, start, iterations=8) == pytest.approx(
        zhang.kmeans(points, start, 8), abs=3e-3
    )


def test_a_flat_image_has_one_centre():
    assert len(kmeans.first_centres(np.ones((3, 50)), 6)) == 1


@given(
    st.integers(0, 999), st.sampled_from([Windows(5, 10), Windows(3, 14, 24), Windows(2.5, 6.5, 8), Windows(13, 24, 6)])
)
def test_texture_descriptors_equal_the_plain_ones(cpu, seed, windows):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(8, 45, 2))
    mask = drawing.mask([drawing.through((5, 5), rng.uniform(0, 90))], 5, shape) ^ (rng.random(shape) < 0.15)
    refined, found = angular_texture(cpu, mask, windows, Membership(), describe=True)
    signature = zhang.signature(mask, *windows)
    assert not refined[mask == 0].any()
    for y, x in rng.permutation(np.argwhere(mask))[:15]:
        *shape, directions, degree = zhang.descriptors(signature[:, y, x])
        membership = zhang.membership(shape, *Membership()[:2])
        assert found[:3, y, x] == pytest.approx(shape, abs=1e-4)
        assert found[3, y, x] in directions
        assert found[4, y, x] == degree
        assert np.exp(-found[5, y, x]) == pytest.approx(membership, abs=1e-3)
        assert refined[y, x] == (membership >= 0.1)


def test_refinement_keeps_a_road_and_removes_a_car_park(cpu):
    mask = drawing.mask([[(0, 20.5), (150, 20.5)]], 5, (120, 150))
    mask[55:110, 40:110] = 1
    refined = angular_texture(cpu, mask, Windows(5, 20), Membership())[0]
    assert refined[20, 25:125].all()
    assert refined[55:110, 40:110].mean() < 0.01


def one_box(cpu, mask, **settings):
    return radon_lines(cpu, mask, np.array([(0, 0, 1)]), Radon(len(mask), **settings))


def distance_to(path, ends):
    return shapely.distance(shapely.LineString(path), shapely.points(np.linspace(*ends, 9))).mean()


@pytest.mark.parametrize("degrees", [0, 1, 17, 44, 45, 46, 89, 90, 118, 134, 135, 136, 179])
def test_radon_lines_equal_the_plain_transform(cpu, degrees):
    long, short = drawing.through((33, 30), degrees), drawing.through((33, 30), degrees + 80, 24, both_ways=False)
    mask = drawing.mask([long, short], [7, 5], (64, 64))
    found, wanted = one_box(cpu, mask, min_length=14), list(zhang.radon_lines(mask, 14))
    assert len(found.ends) == len(wanted) == 2
    for ends, width, (plain_ends, plain_width) in zip(found.ends, found.width, wanted, strict=True):
        assert shapely.hausdorff_distance(shapely.LineString(ends), shapely.LineString(plain_ends)) < 3
        assert distance_to(plain_ends, ends) < 1
        assert width == pytest.approx(plain_width, abs=0.6)


@pytest.mark.parametrize("noise", [0, 0.02, 0.05])
def test_drawn_lines_are_placed_and_measured_as_well_as_in_the_thesis(cpu, noise):
    rng, errors = np.random.default_rng(1), []
    for _ in range(80):
        path, width = drawing.through(rng.uniform(22, 42, 2), rng.uniform(0, 180)), rng.uniform(4, 10)
        found = one_box(cpu, drawing.mask([path], width, (64, 64)) ^ (rng.random((64, 64)) < noise), min_length=20)
        assert len(found.ends) == 1
        errors.append((distance_to(path, found.ends[0]), abs(found.width[0] - width)))
    assert (np.mean(errors, axis=0) < (0.2, 0.2)).all()


def test_one_line_with_a_long_gap_is_two_and_a_crossing_breaks_none(cpu):
    broken = one_box(cpu, drawing.mask([[(0, 30), (20, 30)], [(42, 30), (64, 30)]], 4, (64, 64)))
    assert sorted(np.sort(broken.ends[:, :, 0]).round().tolist()) == [[0, 22], [40, 64]]
    crossed = one_box(cpu, drawing.mask([[(0, 30), (64, 30)], [(20, 0), (20, 64)]], 8, (64, 64)))
    assert np.hypot(*(crossed.ends[:, 1] - crossed.ends[:, 0]).T) == pytest.approx([64, 64])


@given(st.integers(0, 9999), st.sampled_from([8, 30, 48, 96]), st.floats(0, 1))
def test_radon_lines_of_any_mask_stay_at_their_box(cpu, seed, side, density):
    rng = np.random.default_rng(seed)
    places = np.column_stack([rng.integers(-100, 100, (6, 2)), np.ones(6, int)])
    found = radon_lines(cpu, (rng.random((70, 50)) < density).astype(np.uint8), places, Radon(side, 30, min_length=4))
    assert (np.abs(found.ends - side / 2) < side / 2 + 25).all()
    assert (found.width > 0).all()
    assert ((found.contrast >= 0) & (found.contrast <= 1)).all()
