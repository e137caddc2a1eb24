"""How each class of road is drawn: in a preview, in a report, and by QGIS when it opens a GeoPackage."""

import sqlite3
from functools import cache
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from gpu_roads.network.highways import HIGHWAYS
from gpu_roads.network.roads import OWN_ATTRIBUTES


class Look(NamedTuple):
    colour: str
    width: float  # as a multiple of a street's


# Lesser classes come first, to be drawn beneath. A link looks like its road, but is as thin as a street.
LOOKS = {
    "service": Look("#c8c8c8", 0.7),
    "residential": Look("#fff3a0", 1.0),
    "tertiary": Look("#ffd600", 1.25),
    "secondary": Look("#ff9d1e", 1.5),
    "primary": Look("#ff4f38", 1.5),
    "motorway": Look("#e23cd0", 1.75),
}
_LOOKS_LIKE = {"trunk": "motorway", "unclassified": "residential", "living_street": "residential"}
CASING, BRIDGE, JUNCTION, CUT_OFF = "#141414", "#28e0ff", "#ffffff", "#2050ff"
STATUS_COLOURS = {"kept": "#ffffff", "contradicted": "#ff4f38", "added": "#19f0c8"}
_STREET_MM, _CASING_MM, _BRIDGE_MM = 0.6, 0.35, 1.0
_DETAIL_SCALE = "15000"  # from 1 to this on, arrows and junctions have room


def _drawn_as(highway: str) -> str:
    road = highway.removesuffix("_link")
    return road if road in LOOKS else _LOOKS_LIKE.get(road, "service")


def look_of(highway: str) -> Look:
    look = LOOKS[_drawn_as(highway)]
    return look._replace(width=1.0) if highway.endswith("_link") else look


def _layer(symbol: Element, kind: str, level: int, **settings: str) -> Element:
    layer = SubElement(symbol, "layer", {"class": kind, "enabled": "1", "pass": str(level)})
    options = SubElement(layer, "Option", type="Map")
    for key, value in settings.items():
        SubElement(options, "Option", name=key, value=value, type="QString")
    return layer


def _rgba(colour: str) -> str:
    return ",".join(map(str, [*bytes.fromhex(colour[1:]), 255]))


def _stroke(symbol: Element, colour: str, width_mm: float, level: int, **settings: str) -> None:
    drawn = {"line_color": _rgba(colour), "line_width": f"{width_mm:g}", "capstyle": "round", "joinstyle": "round"}
    _layer(symbol, "SimpleLine", level, **drawn | settings)


def _renderer() -> tuple[Element, Element]:
    root = Element("qgis", version="3.28.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer", symbollevels="1")
    renderer.extend([Element("rules", key="all"), Element("symbols")])
    return root, renderer


def _rule(renderer: Element, label: str, condition: str, kind: str = "line", **scales: str) -> Element:
    """Add a rule, and return its symbol."""
    rules, symbols = renderer
    name = str(len(symbols))
    SubElement(rules, "rule", scales, key=name, symbol=name, label=label, filter=condition)
    return SubElement(symbols, "symbol", name=name, type=kind, alpha="1")


@cache
def road_style(has_own_attributes: bool) -> str:
    """A QML document with a rule for each class, and for bridges, one-ways and cut-off pieces."""
    (root, renderer), top = _renderer(), 2 + len(LOOKS)
    named = ("motorway", "trunk", *map(str, HIGHWAYS[1:]), "unclassified")
    for highway in (*named, "other"):
        colour, width = look_of(highway)
        condition = f"coalesce(\"highway\", '') NOT IN {named}" if highway == "other" else f"\"highway\" = '{highway}'"
        symbol = _rule(renderer, highway, condition)
        _stroke(symbol, CASING, width * _STREET_MM + _CASING_MM, 0)
        _stroke(symbol, colour, width * _STREET_MM, 2 + list(LOOKS).index(_drawn_as(highway)))
    _stroke(_rule(renderer, "bridge", '"layer" > 0'), BRIDGE, 2 * _STREET_MM + _BRIDGE_MM, 1, capstyle="flat")
    if has_own_attributes:
        _stroke(
            _rule(renderer, "cut off", '"component" > 0'), CUT_OFF, _STREET_MM, top, line_style="dot", capstyle="flat"
        )
        symbol = _rule(renderer, "one-way", '"oneway"', scalemaxdenom=_DETAIL_SCALE)
        arrows = _layer(
            symbol, "MarkerLine", top, interval="12", offset_along_line="2", rotate="1", placements="Interval"
        )
        arrow = SubElement(arrows, "symbol", name=f"@{symbol.get('name')}@0", type="marker", alpha="1")
        _layer(
            arrow,
            "SimpleMarker",
            0,
            name="filled_arrowhead",
            size="3",
            color=_rgba(JUNCTION),
            outline_color=_rgba(CASING),
        )
    return tostring(root, "unicode")


@cache
def node_style() -> str:
    """Only junctions, and only from near by, or the dots would hide the roads."""
    root, renderer = _renderer()
    symbol = _rule(renderer, "junction", '"degree" > 2', "marker", scalemaxdenom=_DETAIL_SCALE)
    _layer(symbol, "SimpleMarker", 0, name="circle", size="1.2", color=_rgba(JUNCTION), outline_color=_rgba(CASING))
    return tostring(root, "unicode")


def status_style(column: str) -> str:
    """For an updated map. `column` is a name of ours."""
    root, renderer = _renderer()
    for level, (status, colour) in enumerate(STATUS_COLOURS.items()):
        symbol, width = _rule(renderer, status, f"\"{column}\" = '{status}'"), _STREET_MM * (1.5 if level else 0.5)
        _stroke(symbol, CASING, width + _CASING_MM, 2 * level)
        _stroke(symbol, colour, width, 2 * level + 1)
    return tostring(root, "unicode")


def add_styles(database: sqlite3.Connection, styles: dict[str, str] | None = None) -> None:
    """Store each layer's default style in the table of a GeoPackage that QGIS looks for. `styles` replace the usual."""
    columns = {row[1] for row in database.execute("PRAGMA table_info(roads)")}
    texts = "f_table_catalog f_table_schema f_table_name f_geometry_column styleName styleQML styleSLD description"
    texts += " owner ui"
    database.execute(
        "CREATE TABLE layer_styles (id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, "
        f"{', '.join(f'{name} TEXT' for name in texts.split())}, useAsDefault BOOLEAN, update_time DATETIME)"
    )
    database.executemany(
        "INSERT INTO layer_styles VALUES (NULL, '', '', ?, 'geom', 'gpu-roads', ?, '', '', '', '', 1, NULL)",
        (styles or {"roads": road_style(OWN_ATTRIBUTES.keys() <= columns), "nodes": node_style()}).items(),
    )
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
        "VALUES ('layer_styles', 'attributes', 'layer_styles', 0)"
    )
