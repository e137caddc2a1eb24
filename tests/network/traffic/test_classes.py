"""A road keeps its class, and its look counts."""

import numpy as np
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_roads.network.graph import DIRECTION, Graph
from gpu_roads.network.highways import RESIDENTIAL
from gpu_roads.network.lines import Lines
from gpu_roads.network.traffic.courses import courses_of
from gpu_roads.network.traffic.prominence import NO_LOOKS, Looks
from gpu_roads.network.traffic.rules import for_routing
from gpu_roads.network.traffic.shape import Shape
from gpu_roads.network.traffic.strokes import Strokes
from tests.drawing import lines
from tests.network.traffic.test_traffic import ROUTING


def town(wide, streets, width=12.0):
    parts = shapely.get_parts(shapely.union_all(lines(*wide, *streets)))
    is_wide = shapely.within(parts, shapely.union_all(lines(*wide)).buffer(0.01))
    return Graph.of(Lines.of_geometries(parts, np.where(is_wide, width, 6.0)))


def classes_along(graph, y, looks=NO_LOOKS):
    graph = for_routing(graph, shapely.box(*graph.xy.min(axis=0), *graph.xy.max(axis=0)), *ROUTING, looks=looks)
    is_along = (np.abs(graph.segments[..., 1] - y) < 10).all(axis=1) & (graph.lengths > 30)
    return set(graph.attributes["highway"][is_along].tolist())


@settings(max_examples=15)
@given(st.floats(700, 1300), st.floats(10, 60), st.floats(90, 250))
def test_a_road_keeps_its_class_where_it_has_two_carriageways_and_beyond_a_gap(dual, gap, spacing):
    halves = [[(0, y), (dual, y), (dual + 40, 0)] for y in (-7, 7)]
    wide = [*halves, [(dual + 40, 0), (1800, 0)], [(1800 + gap, 0), (2400, 0)]]
    streets = [[(x, -400), (x, 400)] for x in np.arange(75, 1700, spacing) if abs(x - dual - 20) > 70]
    (found,) = classes_along(town(wide, [*streets, *([(75, y), (1700, y)] for y in (-250, 250))]), 0)
    assert found < RESIDENTIAL


def test_roads_that_only_lie_near_each_other_are_two_courses():
    road = [(0, 0), (1000, 0)]
    for other, width in (([(0, 15), (1000, 15)], 12), ([(1030, 40), (2000, 40)], 6), ([(1200, 0), (2000, 0)], 6)):
        assert len(set(courses_of(Shape(Strokes.of(town([road], [other], width)))))) == 2


def test_of_like_roads_the_one_that_looks_like_a_main_road_is_one():
    along = [[(0, y), (1500, y)] for y in range(0, 801, 200)]
    graph = town(along, [[(x, -100), (x, 900)] for x in range(150, 1500, 300)], 6.0)
    xy = graph.densified(4.0).xy
    looks = Looks(xy, np.where(xy[:, 1] == 200, 2.0, -3.0))
    assert [min(classes_along(graph, y, looks)) < RESIDENTIAL for y in (200, 400, 600)] == [True, False, False]


def test_two_roads_side_by_side_are_one_way_only_if_they_look_like_a_main_road_or_nothing_was_seen():
    streets = [[(x, -400), (x, 400)] for x in range(100, 1500, 260)]
    graph = town([[(0, y), (1500, y)] for y in (-7, 7)], streets)
    xy, area = graph.densified(4.0).xy, shapely.box(0, -400, 1500, 400)
    params = ROUTING[0].model_copy(update={"driving_side": "right"})
    main, usual = (Looks(xy, np.where(np.abs(xy[:, 1]) == 7, look, -1.6)) for look in (1.5, -1.6))
    found = [for_routing(graph, area, params, ROUTING[1], looks=looks) for looks in (NO_LOOKS, main, usual)]
    assert [one.attributes[DIRECTION].any() for one in found] == [True, True, False]
    assert found[2].attributes["highway"].min() < RESIDENTIAL
