"""The networks of neighbouring scenes as one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely

from gpu_roads.engine.assemble import join
from gpu_roads.errors import InputError
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from gpu_roads.network.roads import finish
from gpu_roads.output.road_network import RoadNetwork
from gpu_roads.support.crs import WGS84, is_geographic, is_on_earth, local_crs, reproject, wrap_longitude
from gpu_roads.support.vectors import LINES, read_features
from gpu_roads.support.version import __version__


def merge_networks(files: Sequence[Path]) -> RoadNetwork:
    """In the networks' CRS if they have one in common, else in degrees."""
    graphs, systems, methods = [Graph.of(Lines.empty())], set[str](), set[str]()
    frame: str | None = None
    middle = 0.0
    for file in files:
        roads = read_features(file, LINES, attributes=True, may_be_empty=True)
        if roads.crs is None or not is_on_earth(roads.crs):
            raise InputError(
                f"{file}: has no CRS, so it cannot be merged; georeference its scene, or leave out --merge"
            )
        systems.add(roads.crs)
        if len(roads.geometries):
            xy = shapely.get_coordinates(roads.geometries)
            if frame is None:
                frame, middle = local_crs(xy[0], roads.crs), float(reproject(xy[:1], roads.crs, WGS84)[0, 0])
            lines = Lines.of_geometries(roads.geometries, roads.columns["width_m"], roads.columns["confidence"])
            graphs.append(
                Graph.of(Lines(reproject(xy, roads.crs, str(frame)), lines.offsets, lines.width, lines.confidence))
            )
            methods.update(roads.columns["method"])
    crs = systems.pop() if len(systems) == 1 else WGS84

    def to_world(xy: np.ndarray) -> np.ndarray:
        world = reproject(xy, frame or crs, crs)
        return wrap_longitude(world, middle) if is_geographic(crs) else world

    everywhere = shapely.box(-1e8, -1e8, 1e8, 1e8)
    metadata = {"version": __version__, "merged": [file.name for file in files]}
    return RoadNetwork.of(
        finish(
            join(graphs, everywhere, agree=False),
            to_world,
            crs,
            geodesic=True,
            method="+".join(sorted(methods)),
            metadata=metadata,
        )
    )
