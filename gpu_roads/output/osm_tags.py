"""A road's tags in OpenStreetMap's words, so that a router reads them as we mean them."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpu_roads.maps.classes import KEY_OF
from gpu_roads.maps.conversion import usual_speeds
from gpu_roads.maps.tags import Tags
from gpu_roads.network.roads import OWN_ATTRIBUTES, Roads
from gpu_roads.support.tables import as_xml_text
from gpu_roads.support.vectors.features import cells_of

# OSRM's car profile drives at this share of a tagged speed. It shuns a road whose `width` is under these metres, and
# closes one whose `width` or `est_width` is 1.9 m or less.
_OSRM_SPEED_SHARE, _OSRM_FULL_WIDTH_M = 0.8, 6.0
_MOST_LETTERS = 255  # OpenStreetMap's limit for a key or a value
_ONEWAY = ("no", "yes", "-1")  # by direction
# Other maps spell these in ways of their own, and OSRM would take Geofabrik's `bridge=F` for a bridge.
_FLAGS, _YES, _NO = ("bridge", "tunnel"), ("t", "true", "y", "1"), ("f", "false", "n", "0")

logger = logging.getLogger(__name__)


def way_tags(
    highway: str, speed_kph: float, width_m: float, layer: int, oneway: bool = False, roundabout: bool = False
) -> dict[str, str]:
    """A router would take a motorway or a roundabout as one-way unless told."""
    tags = {
        "highway": highway,
        "oneway": _ONEWAY[oneway],
        "maxspeed": f"{speed_kph:.0f}",
        "source:maxspeed": "estimate",
    }
    if roundabout:
        tags["junction"] = "roundabout"
    if width_m > 0:
        tags["width"] = f"{width_m:.1f}"
    return tags | ({"bridge" if layer > 0 else "tunnel": "yes", "layer": str(layer)} if layer else {})


def _speed_tags(speed_kph: float) -> dict[str, str]:
    """Our speed is the one driven. Valhalla looks for it first in one tag, and OSRM in the other."""
    return {"maxspeed:practical": f"{speed_kph:.0f}", "maxspeed:advisory": f"{speed_kph / _OSRM_SPEED_SHARE:.0f}"}


def _router_tags(highway: str, speed_kph: float, width_m: float, layer: int, *flags: bool) -> dict[str, str]:
    """Our width is never a restriction."""
    tags = way_tags(highway, speed_kph, width_m, layer, *flags) | _speed_tags(speed_kph)
    if 0 < width_m < _OSRM_FULL_WIDTH_M:
        tags["width:estimate"] = tags.pop("width")
    return tags


def _own_tags(packed: dict[str, str], cells: dict[str, Any]) -> dict[str, str]:
    own = packed | {
        name: as_xml_text(cell) for name, cell in cells.items() if cell not in (None, "") and name != "other_tags"
    }
    tags = {key: ("no", "yes")[cell] if isinstance(cell, bool) else str(cell) for key, cell in own.items()}
    for key in _FLAGS & tags.keys():
        tags[key] = "yes" if tags[key].lower() in _YES else "no" if tags[key].lower() in _NO else tags[key]
    if tags.get("maxspeed") in ("0", "0.0"):  # Geofabrik's null
        del tags["maxspeed"]
    return tags


def tags_of(roads: Roads) -> Iterator[dict[str, str]]:
    """A way that came from OpenStreetMap keeps its own tags, and gets ours only where it was edited."""
    usual = [one.tolist() for one in (roads.highway, roads.speed_kph, roads.width_m, roads.layer)]
    if not roads.has_map_columns:
        flags = [roads.attributes[name].tolist() for name in ("oneway", "roundabout") if roads.attributes]
        yield from (_keyed(_router_tags(*row)) for row in zip(*usual, *flags, strict=True))
        return
    known = Tags(roads.attributes | {"highway": roads.highway}, len(roads))
    stated, columns = known.stated_speeds(), {name: cells_of(values) for name, values in roads.attributes.items()}
    is_edited = np.abs(np.where(np.isnan(stated), usual_speeds(roads.highway), stated) - roads.speed_kph) > 0.01
    too_long, is_roundabout = set[str](), known.flags("roundabout")
    if columns.keys() >= OWN_ATTRIBUTES.keys():
        del columns["roundabout"], columns["component"]
    for road, (highway, speed_kph, width_m, layer) in enumerate(zip(*usual, strict=True)):
        tags = _own_tags(
            known.packed[road] if known.packed else {}, {name: cells[road] for name, cells in columns.items()}
        )
        if not known.from_osm[road]:
            ours = _router_tags(highway, speed_kph, width_m, layer, False, is_roundabout[road])
            if np.isfinite(stated[road]):
                del ours["source:maxspeed"]
            tags = ours | tags
        if is_edited[road]:
            tags |= _speed_tags(speed_kph)
        if tags.get("oneway", "reversible") not in ("reversible", "alternating") or (
            known.oneway[road] and not known.from_osm[road]
        ):
            tags["oneway"] = _ONEWAY[known.oneway[road]]
        tags |= {"highway": highway} | ({"layer": str(layer)} if layer else {})
        too_long.update(key for key, value in tags.items() if max(len(key), len(value)) > _MOST_LETTERS)
        yield _keyed({key: value for key, value in tags.items() if max(len(key), len(value)) <= _MOST_LETTERS})
    if too_long:
        logger.warning(
            "left out values of %s, which are over OpenStreetMap's %d letters",
            ", ".join(sorted(too_long)),
            _MOST_LETTERS,
        )


def _keyed(tags: dict[str, str]) -> dict[str, str]:
    """A railway or a ferry is no highway."""
    name = tags.pop("highway")
    return {KEY_OF.get(name, "highway"): name} | tags
