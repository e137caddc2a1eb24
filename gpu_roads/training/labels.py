"""A scene's labels as centrelines, whether they come as lines or as a mask."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads import api
from gpu_roads.network.roads import Roads
from gpu_roads.scene.source import is_raster
from gpu_roads.support.vectors import LINES, Features, read_features
from gpu_roads.training.pairs import Pair

# A mask that was drawn by buffering lines has one width, give or take a pixel. On real surfaces, the widest tenth
# of the roads is at least this many times as wide as the narrowest tenth.
_SURFACE_RATIO = 1.8

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Labels:
    """Centrelines, and for those traced from a mask their widths and lengths in metres."""

    lines: Features
    width_m: NDArray[Any] | None = None
    length_m: NDArray[Any] | None = None


def trace_mask(pair: Pair, gsd: float | None) -> Roads:
    return api.vectorize(pair.roads, road=pair.road, gsd=gsd, device="cpu", workers=1)


def read_labels(pair: Pair, gsd: float | None) -> Labels:
    """Read a file of lines, or trace a mask. `gsd` is the pixel size of a mask that has no georeference."""
    if not is_raster(path := pair.roads):
        return Labels(read_features(path, LINES, may_be_empty=True))
    network = trace_mask(pair, gsd)
    return Labels(Features(network.geometries(), {}, network.crs, str(path)), network.width_m, network.length_m)


def show_real_widths(labels: list[Labels], name: object) -> bool:
    """Guess whether a set's masks draw the roads' real surfaces, and print the guess."""
    traced = [(one.width_m, one.length_m) for one in labels if one.width_m is not None and len(one.width_m)]
    if not traced:
        return False
    widths, lengths = (np.concatenate(column) for column in zip(*traced, strict=True))
    narrow, wide = np.percentile(widths, (10, 90), weights=lengths, method="inverted_cdf")
    is_real = bool(wide >= _SURFACE_RATIO * narrow)
    verdict = "real surfaces, and widths are learned from them" if is_real else "buffered lines, which teach no widths"
    logger.info("%s: its roads are %.0f to %.0f m wide, so the masks are taken as %s", name, narrow, wide, verdict)
    return is_real
