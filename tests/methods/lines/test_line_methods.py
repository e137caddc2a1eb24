"""The stages of `ridge`, `intermap` and `tum`."""

import numpy as np
import pytest
import shapely

import gpu_roads
from gpu_roads.methods.lines import fuzzy, grouping, snakes
from gpu_roads.methods.lines.fuzzy import trapezoid
from gpu_roads.methods.lines.thresholds import yen_threshold, yen_thresholds
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from tests import drawing
from tests.drawing import GRID, lines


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


def test_tum_fuses_channels_without_duplicates():
    red, green = (drawing.photo(roads, 9, ground=70, road=170)[0] for roads in (GRID[:4], GRID[2:]))
    network = gpu_roads.extract(np.stack([red, green, green]), gsd=1, method="tum", set={"channels": "red,green"})
    assert network.length_km == pytest.approx(2.4, rel=0.04)
    assert drawing.parts(network) == 1


@pytest.mark.parametrize(
    ("how", "wanted"),
    [("product", 0.0625), ("root_product", 0.25), ("geometric_mean", 0.5), ("minimum", 0.25), ("mean", 0.625)],
)
def test_each_fuzzy_composition(how, wanted):
    assert fuzzy.composed(np.array([[1], [1], [0.25], [0.25]]), how) == pytest.approx([wanted])


# Section 3.3, with pixels of 1 m.
PAPERS_LIMITS = grouping.Limits(angle_deg=5, offset_m=3, gap_m=200, gap_ratio=1.5, grey=255, sigmas=1.96, deviation=3)


def groups(paths, greys=(), shortest=0, **limits):
    """The lengths of the groups of thin lines whose grey levels alternate by 10 around 100, or around `greys`."""
    graph = Graph.of(Lines.of_geometries(shapely.segmentize(lines(*paths), 2), 0.1))
    line = shapely.STRtree(lines(*paths)).nearest(shapely.points(graph.xy))
    rank = np.argsort(np.argsort(graph.xy[:, 0]))
    grey = np.array([*greys, *[100] * len(paths)])[line] + 10 * np.where(rank // 4 % 2, 1, -1)
    graph = graph.marked(grey=grey, bright=np.ones(len(grey), bool))
    pieces = grouping.Pieces.of(graph, graph.chains, 1.0)
    graph = grouping.grouped(graph, pieces, lambda _: PAPERS_LIMITS._replace(**limits), np.full(len(graph), shortest))
    return sorted(np.bincount(graph.component, graph.lengths).round().tolist())


@pytest.mark.parametrize(
    ("passing", "failing"),
    [
        ([(60, 0), (120, 4)], [(60, 0), (120, 7)]),
        ([(100, 2.5), (160, 2.5)], [(100, 3.5), (160, 3.5)]),
        ([(69, 0), (89, 0)], [(72, 0), (92, 0)]),
    ],
    ids=["angle", "offset", "gap"],
)
def test_each_limit_of_the_papers_grouping(passing, failing):
    assert [len(groups([[(0, 0), (40, 0)], other])) for other in (passing, failing)] == [1, 2]


def test_an_end_point_must_be_as_bright_as_the_other_piece():
    pair = [[(0, 0), (40, 0)], [(60, 0), (100, 0)]]
    assert [len(groups(pair, (100, other))) for other in (105, 135)] == [1, 2]


def test_a_pair_near_all_its_limits_deviates_too_much():
    pair = [[(0, 0), (40, 0)], [(95, 2.8), (140, 2.8)]]
    assert [len(groups(pair, deviation=most)) for most in (3, 2)] == [1, 2]


def test_grouping_repeats_until_nothing_changes_and_then_drops_short_groups():
    # Each gap is too long for the piece before it, but not for the group that this has joined.
    row = [[(0, 0), (10, 0)], [(20, 0), (30, 0)], [(70, 0), (100, 0)], [(240, 0), (340, 0)], [(0, 50), (12, 50)]]
    assert groups(row, sigmas=9) == [12, 340]
    assert groups(row, sigmas=9, shortest=15) == [340]


def test_a_bent_line_is_grouped_by_its_straight_pieces():
    # The hook at the end of the first line would point past the second.
    assert len(groups([[(0, 0), (60, 0), (64, 8)], [(80, 0), (140, 0)]], sigmas=9)) == 1


@pytest.mark.parametrize("generations", [0, 6])
def test_snakes_pull_a_displaced_line_on_to_its_road(generations):
    # A dark verge on one side draws the crest of a wide scale off the dark road.
    road, shape = [(0, 100), (400, 100)], (200, 400)
    image = 130 - 80 * drawing.cover([road], 6, shape) - 45 * drawing.cover([[(0, 112), (400, 112)]], 18, shape)
    image += np.random.default_rng(0).normal(0, 3, shape)
    values = {"channels": "dark", "stretch": False, "road_widths_m": 40, "min_score": -1, "generations": generations}
    values |= {"mask_guard_m": 1, "mask_side_m": 4}
    off = [
        np.median(np.abs(network.xy[:, 1] - 100))
        for reach in (0, 12)
        for network in [
            gpu_roads.extract(image.astype(np.uint8), gsd=1, method="intermap", set=values | {"snake_m": reach})
        ]
    ]
    assert off[0] > 4 > 1.5 > off[1]
