"""Hysteresis, thinning, tracing, Steger points, the radar kernels and footprints, against plain references."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import morphology

from gpu_roads.methods.footprint.road_tree import KINDS, classify
from gpu_roads.ops import footprint, radar, skeleton, steger
from tests import drawing
from tests.reference import hu, lines

seeds = st.integers(0, 9999)


def blobs(seed):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=rng.integers(1, (60, rng.choice((60, 600))))), 2)
    return (128 + 600 * field).clip(0, 255).astype(np.uint8)


def everywhere(image):
    return np.ones(image.shape, np.uint8)


@given(seeds, st.integers(1, 20))
def test_hysteresis_is_a_bounded_dilation(cpu, seed, reach):
    levels = blobs(seed)
    wanted = ndimage.binary_dilation(levels >= 190, np.ones((3, 3)), reach, levels >= 120)
    assert np.array_equal(skeleton.hysteresis(cpu, levels, 120, 190, reach) == 255, wanted)


def test_pinholes_close_but_a_gap_between_two_roads_stays(cpu):
    roads = np.full((20, 90), 200, np.uint8)
    roads[10] = 0
    holed = roads.copy()
    holed[4, 4] = holed[4:6, 40:42] = holed[15, 80:82] = 0
    assert np.array_equal(skeleton.close_pinholes(cpu, holed), roads)


@given(seeds)
def test_thinning_is_guo_and_halls(cpu, seed):
    mask = blobs(seed) > 128
    assert np.array_equal(skeleton.thin(cpu, mask * np.uint8(255), 200) > 0, morphology.thin(mask))


@given(seeds, st.sampled_from([1, 2, 4]))
def test_tracing_keeps_the_parts_and_does_not_depend_on_the_window(cpu, seed, spacing):
    levels = blobs(seed)
    thinned, (height, width) = skeleton.thin(cpu, (levels > 128) * np.uint8(255), 200), levels.shape

    def edges(*window):
        found = skeleton.trace(cpu, thinned, levels, (1, 2), window, spacing)
        return found.pixels[found.ends].tolist()

    whole = edges(0, 0, width, height)
    assert sorted(edges(0, 0, width // 2, height) + edges(width // 2, 0, width, height)) == whole
    part = ndimage.label(thinned, np.ones((3, 3)))[0].ravel()
    assert all(part[a] == part[b] for a, b in whole)
    assert {part[a] for a, _ in whole} == set(np.flatnonzero(np.bincount(part) > 1)) - {0}


def test_steger_points_equal_the_hessians(cpu):
    image = drawing.photo([shapely.Point(40, 45).buffer(25).exterior], 6, (90, 141), ground=60, road=160)[0]
    scale = steger.Scale(6)
    levels, points = steger.line_points(cpu, image, everywhere(image), [scale])
    strength, normal, offset = lines.steger_points(image.astype(float), scale.sigma)
    found = levels > 50
    assert found[(strength * scale.gain > 55) & (np.abs(offset) * np.abs(normal).max(axis=-1) < 0.55)].all()
    assert levels[found] == pytest.approx(strength[found] * scale.gain, abs=2.5)
    own = points[found].astype(float) / 127
    assert own[:, :2] * own[:, 2:3] == pytest.approx((normal * offset[..., None])[found], abs=0.03)


@pytest.mark.parametrize("bright", [True, False])
@pytest.mark.parametrize("width", [3, 5.5, 9])
def test_bars_and_curves_are_placed_to_a_tenth_of_a_pixel(cpu, width, bright):
    paths = [
        *(shapely.LineString(drawing.through((60.3, 59.8), degrees)) for degrees in (0, 23, 45, 107)),
        shapely.Point(60, 60).buffer(45, 90).exterior,
    ]
    for path in paths:
        image = (
            (128 + (drawing.cover([path], width, (120, 120)) - 0.5) * (100 if bright else -100))
            .round()
            .astype(np.uint8)
        )
        scales = [steger.Scale(width, bright)]
        levels, points = steger.line_points(cpu, image, everywhere(image), scales)
        rows, cols = np.nonzero(levels[10:-10, 10:-10] > 50)
        pixels = (rows + 10) * 120 + cols + 10
        profiles = steger.line_profiles(cpu, image, points, pixels, scales)
        assert len(pixels) > 90
        assert (
            shapely.distance(path, shapely.points(np.column_stack([cols, rows]) + 10.5 + profiles.offset)).mean() < 0.1
        )
        assert np.abs(profiles.width / width - 1).mean() < 0.1
        assert np.median(levels.ravel()[pixels]) == pytest.approx(100, rel=0.25)


def test_a_strip_along_nodata_is_no_line(cpu):
    image = np.full((40, 60), 60, np.uint8)
    image[20:26] = 200
    valid = (np.arange(40)[:, None] < 26) * everywhere(image)
    assert steger.line_points(cpu, image, everywhere(image), [steger.Scale(6)])[0].max() > 100
    assert steger.line_points(cpu, image, valid, [steger.Scale(6)])[0].max() < 5


@given(seeds, st.integers(1, 3))
def test_the_speckle_filter_is_lees(cpu, seed, radius):
    rng = np.random.default_rng(seed)
    image, valid = rng.gamma(2, size=(11, 13)).astype(np.float32), (rng.random((11, 13)) < 0.8).astype(np.uint8)
    assert radar.despeckle(cpu, image, valid, radius, 0.3) == pytest.approx(
        lines.lee(image, valid, radius, 0.3), abs=1e-4
    )


@given(seeds, st.booleans())
def test_the_road_operator_follows_equations_1_to_3(cpu, seed, bright):
    image, operator = blobs(seed), radar.RoadOperator(3, 1, 3, 9, uniformity_low=1.1)
    places = np.random.default_rng(seed).integers(0, image.shape[::-1], (5, 2))
    seen = 1.0 + (255 - image if bright else image)
    wanted = []
    for place in places:
        x, y = np.moveaxis((place + radar.operator_offsets(operator)).clip(0, np.subtract(image.shape[::-1], 1)), -1, 0)
        wanted.append(max(lines.road_score(means, *operator[5:]) for means in seen[y, x].mean(axis=-1)))
    assert radar.road_scores(cpu, image, places, operator, bright=bright) == pytest.approx(wanted, rel=1e-4)


@given(seeds, st.sampled_from([0, 25, 90]))
def test_the_road_operator_turns_only_so_far_from_a_heading(cpu, seed, turn):
    image, operator, rng = blobs(seed), radar.RoadOperator(3, 1, 3, 9), np.random.default_rng(seed)
    place, direction = rng.integers(0, image.shape[::-1], (1, 2)), rng.integers(-8, 8)
    x, y = np.moveaxis((place + radar.operator_offsets(operator)).clip(0, np.subtract(image.shape[::-1], 1)), -1, 0)
    each = np.array([lines.road_score(means, *operator[5:]) for means in (1.0 + image)[y, x].mean(axis=-1)])
    steps = int(turn / 22.5)
    found = radar.road_scores(
        cpu, image, place, operator, bright=False, headings=np.array([direction * np.pi / 8]), turn_deg=turn
    )
    assert found == pytest.approx(each[np.arange(direction - steps, direction + steps + 1) % 8].max(), rel=1e-4)


@given(seeds)
def test_footprints_equal_the_plain_ones(cpu, seed):
    rng = np.random.default_rng(seed)
    image = drawing.photo(
        [drawing.through((30, 30), rng.uniform(0, 180))], 7, (60, 60), ground=70, road=170, seed=seed
    )[0]
    hubs = rng.integers(26, 35, (4, 2))
    measures, radii = footprint.spoke_wheels(
        cpu, image, everywhere(image), hubs, footprint.Wheel(), toes=True, box_below=1e9
    )
    for hub, measure, own in zip(hubs, measures, radii, strict=True):
        sigma, steps, angles = hu.footprint(image, *hub, 64, 16)
        outline = hu.polygon(own, angles)
        assert measure["sigma"] == pytest.approx(sigma, rel=1e-5)
        assert np.array_equal(np.ceil(own), steps)
        assert (measure["area"], measure["perimeter"]) == pytest.approx((outline.area, outline.length), rel=1e-3)
        assert measure["box_long"] * measure["box_short"] == pytest.approx(
            shapely.oriented_envelope(outline).area, rel=0.03
        )


@pytest.mark.parametrize(
    ("kind", "arms"),
    [
        ("normal", (0, 180)),
        ("L", (0, 90)),
        ("T", (0, 90, 180)),
        ("X", (0, 90, 180, 270)),
        ("other", (0, 72, 144, 216, 288)),
    ],
)
@pytest.mark.parametrize(("ground", "road"), [(70, 170), (170, 70)])
def test_toes_give_the_class_and_the_arms_at_any_rotation(cpu, kind, arms, ground, road):
    wheel = footprint.Wheel()
    for turn in range(0, 180, 11):
        paths = [drawing.through((25.5, 25.5), turn + arm, both_ways=False) for arm in arms]
        image = drawing.photo(paths, 6, (51, 51), ground=ground, road=road, noise=7, seed=turn)[0]
        measures = footprint.spoke_wheels(cpu, image, everywhere(image), np.array([(25, 25)]), wheel, toes=True)[0]
        assert KINDS[classify(measures, wheel)[0]] == kind
        apart = (measures["toe_spoke"][0, : len(arms), None] * 360 / 64 - turn - arms + 180) % 360 - 180
        assert np.abs(apart).min(axis=0).max() < 10


@given(st.integers(0, 10_000), st.sampled_from([3, 20, 120]))
def test_a_cross_section_is_the_shortest_of_eight_chords(cpu, seed, reach):
    """Inside the image a CPU cuts along all axes at once, and near its border along one after another."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(0, 1, (70, 90)), rng.uniform(2, 12))
    levels = (128 + 200 * field / field.std()).clip(0, 255).astype(np.uint8)
    pixels = rng.choice(np.flatnonzero(levels > 30), 20)
    steps, angles = np.arange(reach + 1), np.radians(np.arange(16) * 22.5)[:, None]
    for pixel, width in zip(pixels, skeleton.cross_sections(cpu, levels, pixels, reach).width, strict=True):
        y, x = divmod(pixel, 90)
        places = [y + steps * np.sin(angles), x + steps * np.cos(angles)]
        rays = ndimage.map_coordinates(levels, places, float, order=1, mode="nearest") - levels[y, x] / 2
        ends = np.full(16, reach + 1.0)
        for number, ray in enumerate(rays):
            if (k := np.argmax(ray < 0)) > 0:
                ends[number] = k + ray[k] / (ray[k - 1] - ray[k])
        assert width == pytest.approx(min((ends[:8] + ends[8:]).min(), 2 * reach), abs=0.01)
