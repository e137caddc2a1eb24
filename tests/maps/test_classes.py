"""Which of a map's lines are roads, and what its columns say of them."""

import json

import numpy as np
import pytest

import gpu_roads
from gpu_roads.maps.tags import Tags
from gpu_roads.support.vectors.features import column_of
from tests.maps.town import OTHERS, is_the_town, save_geojson, save_osm, town

ROAD = {"highway": "residential"}
KINDS = {
    "openstreetmap": (ROAD, [{"highway": name} for name in ("footway", "path", "proposed")]),
    "what is gone": (ROAD, [{"highway": name} for name in ("razed", "no", "rest_area")]),
    "other keys": (ROAD, [{"railway": "tram"}, {"waterway": "river"}, {"route": "ferry"}]),
    "all lines": (ROAD | {"osm_id": "1"}, [{"osm_id": "2", "barrier": "wall"}] * 3),
    "packed tags": ({"other_tags": '"highway"=>"service"'}, [{"other_tags": '"a"=>"\\"","railway"=>"rail"'}] * 3),
    "geofabrik": ({"fclass": "track_grade2"}, [{"fclass": name} for name in ("footway", "steps", "narrow_gauge")]),
    "overture": (
        {"subtype": "road", "class": "unknown"},
        [{"subtype": "road", "class": "footway"}, {"subtype": "rail", "class": "unknown"}, {"subtype": "water"}],
    ),
    "as typed": ({"HIGHWAY": "Living Street"}, [{"HIGHWAY": " Footway"}] * 3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_only_roads_count_for_every_command_and_a_line_says_so(command, saved, tmp_path, kind):
    road, others = KINDS[kind]
    saved("truth.gpkg", *town())
    save_geojson(tmp_path / "map.geojson", town() + OTHERS, [road] * 8 + others)
    results = [
        command("evaluate", "truth.gpkg", "map.geojson", "--json"),
        command("changes", "truth.gpkg", "map.geojson", "--json"),
        command("convert", "map.geojson", "-o", "out.gpkg", "--json"),
    ]
    lengths = [
        result.json[key] for result, key in zip(results, ("reference_km", "unchanged_km", "length_km"), strict=True)
    ]
    assert (lengths, results[1].json["missing_km"]) == (pytest.approx([3.2] * 3, abs=0.01), 0)
    assert [(result.err.count("\n"), "map.geojson: left out" in result.err) for result in results] == [(1, True)] * 3
    assert gpu_roads.read(tmp_path / "map.geojson", classes="all").length_km == pytest.approx(4.4, abs=0.01)


@pytest.mark.parametrize("kind", ["openstreetmap", "what is gone", "other keys"])
def test_an_osm_file_means_what_its_geojson_does(tmp_path, kind):
    assert is_the_town(gpu_roads.read(save_osm(tmp_path / "map.osm", town() + OTHERS, [ROAD] * 8 + KINDS[kind][1])))


@pytest.mark.parametrize(
    "columns", [{"highway": "Y"}, {"highway": "No"}, {"class": "2"}, {"type": "Lane"}, {"highway": None}]
)
def test_a_column_of_other_words_leaves_nothing_out(tmp_path, columns):
    assert is_the_town(gpu_roads.read(save_geojson(tmp_path / "map.geojson", town(), [columns] * 8)))


@pytest.mark.parametrize(
    ("classes", "count"), [("primary", 2), ("-track", 6), ("roads, footway", 9), ("all,-primary", 7), (["Track"], 2)]
)
def test_an_option_chooses_the_classes(tmp_path, classes, count):
    names = ["primary", "primary_link", "track", "track", *["residential"] * 4, "footway"]
    file = save_geojson(tmp_path / "map.geojson", town() + OTHERS[:1], [{"highway": name} for name in names])
    assert gpu_roads.read(file, classes=classes).length_km == pytest.approx(0.4 * count, abs=0.01)
    assert gpu_roads.evaluate(file, file, classes=classes).quality == pytest.approx(1)


def test_a_choice_that_cannot_be_met_is_named(command, saved):
    saved("paths.gpkg", *OTHERS, highway=["path"] * 3)
    saved("plain.gpkg", *OTHERS)
    assert command("evaluate", "plain.gpkg", "paths.gpkg").refused("paths.gpkg", "3 path", "--classes")
    assert command("evaluate", "plain.gpkg", "paths.gpkg", "--classes", "pth").refused("did you mean path")
    assert command("evaluate", "paths.gpkg", "plain.gpkg", "--optional", "track").refused("plain.gpkg", "--optional")


def denied(heading, **more):
    return json.dumps([{"access_type": "denied", "when": {"heading": heading, "mode": None}, "between": None} | more])


@pytest.mark.parametrize(
    ("name", "columns", "wanted"),
    [
        ("oneway", {"oneway": ["yes", "-1", "no", None, "reversible"]}, [1, -1, 0, 0, 0]),
        ("oneway", {"ONEWAY": [True, False, None]}, [1, 0, 0]),
        ("oneway", {"fclass": ["primary"] * 3, "oneway": ["F", "T", "B"]}, [1, -1, 0]),
        ("oneway", {"junction": ["roundabout"] * 2, "oneway": [None, "no"]}, [1, 0]),
        ("oneway", {"highway": ["motorway"] * 2, "osm_id": ["1", None]}, [1, 0]),
        (
            "oneway",
            {"access_restrictions": [denied("backward"), denied("forward"), denied("forward", between=[0, 0.5]), "["]},
            [1, -1, 0, 0],
        ),
        ("level", {"layer": ["2", None, "2019_roads", "0"], "bridge": [None, "viaduct", "no", "T"]}, [2, 1, 0, 1]),
        ("level", {"tunnel": ["F", "T"]}, [0, -1]),
        (
            "level",
            {"level_rules": ['[{"value": 3}]', None], "road_flags": [None, '[{"values": ["is_bridge"]}]']},
            [3, 1],
        ),
        ("speed_kph", {"speed_limits": ['[{"max_speed": {"value": 50, "unit": "mph"}}]']}, [80.47]),
        ("speed_kph", {"other_tags": ['"maxspeed"=>"30"']}, [30]),
    ],
)
def test_direction_level_and_speed_are_read_as_each_maker_writes_them(name, columns, wanted):
    tags = Tags({key: column_of(cells) for key, cells in columns.items()}, len(wanted))
    assert getattr(tags, name) == pytest.approx(np.array(wanted), abs=0.01)
