"""What GDAL's reader of GeoJSON passes over."""

import json
import logging
import mmap
import os
import re

from gpu_roads.errors import InputError
from gpu_roads.support.location import Location
from gpu_roads.support.textfile import encoding_of, read_text

MAX_BYTES = 1 << 31
_GEOMETRY, _FEATURE = re.compile(rb'"geometry"\s*:'), re.compile(rb'"type"\s*:\s*"Feature"')

logger = logging.getLogger(__name__)


def mended(location: Location) -> bytes | None:
    """A local file's content, if GDAL would not read all of it as it is.

    GDAL takes only UTF-8, and drops each feature whose `type` is not exactly `Feature`.
    """
    if not os.path.getsize(location.path):
        return None
    with open(location.path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if encoding_of(content[:4]) == "utf-8-sig":
            geometries, features = (sum(1 for _ in pattern.finditer(content)) for pattern in (_GEOMETRY, _FEATURE))
            if geometries == features:
                return None
    text = read_text(location.path, max_bytes=MAX_BYTES)
    try:
        collection = json.loads(text)
        listed = collection["features"] if collection["type"] == "FeatureCollection" else []
        odd = [(number, one) for number, one in enumerate(listed, 1) if one.get("type") != "Feature"]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        odd = []  # GDAL says what is wrong, or reads another kind of JSON
    if not odd:
        return text.encode()
    for number, feature in odd:
        if "geometry" not in feature:
            raise InputError(f"{location.shown}: number {number} of its features is no feature; mend or remove it")
    logger.warning(
        '%s: %d features, from number %d on, lack "type": "Feature", and are read as if they had it',
        *(location.shown, len(odd), odd[0][0]),
    )
    for _, feature in odd:
        feature["type"] = "Feature"
    return json.dumps(collection).encode()
