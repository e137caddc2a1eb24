"""The ways of an OpenStreetMap file on which anything travels, with all their tags."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.support.crs import WGS84
from gpu_roads.support.location import Location
from gpu_roads.support.vectors import ogr
from gpu_roads.support.vectors.features import LINES, Features, Window

SUFFIXES = (".osm", ".pbf")
_KEYS = ("highway", "railway")
# These tags get columns of their own. `other_tags` holds all but the first two, in GDAL's form.
_COLUMNS = ("name", "highway", "maxspeed", "oneway", "layer")
# osmium's filter takes a bit for each id of a range, so one pass looks for nodes within this span: 256 MiB.
_ID_SPAN = 1 << 31
Place = tuple[float, float] | None


def packed_tags(tags: dict[str, str]) -> str | None:
    """As GDAL's column `other_tags` has them, in the text form of PostgreSQL's hstore."""

    def quoted(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'

    return ",".join(f"{quoted(key)}=>{quoted(value)}" for key, value in tags.items()) or None


def unpacked_tags(text: Any) -> dict[str, str]:
    """Empty for a text that is no hstore, as when a Shapefile has cut it short."""
    try:
        return dict(json.loads("{" + text.replace('"=>"', '":"') + "}", strict=False)) if text else {}
    except (ValueError, AttributeError, RecursionError):
        return {}


def _runs(places: list[Place]) -> Any:
    """An extract lacks the nodes beyond its border, and a way that leaves it and returns is two lines."""
    runs = (list(run) for is_known, run in groupby(places, bool) if is_known)
    return shapely.MultiLineString([run for run in runs if len(run) > 1])


def places_of(file: Any, ids: set[int]) -> dict[int, Place]:
    import osmium

    places: dict[int, Place] = {}
    # An editor gives new nodes negative ids, which osmium's indexes and filters do not hold.
    for span, some in groupby(sorted(ids), lambda ref: max(ref // _ID_SPAN, -1)):
        nodes: Any = osmium.FileProcessor(file, osmium.osm.NODE)
        nodes = nodes if span < 0 else nodes.with_filter(osmium.filter.IdFilter(some))
        places |= {node.id: (node.lon, node.lat) for node in nodes if node.id in ids and node.location.valid()}
    return places


def travelled_ways(file: Any, *filters: Any) -> Iterable[Any]:
    import osmium

    ways = osmium.FileProcessor(file, osmium.osm.WAY).with_filter(osmium.filter.KeyFilter(*_KEYS))
    for one in filters:
        ways = ways.with_filter(one)
    return ways


def _all_ways(file: Any) -> list[tuple[int, dict[str, str], Any]]:
    import osmium

    # The nodes get a pass of their own, for Overpass writes them after the ways.
    locations = osmium.NodeLocationsForWays(osmium.index.create_map("flex_mem"))
    locations.ignore_errors()
    with osmium.io.Reader(file, osmium.osm.NODE) as reader:
        osmium.apply(reader, locations)
    factory, found, broken = osmium.geom.WKBFactory(), [], dict[int, list[tuple[int, Place]]]()
    for way in travelled_ways(file, locations):
        try:
            line = shapely.from_wkb(factory.create_linestring(way))
        except (osmium.InvalidLocationError, RuntimeError):
            line, broken[way.id] = None, [(n.ref, (n.lon, n.lat) if n.location.valid() else None) for n in way.nodes]
        found.append((way.id, dict(way.tags), line))
    new = places_of(file, {ref for nodes in broken.values() for ref, _ in nodes if ref < 0})
    return [
        (number, tags, _runs([place or new.get(ref) for ref, place in broken[number]]) if line is None else line)
        for number, tags, line in found
    ]


def _ways_within(file: Any, location: Location, within: Window) -> list[tuple[int, dict[str, str], Any]]:
    """osmium would hold all of a country's nodes in memory. GDAL keeps them on disk, but draws across absent ones."""
    import osmium

    near = ogr.read(replace(location, layer="lines"), (LINES,), within, ["osm_id"])
    lines = dict(zip(map(int, near.columns["osm_id"]), near.geometries, strict=True))
    found, broken = [], {}
    for way in travelled_ways(file, osmium.filter.IdFilter(lines)) if lines else ():
        found.append((way.id, dict(way.tags)))
        if shapely.get_num_coordinates(lines[way.id]) != len(way.nodes):
            broken[way.id] = [node.ref for node in way.nodes]
    places = places_of(file, {ref for refs in broken.values() for ref in refs})
    lines |= {number: _runs([places.get(ref) for ref in refs]) for number, refs in broken.items()}
    return [(number, tags, lines[number]) for number, tags in found]


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    import osmium

    with open(location.path, "rb") as stream:  # osmium takes some names for URLs, and only UTF-8 ones
        yield osmium.io.File(f"/dev/fd/{stream.fileno()}", "osm" if location.suffix == ".osm" else "pbf")


def read(location: Location, within: Window | None) -> Features:
    try:
        with opened(location) as file:
            ways = _all_ways(file) if within is None else _ways_within(file, location, within)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{location.shown}: cannot be read as an OpenStreetMap file ({error}); give a whole, local .osm or .osm.pbf"
        ) from None
    columns: dict[str, list[Any]] = {"osm_id": [str(number) for number, _, _ in ways]}
    columns |= {key: [tags.get(key) for _, tags, _ in ways] for key in _COLUMNS}
    columns["other_tags"] = [
        packed_tags({k: v for k, v in tags.items() if k not in _COLUMNS[:2]}) for _, tags, _ in ways
    ]
    return Features(
        np.array([line for _, _, line in ways], object),
        {name: np.array(values, object) for name, values in columns.items()},
        *(WGS84, location.name),
        is_partial=within is not None,
    )
