"""`convert` and `read`: any map as a network."""

import json
import shutil

import geopandas
import numpy as np
import osmium
import osmnx
import pytest
import shapely

import gpu_roads
from gpu_roads.network.roads import NODE_FIELDS, OWN_ATTRIBUTES, ROAD_FIELDS
from tests import drawing
from tests.conftest import ROOT
from tests.drawing import GRID, NORTH_UP, UTM, lines, on_map
from tests.maps.town import OTHERS, is_the_town, save_geojson, save_osm, town

TABLES = ["a.gpkg", "a.geojson", "a.fgb", "a.shp", "a.parquet", "a.graphml", "a.typed.graphml"]


@pytest.fixture(scope="module")
def network():
    return gpu_roads.vectorize(drawing.mask(GRID, 8, (400, 400)), transform=NORTH_UP, crs=UTM)


def tags_in(file):
    return [dict(way.tags) for way in osmium.FileProcessor(file, osmium.osm.WAY)]


@pytest.mark.parametrize("name", TABLES)
def test_a_network_is_read_back_as_it_was(network, tmp_path, name):
    network.write(tmp_path / name)
    back = gpu_roads.read(tmp_path / name)
    for field in (*ROAD_FIELDS, *NODE_FIELDS[1:], "travel_time_s"):
        wanted = getattr(network, field).tolist()
        assert getattr(back, field).tolist() == (
            pytest.approx(wanted, abs=0.011) if isinstance(wanted[0], float) else wanted
        ), field
    assert (back.method, back.metadata, set(back.attributes) - OWN_ATTRIBUTES.keys()) == (
        network.method,
        json.loads(json.dumps(network.metadata)),
        set(),
    )
    assert shapely.dwithin(back.ground, back.geometries(), 1e-6).all()


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("tests/stored/v*/roads.[go]*[nf]")), ids=lambda file: f"{file.parent.name}{file.suffix}"
)
def test_every_stored_version_is_read(file):
    found = gpu_roads.read(file)
    stored = geopandas.read_file(file.with_name("roads.geojson"))
    assert found.length_m == pytest.approx(stored["length_m"].to_numpy(), abs=0.02)
    assert found.highway.tolist() == list(stored.get("highway", ["unclassified"] * len(stored)))


@pytest.mark.parametrize(("options", "km"), [({"gsd": 0.5}, 1.2), ({"gsd": 2, "transform": NORTH_UP, "crs": UTM}, 4.8)])
def test_a_stated_pixel_size_still_holds(tmp_path, options, km):
    gpu_roads.vectorize(drawing.mask(GRID, 8, (400, 400)), **options).write(tmp_path / "a.gpkg")
    back = gpu_roads.convert(tmp_path / "a.gpkg", tmp_path / "b.gpkg")
    assert (back.length_km, back.crs is None) == (pytest.approx(km, rel=0.01), "crs" not in options)


@pytest.mark.parametrize("name", [*TABLES, "a.osm", "a.osm.pbf"])
def test_anyones_map_keeps_its_attributes_direction_and_level_in_every_format(tmp_path, name):
    own = {"name": 'Žižkova <"1">', "highway": "trunk", "oneway": "-1", "maxspeed": "70", "id": "w9", "kind": "x"}
    properties = [own, *[{"highway": "residential"}] * 7, {"highway": "primary", "bridge": "yes"}]
    gpu_roads.convert(save_geojson(tmp_path / "map.geojson", town() + OTHERS[:1], properties), tmp_path / name)
    back = gpu_roads.read(tmp_path / name)
    assert (len(back), back.junction_count, back.length_m[back.layer == 1].sum()) == (
        41,
        16,
        pytest.approx(400, abs=0.3),
    )
    edges = [edge for *_, edge in back.to_osmnx().edges(data=True) if edge["highway"] == "trunk"]
    assert len(edges) == 5
    for edge in edges:
        assert (edge["name"], edge["speed_kph"], edge["oneway"]) == (own["name"], 70, True)
        assert edge["geometry"].coords[0][1] < edge["geometry"].coords[-1][1]  # it was drawn southward
        assert "w9" in str(edge.get("source_id") or edge["other_tags"])
    if name == "a.graphml":
        assert len(osmnx.load_graphml(tmp_path / name).edges) == 2 * 41 - 5


def test_an_edited_network_gets_new_nodes_lengths_and_times(network, command, tmp_path):
    table = network.to_geopandas()
    table["note"], table.loc[0, "speed_kph"] = "checked", 90
    drawn = geopandas.GeoDataFrame(geometry=on_map(lines([(140, 70.1), (140, 130), (209.9, 130)])), crs=UTM)
    table = geopandas.pd.concat([table, drawn.to_crs(table.crs)])
    table.to_file(tmp_path / "edited.gpkg", layer="roads")
    assert command("convert", "edited.gpkg", "-o", "out.osm.pbf", "--json").json["junctions"] == 11
    found = gpu_roads.read(tmp_path / "edited.gpkg")
    assert (len(found), drawing.parts(found), found.highway[-1]) == (27, 1, "unclassified")
    assert found.length_m[-1] == pytest.approx(130, abs=0.5)
    assert found.travel_time_s == pytest.approx(shapely.length(found.geometries()) * 3.6 / found.speed_kph, rel=0.01)
    first = tags_in(tmp_path / "out.osm.pbf")[0]
    assert (first["note"], first["maxspeed:practical"], first["oneway"]) == ("checked", "90", "no")


def test_openstreetmaps_tags_survive_a_round_trip_and_none_is_added(tmp_path):
    tags = [{"highway": "motorway", "ref": "A 7", "maxspeed": "60 mph", "lanes:forward": "2"}, {"railway": "rail"}]
    tags.append({"highway": "service", "oneway": "reversible", "bridge": "viaduct", "layer": "2", "width": "2"})
    gpu_roads.convert(save_osm(tmp_path / "map.osm", OTHERS, tags), tmp_path / "a.gpkg", classes="all")
    gpu_roads.convert(tmp_path / "a.gpkg", tmp_path / "b.osm", classes="all")
    assert tags_in(tmp_path / "b.osm") == [own | {"osm_id": str(number)} for number, own in enumerate(tags, 1)]


def test_geofabriks_letters_become_tags_that_routers_know(saved, tmp_path):
    columns = {
        "osm_id": ["1", "2"],
        "fclass": ["primary"] * 2,
        "oneway": ["T", "B"],
        "bridge": ["T", "F"],
        "maxspeed": [0, 50],
    }
    gpu_roads.convert(saved("map.shp", *OTHERS[:2], **columns), tmp_path / "a.osm")
    found = [
        [tags.get(key) for key in ("highway", "oneway", "bridge", "maxspeed")] for tags in tags_in(tmp_path / "a.osm")
    ]
    assert found == [["primary", "-1", "yes", None], ["primary", "no", "no", "50"]]


@pytest.mark.parametrize("name", [*TABLES, "a.osm"])
def test_odd_names_and_texts_stay_text(tmp_path, name):
    own = dict.fromkeys(['a"); DROP TABLE roads; --', "fid", "geom", "LENGTH_M", "x", "layer", "source"], "<b>\x07'")
    gpu_roads.convert(save_geojson(tmp_path / "map.geojson", town(), [own] * 8), tmp_path / name)
    back = gpu_roads.read(tmp_path / name)
    assert is_the_town(back)
    assert str([values[0] for values in back.attributes.values()]).count("<b>") == len(own)


def test_convert_harms_nothing(command, saved, tmp_path):
    before = shutil.copy(saved("map.gpkg", *town()), tmp_path / "copy.gpkg").read_bytes()
    assert command("convert", "map.gpkg", "-o", "map.gpkg", "--overwrite").refused("also an input")
    assert command("convert", "map.gpkg", "-o", "copy.gpkg").refused("--overwrite")
    assert command("convert", "map.gpkg", "-o", "a.dxf").refused(".pbf")
    assert (tmp_path / "map.gpkg").read_bytes() == before


def test_an_empty_network_converts(tmp_path):
    gpu_roads.vectorize(np.zeros((90, 90), bool), transform=NORTH_UP, crs=UTM).write(tmp_path / "a.gpkg")
    assert len(gpu_roads.convert(tmp_path / "a.gpkg", tmp_path / "b.osm.pbf")) == 0
