"""How each class of road is drawn: in a preview, in a report, and by QGIS when it opens a GeoPackage."""

import sqlite3
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from gpu_roads.network.highways import HIGHWAYS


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
CASING, BRIDGE = "#141414", "#28e0ff"
_STREET_MM, _CASING_MM, _BRIDGE_MM = 0.5, 0.25, 1.0


def _drawn_as(highway: str) -> str:
    road = highway.removesuffix("_link")
    return road if road in LOOKS else _LOOKS_LIKE.get(road, "service")


def look_of(highway: str) -> Look:
    look = LOOKS[_drawn_as(highway)]
    return look._replace(width=1.0) if highway.endswith("_link") else look


def _add_rule(renderer: Element, label: str, condition: str, strokes: list[tuple[str, float, int]]) -> None:
    """`strokes` are a colour, a width in millimetres and the pass in which it is drawn."""
    rules, symbols = renderer
    name = str(len(symbols))
    SubElement(rules, "rule", key=name, symbol=name, label=label, filter=condition)
    symbol = SubElement(symbols, "symbol", name=name, type="line", alpha="1")
    for colour, width, level in strokes:
        layer = SubElement(symbol, "layer", {"class": "SimpleLine", "enabled": "1", "pass": str(level)})
        options = SubElement(layer, "Option", type="Map")
        channels = ",".join(map(str, [*bytes.fromhex(colour[1:]), 255]))
        settings = {"line_color": channels, "line_width": f"{width:g}", "line_width_unit": "MM", "capstyle": "flat"}
        for key, value in settings.items():
            SubElement(options, "Option", name=key, value=value, type="QString")


def qgis_style() -> str:
    """A QML document with a rule for each class, and one for bridges."""
    root = Element("qgis", version="3.28.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer", symbollevels="1")
    renderer.extend([Element("rules", key="roads"), Element("symbols")])
    named = (*map(str, HIGHWAYS), "trunk", "unclassified")
    for highway in (*named, "other"):
        colour, width = look_of(highway)
        level = 2 + list(LOOKS).index(_drawn_as(highway))
        strokes = [(CASING, width * _STREET_MM + _CASING_MM, 0), (colour, width * _STREET_MM, level)]
        condition = f"coalesce(\"highway\", '') NOT IN {named}" if highway == "other" else f"\"highway\" = '{highway}'"
        _add_rule(renderer, highway, condition, strokes)
    _add_rule(renderer, "bridge", '"layer" > 0', [(BRIDGE, _STREET_MM + _BRIDGE_MM, 1)])
    return tostring(root, "unicode")


def add_style(database: sqlite3.Connection) -> None:
    """Store the style as the default of a GeoPackage's layer `roads`, in the table that QGIS looks for."""
    row = {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": "roads",
        "f_geometry_column": "geom",
        "styleName": "by class",
        "styleQML": qgis_style(),
        "styleSLD": "",
        "description": "Roads by their class, with bridges marked",
        "owner": "",
        "ui": "",
    }
    columns = ", ".join(f"{name} TEXT" for name in row)
    database.execute(
        "CREATE TABLE layer_styles (id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, "
        f"{columns}, useAsDefault BOOLEAN, update_time DATETIME)"
    )
    database.execute(f"INSERT INTO layer_styles VALUES (1, {'?, ' * len(row)} 1, NULL)", list(row.values()))
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
        "VALUES ('layer_styles', 'attributes', 'layer_styles', 0)"
    )
