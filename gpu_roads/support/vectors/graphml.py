"""The edges of a GraphML file, as we and OSMnx write them."""

from xml.etree import ElementTree

import numpy as np
import shapely

from gpu_roads.errors import InputError
from gpu_roads.support import record
from gpu_roads.support.location import Location
from gpu_roads.support.vectors.features import Features, columns_of

# These only repeat what the lines and the other attributes say.
_DERIVED = ("geometry", "reversed", "length", "travel_time")


def read(location: Location) -> Features:
    try:
        root = ElementTree.parse(location.path).getroot()
        names = {key.get("id"): key.get("attr.name", "") for key in root.iterfind("{*}key")}
        [graph] = root.findall("{*}graph")

        def values_of(element: ElementTree.Element) -> dict[str, str]:
            return {names[data.get("key")]: data.text or "" for data in element.iterfind("{*}data")}

        nodes = {node.get("id"): values_of(node) for node in graph.iterfind("{*}node")}
        about, geometries, rows = values_of(graph), [], []
        for edge in graph.iterfind("{*}edge"):
            row, ends = values_of(edge), [nodes[edge.get(end)] for end in ("source", "target")]
            straight = shapely.LineString([(float(node["x"]), float(node["y"])) for node in ends])
            geometries.append(shapely.from_wkt(row["geometry"]) if row.get("geometry") else straight)
            rows.append(row)
    except (ElementTree.ParseError, OSError, KeyError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{location.shown}: is no GraphML whose nodes have x and y ({error}); give one from OSMnx or gpu-roads"
        ) from None
    if graph.get("edgedefault") == "directed":  # a two-way road is there twice
        ahead, back = shapely.to_wkb(geometries), shapely.to_wkb(shapely.reverse(geometries))
        place = {line: number for number, line in enumerate(ahead)}
        wanted = [number for number, line in enumerate(back) if place.get(line, number) >= number]
        geometries = [geometries[number] for number in wanted]
        rows = [rows[number] | {"oneway": "no" if back[number] in place else "yes"} for number in wanted]
    own = record.parsed(about.get(record.KEY))
    dropped = (*_DERIVED, "osmid") if own else _DERIVED
    columns = {name: values for name, values in columns_of(rows).items() if name not in dropped}
    return Features(np.array(geometries, object), columns, about.get("crs") or None, location.name, own)
