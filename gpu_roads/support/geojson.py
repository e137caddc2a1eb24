"""What GDAL's reader of GeoJSON passes over."""

import json
import logging
import re

from gpu_roads.errors import InputError
from gpu_roads.support.location import Location
from gpu_roads.support.textfile import read_text

_MAX_BYTES = 8 << 30
_GEOMETRY, _FEATURE = re.compile(r'"geometry"\s*:'), re.compile(r'"type"\s*:\s*"Feature"')

logger = logging.getLogger(__name__)


def mended(location: Location) -> bytes:
    """A local file's content, so that GDAL reads all of it.

    GDAL takes only UTF-8, and drops each feature whose `type` is not exactly `Feature`.
    """
    text = read_text(location.path, max_bytes=_MAX_BYTES)
    if len({sum(1 for _ in pattern.finditer(text)) for pattern in (_GEOMETRY, _FEATURE)}) == 1:
        return text.encode()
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
