"""A scene's labels as centrelines, whether they come as lines or as a mask."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.engine.run import trace_mask
from gpu_roads.maps.reading import MapSource, RoadMap, read_map
from gpu_roads.scene.sources.rasters import is_raster
from gpu_roads.training.data.pairs import Pair

# A mask that was drawn by buffering lines has one width, give or take a pixel. On real surfaces, the widest tenth
# of the roads is at least this many times as wide as the narrowest tenth.
_SURFACE_RATIO = 1.8

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Labels:
    """Centrelines, and for those traced from a mask their widths in metres."""

    roads: RoadMap
    width_m: NDArray[Any] | None = None


def centrelines_of(pair: Pair, gsd: float | None) -> MapSource:
    """The file of lines, or a mask's network. `gsd` is the pixel size of a mask that has no georeference."""
    return trace_mask(pair.roads, road=pair.road, gsd=gsd, workers=1).network if is_raster(pair.roads) else pair.roads


def read_labels(pair: Pair, gsd: float | None) -> Labels:
    roads = replace(read_map(centrelines_of(pair, gsd)), name=str(pair.roads))
    return Labels(roads, roads.columns["width_m"] if is_raster(pair.roads) else None)


def show_real_widths(labels: list[Labels], name: object) -> bool:
    """Guess whether a set's masks draw the roads' real surfaces, and print the guess."""
    traced = [
        (one.width_m, one.roads.columns["length_m"]) for one in labels if one.width_m is not None and len(one.width_m)
    ]
    if not traced:
        return False
    widths, lengths = (np.concatenate(column) for column in zip(*traced, strict=True))
    narrow, wide = np.percentile(widths, (10, 90), weights=lengths, method="inverted_cdf")
    is_real = bool(wide >= _SURFACE_RATIO * narrow)
    verdict = "real surfaces, and widths are learned from them" if is_real else "buffered lines, which teach no widths"
    logger.info("%s: its roads are %.0f to %.0f m wide, so the masks are taken as %s", name, narrow, wide, verdict)
    return is_real
