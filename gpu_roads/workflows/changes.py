"""What has changed against an old map."""

import os
from typing import Any

from gpu_roads.config import MapOptions
from gpu_roads.engine.maps import open_comparison
from gpu_roads.engine.run import File
from gpu_roads.maps.changes import Changes, find_changes
from gpu_roads.maps.reading import Notes
from gpu_roads.support.location import Location
from gpu_roads.support.tables import TABLE_SUFFIXES, check_output
from gpu_roads.workflows.evaluate import require_metres


def changes(
    roads: Any,
    old_map: Any,
    options: MapOptions,
    *,
    output: File | None,
    buffer: float,
    moved: float,
    max_shift: float,
    aoi: Any,
    everywhere: bool,
    overwrite: bool,
) -> Changes:
    require_metres(buffer=(buffer, 0.001), moved=(moved, buffer), max_shift=(max_shift, 0))
    inputs = tuple(Location.of(one).text for one in (roads, old_map, aoi) if isinstance(one, str | os.PathLike))
    if output is not None:
        check_output(output, overwrite=overwrite, inputs=inputs, suffixes=TABLE_SUFFIXES)
    comparison = open_comparison(roads, old_map, options, aoi=aoi, reach_m=moved + max_shift, everywhere=everywhere)[0]
    for side in (comparison.roads, comparison.reference):
        Notes([side]).tell(side.name, of_topology=False)
    found = find_changes(comparison, buffer=buffer, moved=moved, max_shift=max_shift, inputs=inputs)
    if output is not None:
        found.write(output, overwrite=overwrite)
    return found
