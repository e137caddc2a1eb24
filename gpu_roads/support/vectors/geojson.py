"""What GDAL's reader of GeoJSON passes over."""

import json
import logging
import os
import re
from typing import TextIO

from gpu_roads.errors import InputError
from gpu_roads.support import textfile
from gpu_roads.support.location import Location

_GEOMETRY, _FEATURE = re.compile(r'"geometry"\s*:'), re.compile(r'"type"\s*:\s*"Feature"')
_CHUNK = 1 << 22

logger = logging.getLogger(__name__)


def _is_whole(stream: TextIO) -> bool:
    """Whether it has as many features as geometries."""
    surplus, rest = 0, ""
    while chunk := stream.read(_CHUNK):
        text, _, rest = (rest + chunk).rpartition("}")
        surplus, rest = surplus + len(_GEOMETRY.findall(text)) - len(_FEATURE.findall(text)), rest[-_CHUNK:]
    return not surplus


def mended(location: Location) -> bytes | str:
    """A local file's content, or the path of a large and sound one, so that GDAL reads all of it.

    GDAL takes only UTF-8, and drops each feature whose `type` is not exactly `Feature`.
    """
    with textfile.open_text(location.path) as stream:
        is_whole = _is_whole(stream)
        if is_whole and os.path.getsize(location.path) > textfile.LARGE_BYTES:
            return location.for_gdal
        stream.seek(0)
        text = stream.read()
    if is_whole:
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
