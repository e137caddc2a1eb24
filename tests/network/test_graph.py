"""An edge keeps its road's id, attributes and direction through every step."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from gpu_roads.maps.reading import RoadMap
from gpu_roads.network.blocks.lattice import inside
from gpu_roads.network.forming import duplicates, gaps, junctions, outline, pipeline, smoothing
from gpu_roads.network.graph import DIRECTION, SOURCE_ID, Graph
from tests.drawing import lines

AREA, PARAMS = shapely.box(-99, -99, 999, 999), pipeline.NetworkParams(twin_m=2, fuse_m=3, rung_m=5)
STEPS = {
    "tidy": lambda graph: graph.tidied(),
    "keep": lambda graph: graph.keep(inside(graph.middles, (0, 0, 500, 400))),
    "densify": lambda graph: graph.densified(7),
    "weld again": lambda graph: Graph.of(graph.lines()),
    "join": lambda graph: Graph.joined([replace(graph, attributes={}).moved(graph.xy + 5000), graph]),
    "clip": lambda graph: outline.clip(graph, shapely.Point(300, 300).buffer(277)),
    "simplify": lambda graph: smoothing.simplify(graph.densified(9), 1),
    "node": junctions.node_crossings,
    "bridge": lambda graph: gaps.bridge_gaps(graph, 40, 15, 45),
    "deduplicate": lambda graph: duplicates.remove_duplicates(graph, 3, 20),
    "form": lambda graph: pipeline.clean(pipeline.connect(graph, PARAMS), PARAMS, AREA),
}


def town(seed):
    """Streets in several pieces, each drawn either way, and with a gap in one."""
    rng, paths = np.random.default_rng(seed), []
    for at in (100, 300, 500):
        cuts = [0, *np.sort(rng.choice(np.arange(150, 500, 100), 2, replace=False)), 600]
        spans = list(zip(cuts, np.subtract(cuts[1:], [20 * (at == 300), 0, 0]), strict=False))
        paths += [[(a, at), (b, at)] for a, b in spans] + [[(at, a), (at, b)] for a, b in spans]
    roads = lines(*(paths[index][:: rng.choice((1, -1))] for index in rng.permutation(len(paths))))
    return RoadMap(roads, {"speed_kph": 10.0 + np.arange(len(roads))}, None, "town")


@given(st.integers(0, 9999), st.lists(st.sampled_from(sorted(STEPS)), min_size=1, max_size=4))
@pytest.mark.parametrize("first", STEPS)
def test_each_edge_stays_on_its_road_and_knows_its_way(first, seed, others):
    roads = town(seed)
    graph = roads.graph()
    for step in (first, *others):
        graph = STEPS[step](graph)
    source, direction, speed = (graph.attributes[name] for name in (SOURCE_ID, DIRECTION, "speed_kph"))
    own = (source >= 0) & (graph.lengths > 1e-6)  # a cut at a corner of the area leaves an edge with no direction
    assert graph.lengths[own].sum() > 1000
    assert (speed[own] == 10 + source[own]).all() and not direction[source < 0].any()
    assert shapely.distance(shapely.points(graph.middles[own]), roads.geometries[source[own]]).max() < 3
    drawn = np.diff(roads.xy.reshape(-1, 2, 2), axis=1)[:, 0]
    assert ((graph.vectors[own] * drawn[source[own]]).sum(axis=1) * direction[own] > 0).all()


def test_a_link_goes_on_as_its_road_does_but_belongs_to_none():
    roads = RoadMap(lines([(0, 0), (100, 0)], [(120, 0), (220, 0)]), {"speed_kph": np.array([50.0, 50.0])}, None, "gap")
    graph = smoothing.simplify(gaps.bridge_gaps(roads.graph(), 40, 15, 45), 1)
    found = zip(graph.lengths, *(graph.attributes[name] for name in (SOURCE_ID, DIRECTION, "speed_kph")), strict=True)
    assert list(found) == [(100, 0, 1, 50), (20, -1, 0, 50), (100, 1, 1, 50)]
