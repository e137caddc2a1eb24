"""Maps as their makers drew and tagged them."""

import json
from dataclasses import replace

import numpy as np
import pytest
import shapely

import gpu_roads
from gpu_roads.config import MapOptions
from gpu_roads.maps.reading import only_roads, read_map
from gpu_roads.maps.tags import Tags
from gpu_roads.network.graph import DIRECTION, SOURCE_ID
from gpu_roads.support.crs import reproject
from tests import drawing
from tests.drawing import GRID, UTM, lines, on_map


def test_other_crs_heights_parts_and_empty_features_are_read(saved, tmp_path, caplog):
    degrees = shapely.transform(on_map(lines(*GRID)), lambda xy: reproject(xy, UTM, "EPSG:4326"))
    features = [
        shapely.force_3d(shapely.multilinestrings(degrees[:4]), 9),
        shapely.LineString(),
        None,
        shapely.GeometryCollection(list(degrees[4:])),
    ]
    reference = drawing.save_vectors(tmp_path / "reference.geojson", features, crs="EPSG:4326")
    scores = gpu_roads.evaluate(saved("roads.gpkg", *GRID), reference)
    assert (scores.quality, scores.rmse_m, scores.reference_km) == pytest.approx((1, 0, 2.401), abs=1e-3)
    assert "no readable geometry" in caplog.text


def test_an_openstreetmap_extract_gives_its_roads(tmp_path):
    nodes = "".join(f'<node id="{n}" lat="0" lon="{n / 1000}"/>' for n in range(1, 5))
    ways = "".join(
        f'<way id="{n}"><nd ref="{n}"/><nd ref="{n + 1}"/><tag k="{k}" v="{v}"/></way>'
        for n, k, v in ((1, "highway", "primary"), (2, "waterway", "river"), (3, "highway", "footway"))
    )
    (tmp_path / "map.osm").write_text(f'<?xml version="1.0"?><osm version="0.6">{nodes}{ways}</osm>')
    assert gpu_roads.evaluate(tmp_path / "map.osm", tmp_path / "map.osm").reference_km == pytest.approx(0.111, abs=1e-3)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("spelling", ["feature", "Feture", None])
@pytest.mark.parametrize("count", [1, 3])
def test_a_feature_with_a_misspelt_type_is_read_and_named(command, tmp_path, spelling, count):
    features = [
        {"type": "Feature", "geometry": {"type": "LineString", "coordinates": [[0, n / 100], [0.01, n / 100]]}}
        for n in range(3)
    ]

    def evaluate():
        (tmp_path / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return command("evaluate", "map.geojson", "map.geojson", "--json")

    clean = evaluate()
    for feature in features[-count:]:
        feature.update(type=spelling) if spelling else feature.pop("type")
    assert (evaluate().json, clean.err) == (clean.json, "")
    assert f"map.geojson: {count} features, from number {4 - count} on" in evaluate().err
    features[0]["geometry"]["type"] = "LineStrng"
    assert "left out 1 features with no readable geometry, from number 1 on" in evaluate().err
    for feature in features:
        feature["geometry"]["coordinates"] = [["0", "0"], ["0.01", "0"]]
    assert evaluate().refused("map.geojson", "none of its 3 features")
    features[0] = features[1]["geometry"]
    assert evaluate().refused("map.geojson", "number 1 of its features is no feature")


@pytest.mark.parametrize(
    ("name", "values", "wanted"),
    [
        ("maxspeed", ["50", "30 mph", None], [50, 48.28, 49.14]),
        ("maxspeed", ["5.0E+01"], [50]),
        ("inferred_speed_mph", [25.0], [40.23]),
        ("maxspeed", ["walk", None, "50"], None),
    ],
)
def test_speeds_are_read_as_maps_write_them(name, values, wanted):
    found = Tags({name: np.array(values, object if isinstance(values[0], str) else None)}, len(values)).speed_kph
    assert found is None if wanted is None else found == pytest.approx(wanted, abs=0.01)


def test_a_maps_edges_know_their_road_its_direction_its_level_and_its_speed(saved):
    file = saved("map.gpkg", [(90, 0), (50, 0), (0, 0)], [(50, -9), (50, 0)], maxspeed=["30", "50 mph"])
    roads = read_map(file)
    graph = replace(roads, columns=roads.columns | {"layer": np.array([None, "-1"])}).graph()
    travel = graph.vectors * graph.attributes[DIRECTION][:, None]
    rows = zip(
        *(graph.attributes[name].tolist() for name in (SOURCE_ID, "layer", "speed_kph")), travel.tolist(), strict=True
    )
    assert sorted(rows) == [
        (0, 0, 30, [-50, 0]),
        (0, 0, 30, [-40, 0]),
        (1, -1, pytest.approx(80.47, abs=0.01), [0, -9]),
    ]
    assert (graph.degree.max(), roads.unconnected_graph().degree.max(), set(graph.width)) == (3, 2, {1})


def test_openstreetmap_gives_its_tags_and_no_line_across_nodes_that_it_lacks(tmp_path):
    nodes = "".join(f'<node id="{n}" lat="0" lon="{abs(n) / 1000}"/>' for n in (1, 2, 5, 6, -7, -8))
    ways = [((1, 2, 3, 4, 5, 6), {"name": "A &quot;B&quot;", "maxspeed": "50", "ref": "a&quot;b"}), ((6, -7, -8), {})]
    ways += [((1, 2, 5, 1), {"area": "yes"}), ((3, 4), {})]
    text = "".join(
        f'<way id="{number}">'
        + "".join(f'<nd ref="{ref}"/>' for ref in refs)
        + "".join(f'<tag k="{key}" v="{value}"/>' for key, value in (tags | {"highway": "service"}).items())
        + "</way>"
        for number, (refs, tags) in enumerate(ways, 11)
    )
    (tmp_path / "map.osm").write_text(f'<osm version="0.6">{nodes}{text}</osm>')
    roads = only_roads(read_map(tmp_path / "map.osm"), MapOptions())
    assert shapely.length(roads.geometries) == pytest.approx([0.001, 0.001, 0.002])
    assert (list(roads.columns["osm_id"]), roads.columns["name"][0], list(roads.speed_kph)) == (
        ["11", "11", "12"],
        'A "B"',
        [50] * 3,
    )
    assert roads.columns["other_tags"][0] == r'"maxspeed"=>"50","ref"=>"a\"b"'
    (tmp_path / "map.osm").write_text(f'<osm version="0.6">{nodes}{text[:-20]}')
    with pytest.raises(gpu_roads.InputError, match=r"map\.osm: cannot be read as an OpenStreetMap file"):
        read_map(tmp_path / "map.osm")
