"""The record of the run that made a file: JSON under one key, in the place that each format has for it."""

import json
import os
import re
from pathlib import Path
from typing import Any

KEY = "gpu_roads"
Record = dict[str, Any]
_MOST_BYTES = 12 << 20  # of a record
_MEMBER = re.compile(rb'"%s"\s*:\s*(?=\{)' % KEY.encode())


def sidecar_of(file: Path) -> Path:
    """For the formats that have no place for it."""
    return file.with_name(file.name + ".metadata")


def parsed(text: str | bytes | None) -> Record:
    """Empty for a file that is not ours, or whose record another program has cut short."""
    try:
        found = json.JSONDecoder().raw_decode(text.decode(errors="replace") if isinstance(text, bytes) else text or "")[
            0
        ]
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def in_geojson(path: str) -> Record:
    """GDAL does not pass on a top-level member, and parsing the whole file for it would double the time."""
    with open(path, "rb") as file:
        for start in {max(os.path.getsize(path) - _MOST_BYTES, 0), 0}:  # we put it last, and GDAL moves it first
            file.seek(start)
            if member := _MEMBER.search(content := file.read(_MOST_BYTES)):
                return parsed(content[member.end() :])
    return {}
