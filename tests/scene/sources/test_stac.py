"""STAC items, catalogues and search results."""

import json

import numpy as np
import pytest

import gpu_roads
from gpu_roads.scene.bands.names import RGB
from tests.scene.sources.test_deliveries import BANDS, DEEP, pixels_of, save


def write_item(path, assets, **more):
    item = {"type": "Feature", "stac_version": "1.0.0", "id": "town", "geometry": None, "links": [], "assets": assets}
    path.write_text(json.dumps(item | {"properties": {"datetime": "2026-04-01T10:10:31Z"}} | more))
    return path


@pytest.mark.parametrize(
    "describe",
    [
        lambda role, number: (role, {}),
        lambda role, number: (f"B0{number}", {}),
        lambda role, number: (f"a{number}", {"eo:bands": [{"name": "x", "common_name": role}]}),
        lambda role, number: (f"a{number}", {"bands": [{"eo:center_wavelength": 0.3 + 0.09 * number}]}),
    ],
)
def test_a_stac_items_assets_are_its_bands(tmp_path, describe):
    assets = {"aot": {"href": save(tmp_path / "aot.tif", BANDS["other"]).name, "roles": ["data"]}}
    for number, role in ((4, "red"), (2, "blue"), (3, "green")):
        key, fields = describe(role, number)
        coding = {"raster:bands": [{"scale": 0.5, "offset": -10}]}
        assets[key] = {"href": save(tmp_path / f"{number}.tif", BANDS[role]).name, "roles": ["data"]} | fields | coding
    item = write_item(tmp_path / "item.json", assets)
    assert np.array_equal(pixels_of(item), DEEP * 0.5 - 10)
    assert gpu_roads.batch(item, tmp_path / "out", dry_run=True).pending == ["town"]


def test_a_broken_item_gets_one_line(command, tmp_path):
    rasters = {name: {"href": save(tmp_path / f"{name}.tif", BANDS["red"]).name} for name in ("aot", "wvp")}
    gone = {role: {"href": f"gone_{role}.tif"} for role in RGB}
    for assets, words in (
        ({}, "no raster"),
        (rasters, "names no band"),
        ({"red": {}}, "href"),
        ([1], "cannot be used"),
    ):
        assert command("extract", write_item(tmp_path / "item.json", assets)).refused("item.json", words)
    assert command("extract", write_item(tmp_path / "item.json", gone)).refused("gone_red.tif", "no such file")
    (tmp_path / "item.json").write_text("{")
    assert command("extract", "item.json").refused("item.json", "no STAC")


@pytest.mark.parametrize(
    ("properties", "fields"),
    [
        ({"bands": [{"eo:common_name": role} for role in RGB[::-1]]}, {}),
        ({"eo:bands": [{"common_name": role} for role in RGB[::-1]]}, {"raster:bands": [{"nodata": 0}] * 3}),
        ({"eo:bands": [{"common_name": role} for role in RGB]}, {"eo:bands": [2, 1, 0]}),
        (
            {"bands": [{"name": f"x{n}", "eo:common_name": role} for n, role in enumerate(RGB)]},
            {"bands": [{"name": f"x{n}"} for n in (2, 1, 0)]},
        ),
    ],
)
def test_an_items_own_bands_describe_its_asset(tmp_path, properties, fields):
    assets = {"image": {"href": save(tmp_path / "image.tif", DEEP[::-1]).name} | fields}
    assert np.array_equal(pixels_of(write_item(tmp_path / "item.json", assets, properties=properties)), DEEP)


@pytest.mark.parametrize(
    ("properties", "fields"),
    [
        ({}, {"raster:bands": [{"scale": 1, "offset": -5}, {"scale": 2, "offset": -5}, {"scale": 4, "offset": -5}]}),
        ({}, {"bands": [{"raster:scale": scale} for scale in (1, 2, 4)], "raster:offset": -5}),
        ({"raster:offset": -5, "raster:scale": 4}, {"bands": [{"raster:scale": 1}, {"raster:scale": 2}, {}]}),
    ],
)
def test_each_band_has_its_own_scale(tmp_path, properties, fields):
    assets = {"image": {"href": save(tmp_path / "image.tif", DEEP, names=RGB).name} | fields}
    found = pixels_of(write_item(tmp_path / "item.json", assets, properties=properties))
    assert np.array_equal(found, DEEP * np.reshape([1.0, 2, 4], (3, 1, 1)) - 5)


@pytest.mark.parametrize(
    ("properties", "fields", "offset"),
    [
        ({"s2:processing_baseline": "05.10"}, {}, -1000),
        ({"s2:processing_baseline": "03.01"}, {}, 0),
        ({"s2:processing_baseline": "05.10", "earthsearch:boa_offset_applied": True}, {}, 0),
        ({"s2:processing_baseline": "05.10"}, {"raster:bands": [{"offset": -1000}]}, -1000),
    ],
)
def test_sentinel_2s_offset_is_applied_once(tmp_path, properties, fields, offset):
    assets = {role: {"href": save(tmp_path / f"{role}.tif", BANDS[role]).name} | fields for role in RGB}
    assert np.array_equal(
        pixels_of(write_item(tmp_path / "item.json", assets, properties=properties)), 1.0 * DEEP + offset
    )


@pytest.mark.parametrize("describe", [lambda _: {}, lambda m: {"gsd": m}, lambda m: {"raster:spatial_resolution": m}])
def test_the_finest_picture_is_taken(tmp_path, describe):
    assets = {
        f"tci_{metres}": {"href": save(tmp_path / f"{metres}.tif", DEEP, metres).name, "roles": ["visual"]}
        | describe(metres)
        for metres in (4, 1, 2)
    }
    assert np.array_equal(pixels_of(write_item(tmp_path / "item.json", assets)), DEEP)


@pytest.mark.parametrize(
    ("name", "href"),
    [("a b é.tif", "a%20b%20%C3%A9.tif"), ("a b.tif", "file://{}/a%20b.tif"), ("a%20b.tif", "a%20b.tif")],
)
def test_a_local_href_is_a_uri_or_a_path(tmp_path, name, href):
    save(tmp_path / name, DEEP)
    write_item(tmp_path / "my item.json", {"visual": {"href": href.format(tmp_path)}})
    assert np.array_equal(pixels_of(write_page(tmp_path / "catalog.json", item="my%20item.json")), DEEP)


@pytest.mark.parametrize("keys", [("gamma0_vv", "gamma0_vh"), ("VV", "VH"), ("sigma0-hh",)])
def test_the_backscatter_of_a_radar_item_is_its_scene(command, tmp_path, keys):
    power = np.random.default_rng(0).exponential(0.1, (400, 400)).astype(np.float32)
    assets = {
        key: {"href": save(tmp_path / f"{n}.tif", power).name, "roles": ["data"]}
        for n, key in enumerate(("incidence", *keys))
    }
    told = command("info", write_item(tmp_path / "item.json", assets), "--json").json
    assert (told["sensor"], told["radar_scale"], len(told["radar_bands"])) == ("sar", "power", len(keys))


def write_page(path, names=None, *, link=None, **links):
    """A page of a search with items of these names, or without them a catalogue."""
    node = {"links": [{"rel": rel, "href": href} | (link or {}) for rel, href in links.items()]}
    items = [{"id": name, "assets": {"visual": {"href": f"{name}.tif"}}} for name in names or ()]
    path.write_text(json.dumps(node | ({"stac_version": "1.0.0"} if names is None else {"features": items})))
    return path


def pending(path):
    return gpu_roads.batch(path, path.with_name("out"), dry_run=True).pending


def test_every_page_of_a_search_is_read(server, tmp_path):
    write_page(tmp_path / "1.json", "ab", next="2.json")
    write_page(tmp_path / "2.json", "c", next=f"{server.url}/search?page=3")
    post = {"method": "POST", "body": {"page": 4}, "headers": {"X-Page": "4"}}
    write_page(server.folder / "3.json", "d", next="search", link=post)
    write_page(server.folder / "4.json", "e", next="search", link=post)  # itself again
    save(server.folder / "e.tif", DEEP)
    server.route = lambda request: (
        "e.tif" if "e.tif" in request.path else f"{(request.body or request.query)['page']}.json"
    )
    faults = [503, "cut"]
    server.fault = lambda _: faults.pop() if faults else None
    assert sorted(pending(tmp_path / "1.json")) == list("abcde")
    assert (server.requests[-1].method, server.requests[-1].headers["X-Page"]) == ("POST", "4")
    assert np.array_equal(pixels_of(f"{tmp_path}/1.json#e"), DEEP)


def test_a_search_that_cannot_be_finished_is_refused(command, server, tmp_path, monkeypatch):
    def refused(*words, **link):
        page = write_page(tmp_path / "1.json", "a", next=f"{server.url}/2.json?token=SECRET", link=link)
        result = command("batch", page, "-o", "out")
        return result.refused(*words) and "SECRET" not in result.err

    assert refused("2.json", "HTTP 404")
    assert refused("1.json", "save all its items", method="POST", body={"token": "2"}, merge=True)
    monkeypatch.setattr("gpu_roads.scene.sources.stac.MAX_PAGES", 3)
    for number in range(2, 6):
        write_page(server.folder / f"{number}.json", "b", next=f"{number + 1}.json")
    assert refused("1.json", "over 3 pages")
    write_page(server.folder / "2.json", "", next="3.json")
    assert pending(tmp_path / "1.json") == ["a"]


def test_a_catalogue_may_be_deeper_than_pythons_stack(tmp_path):
    for depth in range(1500):
        write_page(tmp_path / f"{depth}.json", child=f"{depth + 1}.json")
    write_item(tmp_path / "1500.json", {"visual": {"href": "town.tif"}})
    assert pending(tmp_path / "0.json") == ["town"]
