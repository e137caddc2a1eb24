"""One-way roads, main roads and cut-off pieces, on drawn networks."""

from functools import cache

import networkx
import numpy as np
import osmium
import pytest
import shapely
from rasterio import Affine

import gpu_roads
from gpu_roads.network.traffic.driving_side import LEFT, RIGHT, UNKNOWN, side_at
from tests import drawing
from tests.drawing import NORTH_UP, UTM
from tests.network.blocks.test_blocks import is_sound
from tests.network.traffic.test_traffic import interchange, road_at

ARMS = [[(200 + 22 * x, 200 + 22 * y), (200 + 200 * x, 200 + 200 * y)] for x, y in ((1, 0), (0, 1), (-1, 0), (0, -1))]
STRAY = [(20, 40), (120, 40)]
IN_ENGLAND = {"transform": Affine(1, 0, 600_000, 0, -1, 5_800_000), "crs": "EPSG:32630"}


@cache
def roundabout_mask():
    return drawing.mask([shapely.Point(200, 200).buffer(22).exterior, *ARMS, STRAY], 7, (400, 400))


def roundabout(transform=NORTH_UP, crs=UTM, **values):
    return gpu_roads.vectorize(roundabout_mask(), transform=transform, crs=crs, set=values)


def ring_of(network):
    return shapely.line_merge(shapely.multilinestrings(network.geometries()[network.roundabout]), directed=True)


@pytest.mark.parametrize(
    ("options", "is_anticlockwise"),
    [
        ({}, True),
        ({"block_m": 200}, True),
        ({"transform": Affine(1, 0, 500_000, 0, 1, 5_300_000)}, True),  # south up
        ({"driving_side": "left"}, False),
        (IN_ENGLAND, False),
        (IN_ENGLAND | {"driving_side": "right"}, True),
    ],
)
def test_a_roundabout_is_one_round_ring_that_is_driven_by_the_side(options, is_anticlockwise):
    network = roundabout(**options)
    ring = ring_of(network)
    assert is_sound(network)
    assert (network.roundabout.sum(), list(network.oneway)) == (4, list(network.roundabout))
    assert (ring.is_ring, shapely.is_ccw(ring)) == (True, is_anticlockwise)
    assert np.hypot(*(shapely.get_coordinates(ring) - ring.centroid.coords[0]).T) == pytest.approx(22, abs=0.8)


def test_where_the_side_is_not_known_all_roads_are_two_way():
    on_a_border = {"transform": Affine(1, 0, 250_000, 0, -1, 1_985_000), "crs": "EPSG:32648"}  # of Thailand and Laos
    unplaced = gpu_roads.vectorize(roundabout_mask(), gsd=1)
    for network in (roundabout(driving_side="unknown"), roundabout(**on_a_border), unplaced):
        assert (network.roundabout.sum(), network.oneway.sum()) == (4, 0)


@pytest.mark.parametrize("side", [24, 40, 70])
def test_a_square_block_is_no_roundabout(side):
    streets = [drawing.through((100 + by, 100 + by), turn) for by in (0, side) for turn in (0, 90)]
    network = gpu_roads.vectorize(drawing.mask(streets, 7, (260, 260)), transform=NORTH_UP, crs=UTM)
    assert not network.roundabout.any()


PLACES = {
    LEFT: """
        London -0.1 51.5, Dublin -6.3 53.3, Dover 1.3 51.13, Jersey -2.1 49.2, Valletta 14.5 35.9, Nicosia 33.4 35.2,
        Tokyo 139.7 35.7, Naha 127.7 26.2, Sapporo 141.3 43.1, Fukuoka 130.4 33.6, Kowloon 114.18 22.32,
        Delhi 77.2 28.6, Karachi 67 24.9, Dhaka 90.4 23.8, Colombo 79.9 6.9, Bangkok 100.5 13.75, Singapore 103.8 1.3,
        Jakarta 106.8 -6.2, Moresby 147.2 -9.5, Sydney 151.2 -33.9, Perth 115.9 -32, Auckland 174.8 -36.8,
        Suva 178.4 -18.1, Apia -171.8 -13.8, Nairobi 36.8 -1.3, Kampala 32.6 0.3, Lusaka 28.3 -15.4,
        Capetown 18.4 -33.9, Maputo 32.6 -26, Windhoek 17.1 -22.6, Georgetown -58.2 6.8, Kingston -76.8 18,
        Nassau -77.3 25.05, Bridgetown -59.6 13.1, Castries -61 14
    """,
    RIGHT: """
        Calais 1.85 50.95, Cherbourg -1.6 49.64, Paris 2.3 48.9, Busan 129.05 35.15, Taipei 121.5 25, Kabul 69.2 34.5,
        Guangzhou 113.3 23.1, Lhasa 91.1 29.7, Yangon 96.2 16.8, Hanoi 105.8 21, Saigon 106.7 10.8, Manila 121 14.6,
        Davao 125.6 7.1, Noumea 166.4 -22.3, Vila 168.3 -17.7, Pago -170.7 -14.3, Guam 144.8 13.5, Addis 38.7 9,
        Luanda 13.2 -8.8, Antananarivo 47.5 -18.9, Moroni 43.3 -11.7, Reunion 55.5 -21, Mogadishu 45.3 2,
        Cayenne -52.3 4.9, Miami -80.2 25.8, Havana -82.4 23.1, Martinique -61.07 14.6, Guadeloupe -61.5 16.2,
        Marigot -63.08 18.07, Juan -66.1 18.4, Dubai 55.3 25.2, Beirut 35.5 33.9, Maduro -63 9.7, Brest -4.5 48.4,
        Palikir 158.2 6.9
    """,
    UNKNOWN: """
        Vientiane 102.6 17.97, Shenzhen 114.06 22.53, Macau 113.55 22.19, Cyanika 29.74 -1.34, Torkham 71.1 34.1
    """,
}


@pytest.mark.parametrize("side", PLACES)
def test_the_driving_side_of_known_places(side):
    places = {name: (float(x), float(y)) for name, x, y in map(str.split, PLACES[side].split(","))}
    assert dict(zip(places, side_at(np.array(list(places.values()))), strict=True)) == dict.fromkeys(places, side)


@pytest.mark.parametrize("block_m", [400, 4096])
def test_carriageways_run_against_each_other_and_strand_nothing(block_m):
    network = interchange(overpasses=False, block_m=block_m)
    north, south = (road_at(network, 600, y) for y in (290, 310))
    heads_east = [
        np.diff(network.node_xy[[network.from_node[one], network.to_node[one]], 0]) > 0 for one in (north, south)
    ]
    assert (list(network.oneway[[north, south]]), heads_east) == ([1, 1], [False, True])
    assert not network.oneway[road_at(network, 100, 290)]  # no way would lead back from the border
    assert networkx.is_strongly_connected(network.to_networkx(directed=True))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet", "graphml", "typed.graphml", "osm.pbf"])
def test_every_format_carries_directions_and_pieces(command, tmp_path, suffix):
    mask = drawing.save(tmp_path / "mask.tif", roundabout_mask())
    assert "1 piece cut off" in command("vectorize", mask, "-o", f"roads.{suffix}", "--set", "block_m=200").out
    back = gpu_roads.read(tmp_path / f"roads.{suffix}")
    assert (back.roundabout.sum(), list(back.oneway)) == (4, list(back.roundabout))
    assert shapely.is_ccw(ring_of(back))
    assert back.length_m[back.component == 1] == pytest.approx([100], abs=5)
    if suffix in ("gpkg", "geojson", "shp"):
        assert list(drawing.read_layer(tmp_path / f"roads.{suffix}")[1]["component"]) == list(back.component)
    back.write(tmp_path / "again.osm")
    tags = [dict(way.tags) for way in osmium.FileProcessor(tmp_path / "again.osm", osmium.osm.WAY)]
    assert (
        sorted((one["oneway"], one.get("junction", "")) for one in tags)
        == [("no", "")] * 5 + [("yes", "roundabout")] * 4
    )
    assert not any(one.keys() & {"component", "roundabout"} for one in tags)


def test_graphs_and_routes_go_the_long_way_round():
    network = roundabout()
    south, east, west = (NORTH_UP @ place for place in ((200, 300), (300, 200), (100, 200)))
    assert network.route(south, west).length_m - network.route(south, east).length_m == pytest.approx(69, abs=3)
    for graph in (network.to_osmnx(), network.to_networkx(directed=True)):
        assert graph.number_of_edges() == 2 * len(network) - 4
    assert sum(oneway for *_, oneway in network.to_networkx().edges(data="oneway")) == 4


@pytest.mark.parametrize("width", [10, 14, 20])
def test_a_wide_through_road_is_a_main_road_all_along_and_can_be_kept_alone(width):
    through = [[(0, 450), (1500, 500)]]
    streets = [[(x, 100), (x, 850)] for x in range(150, 1500, 200)] + [[(150, y), (1350, y)] for y in (250, 700)]
    mask = drawing.mask(through, width, (950, 1500)) | drawing.mask(streets, 6, (950, 1500))
    network = gpu_roads.vectorize(mask, transform=NORTH_UP, crs=UTM, set={"main_roads_only": True})
    assert drawing.shared(network, drawing.on_map(drawing.lines(*through))) > 0.99
    assert (len(network), network.junction_count) == (1, 0)
