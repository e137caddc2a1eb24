"""Additions to an OpenStreetMap file: as an OsmChange, or within a copy of the whole file."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from math import dist
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import shapely

from gpu_roads.errors import InputError
from gpu_roads.output.osm import MOST_WAY_NODES, osm_file
from gpu_roads.support.files import staged
from gpu_roads.support.location import Location, suffix_of
from gpu_roads.support.tables import as_xml_text
from gpu_roads.support.vectors import osm, packed
from gpu_roads.support.vectors.reading import local_files
from gpu_roads.support.version import __version__

Point = tuple[float, float]
_SAME_DEG = 2e-7  # the files hold seven decimals


class Joint(NamedTuple):
    """Where a new road meets an old way: at the node `before`, or between that and the node `after`."""

    way: int
    before: Point
    after: Point
    place: Point


class NewRoad(NamedTuple):
    line: Any
    highway: str
    confidence: float


class _Way(NamedTuple):
    id: int
    version: int
    nodes: list[int]
    tags: dict[str, str]


class _Edits(NamedTuple):
    nodes: dict[Point, int]
    created: list[_Way]
    modified: dict[int, _Way]


def is_osm(path: str | None) -> bool:
    if path is None:
        return False
    location = Location.of(path)
    suffix = suffix_of(Path(location.path).stem) if location.suffix in packed.SUFFIXES else location.suffix
    return suffix in osm.SUFFIXES


def _edits(
    file: Any, roads: Sequence[NewRoad], joints: Sequence[Joint], node_ids: Iterator[int], way_ids: Iterator[int]
) -> _Edits:
    on_way, new, known = defaultdict(list), dict[Point, int](), dict[Point, int]()
    for joint in joints:
        on_way[joint.way].append(joint)
    ways = [
        _Way(w.id, w.version, [n.ref for n in w.nodes], dict(w.tags))
        for w in osm.travelled_ways(file)
        if w.id in on_way
    ]
    places = osm.places_of(file, {node for way in ways for node in way.nodes})

    def is_at(node: int, point: Point) -> bool:
        return (place := places.get(node)) is not None and dist(place, point) < _SAME_DEG

    modified: dict[int, _Way] = {}
    for way in ways:
        nodes, waiting = list[int](), sorted(on_way.pop(way.id), key=lambda one: dist(one.before, one.place))
        for node, following in zip(way.nodes, [*way.nodes[1:], way.nodes[-1]], strict=True):
            nodes.append(node)
            for joint in [one for one in waiting if is_at(node, one.before)]:
                if joint.before == joint.after:
                    known[joint.place] = node
                elif is_at(following, joint.after):
                    nodes.append(new.setdefault(joint.place, next(node_ids)))
                else:
                    continue
                waiting.remove(joint)
        on_way |= {way.id: waiting} if waiting else {}
        modified |= {way.id: way._replace(nodes=nodes)} if nodes != way.nodes else {}
    if on_way:
        raise ValueError(f"way {next(iter(on_way))} has changed")
    created = []
    for line, highway, confidence in roads:
        points: list[Point] = list(map(tuple, shapely.get_coordinates(line).tolist()))
        for point in points:
            if point not in known and point not in new:
                new[point] = next(node_ids)
        nodes, tags = [known.get(one) or new[one] for one in points], {"highway": highway, "source": "gpu-roads"}
        tags |= {"gpu_roads:confidence": f"{confidence:.2f}"} | (
            {"oneway": "no"} if highway.startswith("motorway") else {}
        )
        cuts = range(0, len(nodes) - 1, MOST_WAY_NODES - 1)
        created += [_Way(next(way_ids), 0, nodes[cut : cut + MOST_WAY_NODES], tags) for cut in cuts]
    return _Edits(new, created, modified)


def _write_change(target: Path, edits: _Edits) -> None:
    """osmium would take a changed way of version 1 for a new one."""
    root = Element("osmChange", version="0.6", generator=f"gpu-roads {__version__}")
    create, modify = SubElement(root, "create"), SubElement(root, "modify")
    for (lon, lat), number in edits.nodes.items():
        SubElement(create, "node", id=str(number), lat=f"{lat:.7f}", lon=f"{(lon + 180) % 360 - 180:.7f}")
    for parent, ways in ((create, edits.created), (modify, list(edits.modified.values()))):
        for way in ways:
            element = SubElement(
                parent, "way", {"id": str(way.id)} | ({"version": str(way.version or 1)} if way.id > 0 else {})
            )
            element.extend(Element("nd", ref=str(node)) for node in way.nodes)
            element.extend(Element("tag", k=as_xml_text(key), v=as_xml_text(value)) for key, value in way.tags.items())
    indent(root)
    with staged(target) as file:
        ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def _write_whole(target: Path, file: Any, edits: _Edits) -> None:
    """Each kind has a pass of its own, for routers need them in this order and Overpass gives another."""
    import osmium
    from osmium.osm.mutable import Node, Way

    def copy(kind: Any) -> None:
        with osmium.io.Reader(file, kind) as reader:
            osmium.apply(reader, writer)

    with osm_file(target, is_sorted=False) as (writer, _):
        copy(osmium.osm.NODE)
        for (lon, lat), number in edits.nodes.items():
            writer.add_node(Node(id=number, version=1, location=((lon + 180) % 360 - 180, lat)))
        for way in osmium.FileProcessor(file, osmium.osm.WAY):
            writer.add_way(way.replace(nodes=edits.modified[way.id].nodes) if way.id in edits.modified else way)  # type: ignore[union-attr]
        for new in edits.created:
            writer.add_way(Way(id=new.id, version=1, nodes=new.nodes, tags=new.tags))
        copy(osmium.osm.RELATION)


def _id_range(file: Any) -> tuple[int, int]:
    """The least and the greatest id of the nodes and ways, those that an extract only refers to among them."""
    import osmium

    low = high = 0
    for one in osmium.FileProcessor(file, osmium.osm.NODE | osmium.osm.WAY):
        ids = [one.id, *(node.ref for node in getattr(one, "nodes", ()))]
        low, high = min(low, *ids), max(high, *ids)
    return low, high


def write_update(target: Path, old_file: str, roads: Sequence[NewRoad], joints: Sequence[Joint]) -> None:
    """New objects have negative ids in a change, as editors give them, and in a whole file ids above the old ones."""
    is_change = target.suffix.lower() == ".osc"
    with local_files(Location.of(old_file), for_roads=True) as (location, *_), osm.opened(location) as file:
        try:
            # Only an editor's file has negative ids, and those are XML.
            low, high = (0, 0) if is_change and location.suffix == ".pbf" else _id_range(file)
            ids = [count(low - 1, -1) if is_change else count(high + 1) for _ in range(2)]
            edits = _edits(file, roads, joints, *ids)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"{location.shown}: is no longer as it was read ({error}); run the update again") from None
        _write_change(target, edits) if is_change else _write_whole(target, file, edits)
