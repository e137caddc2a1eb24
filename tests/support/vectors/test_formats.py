"""One town, in the forms in which maps are delivered."""

import bz2
import gzip
import json
import shutil
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely

import gpu_roads
from gpu_roads.support import textfile
from gpu_roads.support.vectors.features import LINES, Window
from gpu_roads.support.vectors.reading import read_features
from tests import drawing
from tests.drawing import UTM, lines, on_map
from tests.maps.town import OTHERS, in_degrees, is_the_town, save_geojson, save_osm, town

ROADS = [{"highway": "residential"}] * 8


def as_tsv(path, paths=None):
    features = (
        {"type": "Feature", "geometry": line.__geo_interface__, "properties": {}}
        for line in in_degrees(paths or town())
    )
    path.write_text("".join(f"HRV\t{json.dumps(one)}\n" for one in features))
    return path


def save_any(path, paths):
    if path.suffix == ".tsv":
        return as_tsv(path, paths)
    if path.suffix == ".osm":
        return save_osm(path, paths, ROADS[:1] * len(paths))
    if path.suffix in (".parquet", ".graphml", ".pbf"):
        gpu_roads.convert(on_map(lines(*paths)), path, crs=UTM)
        return path
    return drawing.save_vectors(path, in_degrees(paths), crs="EPSG:4326")


@pytest.mark.parametrize(
    "name", ["a.geojson", "a.geojsonl", "a.gpkg", "a.kml", "a.gml", "a.osm", "a.tsv", "a.parquet", "a.shp"]
)
def test_a_map_is_read_packed_or_not_and_nothing_is_left_beside_it(tmp_path, name):
    (tmp_path / "in").mkdir()
    file = save_any(tmp_path / "in" / name, town())
    (tmp_path / "in/a.xsd").unlink(missing_ok=True)
    (tmp_path / "in/README.txt").write_text("Roads")
    forms = [file, shutil.make_archive(tmp_path / "all", "zip", tmp_path, "in")]
    for suffix, library in {".gz": gzip, ".bz2": bz2}.items() if name != "a.shp" else ():
        forms.append(tmp_path / (name + suffix))
        forms[-1].write_bytes(library.compress(file.read_bytes()))
    before = set(tmp_path.rglob("*"))
    assert all(is_the_town(gpu_roads.read(form)) for form in forms)
    assert set(tmp_path.rglob("*")) == before


def test_what_cannot_be_unpacked_is_named(command, tmp_path):
    (tmp_path / "cut.geojson.gz").write_bytes(gzip.compress(b"{}" * 999)[:-9])
    (tmp_path / "bomb.osm.bz2").write_bytes(bz2.compress(bytes(1 << 24)) * 17)
    (tmp_path / "text.zip").write_text("Not found")
    (tmp_path / "names.csv").write_text("name,length\nHigh Street,90\n")
    (tmp_path / "social.graphml").write_text(
        '<graphml><graph><node id="a"/><edge source="a" target="a"/></graph></graphml>'
    )
    with zipfile.ZipFile(tmp_path / "empty.zip", "w") as archive:
        archive.writestr("README.txt", "")
    causes = {
        "cut.geojson.gz": "unpacked",
        "bomb.osm.bz2": "500 times",
        "text.zip": "unpacked",
        "empty.zip": "no vector",
    }
    for name, cause in (causes | {"names.csv": "WKT", "social.graphml": "x and y"}).items():
        assert command("convert", name, "-o", "out.gpkg").refused(name, cause)


@pytest.mark.parametrize("name", ["city.gdb", "city.gpkg", "city.kmz", "city.zip"])
def test_layers_are_named_alone_or_together(command, tmp_path, name):
    (tmp_path / "parts").mkdir()
    layers = {"Main": town()[:4], "Side": town()[4:], "Rivers": OTHERS}
    for layer, paths in layers.items() if name != "city.kmz" else ():
        file = tmp_path / (f"parts/{layer}.shp" if name == "city.zip" else name)
        options = {"driver": "OpenFileGDB" if name == "city.gdb" else None, "append": file.exists()}
        wkb = shapely.to_wkb(in_degrees(paths))
        pyogrio.raw.write(file, wkb, [], [], layer=layer, crs="EPSG:4326", geometry_type="LineString", **options)
    mark = "<Placemark><LineString><coordinates>{}</coordinates></LineString></Placemark>"
    folders = "".join(
        f"<Folder><name>{layer}</name>"
        + "".join(mark.format(" ".join(f"{x},{y}" for x, y in line.coords)) for line in in_degrees(paths))
        + "</Folder>"
        for layer, paths in layers.items()
    )
    with zipfile.ZipFile(tmp_path / "city.kmz", "w") as archive:
        archive.writestr("doc.kml", f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>')
    shutil.make_archive(tmp_path / "city", "zip", tmp_path / "parts")
    assert command("convert", name, "-o", "out.gpkg").refused(name, "several layers", "Main")
    assert command("convert", f"{name}:Lanes", "-o", "out.gpkg").refused("no layer Lanes", "Rivers")
    assert command("convert", f"{name}:Main", "-o", "out.gpkg", "--json").json["length_km"] == pytest.approx(
        1.6, abs=0.01
    )
    assert is_the_town(gpu_roads.read(f"{name}:main, Side"))


def test_of_geofabriks_layers_that_of_the_roads_is_taken(tmp_path):
    (tmp_path / "parts").mkdir()
    for layer, paths in {"roads": town(), "railways": OTHERS, "waterways": OTHERS}.items():
        save_any(tmp_path / f"parts/gis_osm_{layer}_free_1.shp", paths)
    assert is_the_town(gpu_roads.read(shutil.make_archive(tmp_path / "land-free.shp", "zip", tmp_path / "parts")))


@pytest.mark.parametrize(
    ("sign", "arrange"),
    [
        (-1, lambda nodes, ways: nodes + ways),
        (1, lambda nodes, ways: nodes[::-1] + ways),
        (1, lambda nodes, ways: ways + nodes),
    ],
    ids=["an editor", "unsorted", "Overpass"],
)
def test_osm_files_are_read_in_any_order(tmp_path, sign, arrange):
    assert is_the_town(gpu_roads.read(save_osm(tmp_path / "map.osm", town(), ROADS, sign=sign, arrange=arrange)))


@pytest.mark.parametrize(
    ("delimiter", "start", "end"),
    [(",", "", "\n"), (";", "\ufeffsep=;\r\n", "\r\n"), ("\t", "Roads of 2026\t\n\n", "\n\n")],
)
def test_a_table_of_wkt_is_read_as_spreadsheets_save_it(tmp_path, delimiter, start, end):
    rows = [("ref", "geom"), *(("007", f'"{line.wkt}"') for line in in_degrees(town()))]
    (tmp_path / "map.csv").write_bytes((start + "".join(delimiter.join(row) + end for row in rows)).encode())
    network = gpu_roads.read(tmp_path / "map.csv")
    assert is_the_town(network) and set(network.attributes["ref"]) == {"007"}


def test_spacenets_table_is_matched_by_its_scenes_and_placed_by_their_images(command, saved, tmp_path):
    scenes = {"AOI_2_Vegas_img1": town(), "AOI_2_Vegas_img2": OTHERS, "AOI_2_Vegas_img3": [shapely.LineString()]}
    rows = [f'{name},"{line.wkt}"\n' for name, paths in scenes.items() for line in lines(*paths)]
    (tmp_path / "all.csv").write_text("ImageId,WKT_Pix\n" + "".join(rows))
    (tmp_path / "true").mkdir()
    for number, paths in enumerate([town(), OTHERS], 1):
        drawing.save(tmp_path / f"images/SN3_roads_train_AOI_2_Vegas_PS-RGB_img{number}.tif", drawing.photo([]))
        saved(f"true/SN3_roads_train_AOI_2_Vegas_geojson_roads_img{number}.geojson", *paths)
    assert command("evaluate", "all.csv", "all.csv").refused("all.csv", "--gsd", "--image")
    for arguments, km in ((["all.csv", "--gsd", 0.5], 2.2), (["true", "--image", "images"], 4.4)):
        scores = command("evaluate", "all.csv", *arguments, "--json").json
        assert (scores["quality"], scores["apls"], scores["reference_km"]) == pytest.approx((1, 1, km), abs=0.01)
    assert command("convert", "all.csv", "--gsd", 1, "-o", "out.gpkg").refused("all.csv", "all.csv:AOI_2_Vegas_img1")
    assert is_the_town(gpu_roads.read("all.csv:AOI_2_Vegas_img1", gsd=1))


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.fgb", "a.geojson", "a.parquet", "a.tsv", "a.osm", "a.osm.pbf"])
def test_of_a_large_file_only_the_part_at_the_scene_is_read(command, tmp_path, monkeypatch, name):
    far = [np.add(path, 9000).tolist() for path in town()]
    save_any(tmp_path / name, town() + far)
    command("vectorize", drawing.save(tmp_path / "mask.tif", drawing.mask(town(), 8, (400, 400))))
    whole = command("evaluate", "roads.gpkg", name, "--json")
    monkeypatch.setattr(textfile, "LARGE_BYTES", 0)
    found = read_features(name, LINES, within=Window(on_map(shapely.box(0, 0, 400, 400)).bounds, UTM))
    assert shapely.length(found.geometries).sum() == pytest.approx(
        shapely.length(read_features(name, LINES).geometries).sum() / 2, rel=0.01
    )
    part = command("evaluate", "roads.gpkg", name, "--json")
    assert ("3.20 km of it lie beyond" in whole.err, "is compared only on the ground" in part.err) == (True, True)
    assert [part.json[key] for key in ("quality", "apls")] == pytest.approx(
        [whole.json[key] for key in ("quality", "apls")], abs=1e-3
    )
    assert command("evaluate", name, "roads.gpkg", "--json").json["quality"] > 0.99
    assert command("evaluate", "roads.gpkg", name, "--aoi", "1,1,2,2").refused(name, "check the place")


def test_a_large_extract_has_no_line_across_nodes_that_it_lacks(tmp_path, monkeypatch):
    way = [[(100, 0), (100, 300), (100, 500), (300, 500), (300, 300), (300, 0)]]
    file = save_osm(tmp_path / "map.osm", way, ROADS[:1], arrange=lambda nodes, ways: nodes[:2] + nodes[4:] + ways)
    monkeypatch.setattr(textfile, "LARGE_BYTES", 0)
    for aoi in (None, in_degrees([shapely.box(0, 0, 400, 400)])[0]):
        assert gpu_roads.read(file, aoi=aoi).length_m == pytest.approx([300, 300], abs=0.2)


def test_nested_and_null_values_come_through(tmp_path):
    properties = [{"names": {"primary": "Höhenweg"}, "lanes": 2, "ids": [1, 2], "paved": True}] + [{}] * 7
    file = save_geojson(tmp_path / "map.geojson", town(), properties)
    for name in ("a.parquet", "b.gpkg", "c.fgb", "d.geojson"):
        gpu_roads.convert(file, file := tmp_path / name)
    table = gpu_roads.read(file).to_geopandas()
    first = table.iloc[0]
    assert (json.loads(first["names"]), json.loads(first["ids"])) == ({"primary": "Höhenweg"}, [1, 2])
    assert [str(table[name].dtype) for name in ("lanes", "paved")] == ["Int64", "boolean"]
    assert (first["lanes"], first["paved"], table["lanes"].count()) == (2, True, 5)
