"""A town of 3.2 km and 16 crossings, and ways to save it as other programs do."""

import json

import numpy as np
import shapely

from gpu_roads.support.crs import WGS84, reproject
from tests import drawing
from tests.drawing import UTM, lines, on_map

STREETS = (50, 150, 250, 350)
OTHERS = [[(0, y), (400, y)] for y in (100, 200, 300)]


def town(stops=(0, *STREETS, 400)):
    return [[(a, b) for b in stops] for a in STREETS] + [[(b, a) for b in stops] for a in STREETS]


def in_degrees(paths):
    return shapely.transform(on_map(lines(*paths)), lambda xy: reproject(xy, UTM, WGS84))


def save_geojson(path, paths, properties):
    features = [
        {"type": "Feature", "geometry": line.__geo_interface__, "properties": own}
        for line, own in zip(in_degrees(paths), properties, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def save_osm(path, paths, tags, *, sign=1, arrange=lambda nodes, ways: nodes + ways):
    ids, ways = {}, []
    for number, (line, own) in enumerate(zip(in_degrees(paths), tags, strict=True), 1):
        refs = [ids.setdefault(tuple(xy), sign * (len(ids) + 1)) for xy in np.round(line.coords, 7)]
        body = [f'<nd ref="{ref}"/>' for ref in refs] + [f'<tag k="{key}" v="{value}"/>' for key, value in own.items()]
        ways.append(f'<way id="{sign * number}">{"".join(body)}</way>')
    nodes = [f'<node id="{ref}" lon="{x}" lat="{y}"/>' for (x, y), ref in ids.items()]
    path.write_text(f'<?xml version="1.0"?><osm version="0.6">{"".join(arrange(nodes, ways))}</osm>')
    return path


def is_the_town(network):
    assert (round(network.length_km, 2), network.junction_count, drawing.parts(network)) == (3.2, 16, 1)
    return True
