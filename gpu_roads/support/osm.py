"""Reading the roads of an OpenStreetMap file. GDAL's driver would pack most of their tags into one text."""

from itertools import groupby
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.errors import InputError
from gpu_roads.support.location import Location

SUFFIXES = (".osm", ".pbf")
_NOT_ROADS = {"footway", "path", "steps", "cycleway", "bridleway", "corridor", "proposed", "construction", "platform"}
# These tags get columns of their own. `other_tags` holds all but the first two, in GDAL's form.
_COLUMNS = ("name", "highway", "maxspeed", "oneway", "layer")
Place = tuple[float, float] | None


def _other_tags(tags: dict[str, str]) -> str | None:
    def quoted(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'

    return ",".join(f"{quoted(key)}=>{quoted(value)}" for key, value in tags.items() if key not in _COLUMNS[:2]) or None


def _runs(places: list[Place]) -> bytes | None:
    """An extract lacks the nodes beyond its border, and a way that leaves it and returns is two lines."""
    runs = (list(run) for is_known, run in groupby(places, bool) if is_known)
    lines = [run for run in runs if len(run) > 1]
    return shapely.to_wkb(shapely.MultiLineString(lines))


def _ways(file: Any) -> tuple[list[Any], list[int], list[dict[str, str]]]:
    import osmium

    geometries, ids, tags, broken = list[Any](), list[int](), [], dict[int, list[tuple[int, Place]]]()
    factory, only_ways = osmium.geom.WKBFactory(), osmium.filter.EntityFilter(osmium.osm.WAY)
    highways = osmium.FileProcessor(file).with_locations().with_filter(only_ways)
    for way in highways.with_filter(osmium.filter.KeyFilter("highway")):
        assert isinstance(way, osmium.osm.Way)
        if way.tags["highway"] in _NOT_ROADS or way.tags.get("area") == "yes":
            continue
        try:
            geometries.append(bytes.fromhex(factory.create_linestring(way)))
        except (osmium.InvalidLocationError, RuntimeError):
            broken[len(ids)] = [(n.ref, (n.lon, n.lat) if n.location.valid() else None) for n in way.nodes]
            geometries.append(None)
        ids.append(way.id)
        tags.append(dict(way.tags))
    # An editor gives new nodes negative ids, which osmium's index does not hold.
    is_edited = any(ref < 0 for nodes in broken.values() for ref, _ in nodes)
    nodes: Any = osmium.FileProcessor(file, osmium.osm.NODE) if is_edited else ()
    new = {node.id: (node.lon, node.lat) for node in nodes if node.id < 0 and node.location.valid()}
    for row, own in broken.items():
        geometries[row] = _runs([place or new.get(ref) for ref, place in own])
    return geometries, ids, tags


def read_roads(location: Location) -> tuple[NDArray[Any], dict[str, NDArray[Any]]]:
    """The WKB, in degrees, and the columns of a file's highways, without footways, paths and the like."""
    import osmium

    try:
        with open(location.path, "rb") as stream:  # osmium takes some names for URLs, and only UTF-8 ones
            file = osmium.io.File(f"/dev/fd/{stream.fileno()}", "osm" if location.suffix == ".osm" else "pbf")
            geometries, ids, tags = _ways(file)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{location.shown}: cannot be read as an OpenStreetMap file ({error}); give a whole, local .osm or .osm.pbf"
        ) from None
    columns = {"osm_id": list(map(str, ids)), **{key: [own.get(key) for own in tags] for key in _COLUMNS}}
    columns["other_tags"] = list(map(_other_tags, tags))
    return np.array(geometries, object), {name: np.array(values, object) for name, values in columns.items()}
