"""Choosing among the layers of a file, or the files of an archive."""

import logging
import re
from collections.abc import Sequence

from gpu_roads.errors import InputError
from gpu_roads.support.location import Location

OF_ROADS = re.compile(r"(?<!rail)(?<!b)road|street|highway|segment", re.IGNORECASE)
_MOST_LISTED = 12

logger = logging.getLogger(__name__)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + (" and more" if len(names) > _MOST_LISTED else "")


def named_layers(location: Location, names: Sequence[str]) -> list[str]:
    """Those after the colon of FILE:LAYER,LAYER, in any letter case."""
    known, text = {name.lower(): name for name in names} | {name: name for name in names}, location.layer or ""
    wanted = [text] if text.lower() in known else [name.strip() for name in text.split(",")]
    if unknown := [name for name in wanted if name.lower() not in known]:
        raise InputError(f"{location.shown}: has no layer {unknown[0]}; choose from {_listed(names)}")
    return list(dict.fromkeys(known.get(name, known[name.lower()]) for name in wanted))


def likely_layer(location: Location, fitting: Sequence[str], *, for_roads: bool) -> str:
    """The only layer that fits, or the only one that is named after roads."""
    file = location.shown
    if len(fitting) == 1:
        return fitting[0]
    if for_roads and "roads" in fitting:
        return "roads"
    if for_roads and len(named := list(filter(OF_ROADS.search, fitting))) == 1:
        logger.info("%s: its layer %s is taken as the roads (FILE:LAYER names another)", file, named[0])
        return named[0]
    raise InputError(
        f"{file}: has several layers that fit ({_listed(fitting)}); "
        f"name one as {file}:{fitting[0]}, or several as {file}:{fitting[0]},{fitting[1]}"
    )
