"""Any map that we read, as a network in any format that we write."""

import os
from dataclasses import replace
from typing import Any

import shapely

from gpu_roads.config import MapOptions
from gpu_roads.engine.maps import open_area, open_image, open_map
from gpu_roads.engine.run import File
from gpu_roads.errors import InputError
from gpu_roads.maps.comparison import frame_around, in_frame, window_around
from gpu_roads.maps.conversion import as_network
from gpu_roads.maps.reading import PLAIN_METRES, Notes, read_map, require_roads
from gpu_roads.output.formats import NETWORK_SUFFIXES
from gpu_roads.output.road_network import RoadNetwork
from gpu_roads.scene.sources.rasters import is_raster
from gpu_roads.support.crs import is_on_earth
from gpu_roads.support.location import Location
from gpu_roads.support.tables import check_output
from gpu_roads.support.vectors.reading import is_large


def convert(
    source: Any, options: MapOptions, *, output: File | None, aoi: Any, image: File | None, overwrite: bool
) -> RoadNetwork:
    inputs = tuple(Location.of(one).text for one in (source, aoi, image) if isinstance(one, str | os.PathLike))
    if output is not None:
        check_output(output, overwrite=overwrite, inputs=inputs, suffixes=NETWORK_SUFFIXES)
    window = window_around(open_area(aoi, options, None), 0) if aoi is not None and is_large(source) else None
    if not is_raster(source):
        source = read_map(source, within=None if options.crs else window)
        if source.record and not (is_on_earth(source.crs) or source.recorded_gsd or options.crs or options.gsd):
            options = options.model_copy(update={"crs": PLAIN_METRES})  # as its scene was read
    found = open_map(source, options, image=None if image is None else open_image(image, options))
    if found.left_out or not found.record:  # a scene may well have had no road
        require_roads(found)
    Notes([found]).tell(found.name)
    if aoi is not None and len(found):
        area, frame = open_area(aoi, options, found.crs), frame_around(found)
        found = found.where(shapely.intersects(in_frame(area, frame), found.moved(frame.mover(found.crs)).geometries))
        if not len(found):
            raise InputError(f"{area.name}: holds no road of {found.name}; check the place and CRS of both")
        found = replace(found, record={key: value for key, value in found.record.items() if key != "ground"})
    network: RoadNetwork = replace(as_network(found, RoadNetwork), _inputs=inputs)
    if output is not None:
        network.write(output, overwrite=overwrite)
    return network
