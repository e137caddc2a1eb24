"""Moving points between coordinate systems, and measuring them in true metres."""

import math
import re
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import CRSError

Points = NDArray[np.float64]
WGS84 = "EPSG:4326"
_PIXELS = 'LOCAL_CS["pixels",'


@lru_cache(maxsize=64)
def parse_crs(crs: str) -> CRS:
    return CRS.from_user_input(crs)


def is_geographic(crs: str) -> bool:
    return bool(parse_crs(crs).is_geographic)


def is_on_earth(crs: str | None) -> bool:
    """False for no CRS, and for a site's own grid."""
    return crs is not None and parse_crs(crs).geodetic_crs is not None


def pixel_crs(gsd: float) -> str:
    """A grid whose unit is a pixel of `gsd` metres."""
    return f'{_PIXELS}UNIT["pixel",{gsd!r}]]'


def is_pixel_crs(crs: str | None) -> bool:
    return crs is not None and crs.startswith(_PIXELS)


def metres_per_unit(crs: str | None) -> float:
    """Of a projection or a site's own grid. Coordinates with no CRS are taken as metres."""
    return 1.0 if crs is None or not (axes := parse_crs(crs).axis_info) else axes[0].unit_conversion_factor


@lru_cache(maxsize=64)
def placed_by_name(crs: str) -> str | None:
    """Some programs write a known CRS as a site's grid that has only its name and unit. Returns the known one."""
    if not (own := parse_crs(crs)).is_engineering:
        return None
    try:
        known = CRS.from_user_input(own.name)
    except CRSError:
        return None
    # PROJ also takes a name that is only alike.
    spellings = {re.sub("[^a-z0-9]", "", one.name.lower()) for one in (own, known)}
    has_unit = math.isclose(metres_per_unit(crs), known.axis_info[0].unit_conversion_factor, rel_tol=1e-5)
    return known.to_wkt("WKT1_GDAL") if known.is_projected and len(spellings) == 1 and has_unit else None


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)


def reproject(xy: Points, source: str, target: str) -> Points:
    if source == target or not len(xy):
        return xy
    return np.column_stack(_transformer(source, target).transform(xy[:, 0].tolist(), xy[:, 1].tolist())
                           if len(xy) == 1 else _transformer(source, target).transform(xy[:, 0], xy[:, 1]))  # fmt: skip


def wrap_longitude(xy: Points, centre: float | Points) -> Points:
    """Shift points by whole turns to within 180 degrees of the longitude `centre`."""
    return np.column_stack([xy[:, 0] - 360.0 * np.round((xy[:, 0] - centre) / 360.0), xy[:, 1]])


def local_crs(point: Points, crs: str) -> str | None:
    """A projection in true metres around `point`; None where `crs` is not on the Earth."""
    if not is_on_earth(crs):
        return None
    longitude, latitude = reproject(point[None], crs, WGS84)[0]
    if not (np.isfinite(longitude) and abs(latitude) <= 90):
        return None
    return f"+proj=aeqd +lat_0={latitude:.6f} +lon_0={longitude:.6f} +datum=WGS84 +units=m +type=crs"


def step_lengths(xy: Points, crs: str) -> Points:
    """Geodesic metres between consecutive points."""
    if len(xy) < 2:
        return np.zeros(0)
    longitude, latitude = reproject(xy, crs, WGS84).T
    return np.asarray(Geod(ellps="WGS84").line_lengths(longitude, latitude), np.float64)
