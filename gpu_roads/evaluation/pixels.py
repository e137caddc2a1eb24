"""Two masks, pixel by pixel (Zhang 2006, section 3.3)."""

from collections import Counter

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import geometry_mask

from gpu_roads.errors import InputError
from gpu_roads.maps.comparison import Comparison
from gpu_roads.scene.grid import CHUNK, Box, Grid
from gpu_roads.scene.pixels import reader
from gpu_roads.scene.scene import Scene

_HALF = 128


def confusion(found: Scene, wanted: Scene, comparison: Comparison) -> Counter[str]:
    """Count the pixels of two masks on the grid of `wanted`. A pixel is road from a probability of a half on."""
    if (found.georef.crs is None or wanted.georef.crs is None) and found.shape != wanted.shape:
        raise InputError(f"{found.name}: is on another grid than {wanted.name} and a CRS is missing; give both one")
    theirs, ours = (Grid.near(scene, 0.0, ("pan",)) for scene in (found, wanted))
    area = comparison.area and shapely.transform(
        comparison.area,
        lambda xy: wanted.from_world(comparison.frame.out_of(xy, comparison.reference.crs), comparison.reference.crs),
    )
    counts: Counter[str] = Counter()
    for box in ours.cells(CHUNK):
        reference = reader.read(ours, box)
        centres = np.mgrid[box.top : box.bottom, box.left : box.right][::-1].reshape(2, -1).T + 0.5
        places = found.from_world(wanted.to_world(centres * ours.resolution), wanted.georef.crs) / theirs.resolution
        # What lies off the other mask falls on its invalid rim.
        col, row = np.floor(places).clip(-1, theirs.box[2:]).astype(np.int64).T.reshape(2, *box.shape)
        other = reader.read(theirs, Box(int(col.min()), int(row.min()), int(col.max()) + 1, int(row.max()) + 1))
        there = row - row.min(), col - col.min()
        valid = (reference.valid & other.valid[there]) > 0
        if area is not None and area.is_empty:
            valid[:] = False
        elif area is not None:
            transform = Affine.scale(ours.resolution) @ Affine.translation(box.left, box.top)
            valid &= geometry_mask([area], box.shape, transform, invert=True)
        kinds = 2 * (other.pixels[0][there] >= _HALF) + (reference.pixels[0] >= _HALF)
        cells = np.bincount(kinds[valid], minlength=4).tolist()
        counts.update(dict(zip(("neither", "missed", "false", "both"), cells, strict=True)))
    for scene in (found, wanted):
        reader.release(scene)
    return counts


def accuracy_and_kappa(counts: Counter[str]) -> tuple[float | None, float | None]:
    neither, missed, false, both = (counts[name] for name in ("neither", "missed", "false", "both"))
    total = neither + missed + false + both
    if not total:
        return None, None
    accuracy = (neither + both) / total
    chance = ((both + false) * (both + missed) + (neither + missed) * (neither + false)) / total**2
    return accuracy, (accuracy - chance) / (1 - chance) if chance < 1 else 1.0
