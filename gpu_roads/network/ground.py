"""The ground that a network's scenes showed, so that "not found" is never taken for "not there"."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import shapely

from gpu_roads.network.lines import Floats
from gpu_roads.support.crs import is_geographic
from gpu_roads.support.record import Record

# A straight edge is curved in another projection, so it gets a vertex at these steps.
_CURVE_M = 500.0
# With a fifth more for those steps, this keeps a record under the 10 MB that GDAL reads of a FlatGeobuf's header, and
# of one text in a GeoJSON.
MOST_VERTICES = 250_000


class Ground(NamedTuple):
    """It has its own CRS, for other programs copy a file's record when they reproject the file."""

    area: Any
    crs: str | None

    @classmethod
    def in_record(cls, record: Record) -> "Ground | None":
        """None for another's map, and for a network of format version 1 or 2."""
        stored = record.get("ground")
        if not isinstance(stored, dict) or not isinstance(stored.get("wkt"), str):
            return None
        area = shapely.from_wkt(stored["wkt"], on_invalid="ignore")
        return None if area is None else cls(area, stored.get("crs"))

    def as_record(self) -> Record:
        decimals = 8 if self.crs is not None and is_geographic(self.crs) else 3
        return {"ground": {"crs": self.crs, "wkt": shapely.to_wkt(self.area, rounding_precision=decimals)}}


def polygons_of(area: Any) -> Any:
    """Without the lines and points that are left where areas only touch."""
    parts = shapely.get_parts(shapely.get_parts(area))
    return shapely.multipolygons(parts[shapely.get_dimensions(parts) == 2]) if len(parts) else shapely.MultiPolygon()


def placed_ground(parts: Sequence[Any], to_world: Callable[[Floats], Floats], crs: str | None) -> Ground:
    """Join the blocks' parts, which are in metres, and put them on the map."""
    area, tolerance = shapely.simplify(shapely.union_all(parts), 0.001), 1.0
    while shapely.get_num_coordinates(area) > MOST_VERTICES:
        area, tolerance = (
            shapely.make_valid(shapely.simplify(area, tolerance, preserve_topology=False)),
            1.5 * tolerance,
        )
    area = shapely.segmentize(polygons_of(area), max(_CURVE_M, 5 * area.length / MOST_VERTICES))
    return Ground(shapely.transform(shapely.normalize(area), to_world), crs)
