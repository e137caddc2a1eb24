"""The whole job as a user would script it: rasterio, the same ONNX model, scikit-image, sknw and pyogrio.

It runs tiles with a margin, thins, traces and writes. It closes no gap, cleans nothing and gives no classes.
"""

import sys

import numpy as np
import onnxruntime
import pyogrio.raw
import rasterio
import shapely
import sknw
from skimage.morphology import skeletonize

_TILE, _MARGIN, _STRIDE, _THRESHOLD = 2048, 64, 16, 0.75


def main(scene: str, model: str, output: str) -> None:
    with rasterio.Env(GDAL_NUM_THREADS="ALL_CPUS"), rasterio.open(scene) as dataset:
        image, transform, crs = dataset.read(), dataset.transform, dataset.crs
    few = image[:, ::16, ::16].astype(np.float32)
    mean, deviation = few.mean(axis=(1, 2), keepdims=True), few.std(axis=(1, 2), keepdims=True)
    session, mask = onnxruntime.InferenceSession(model), np.zeros(image.shape[1:], bool)
    for top in range(0, mask.shape[0], _TILE):
        for left in range(0, mask.shape[1], _TILE):
            y, x = max(top - _MARGIN, 0), max(left - _MARGIN, 0)
            tile = (image[:, y : top + _TILE + _MARGIN, x : left + _TILE + _MARGIN] - mean) / deviation
            padded = np.pad(tile, [(0, 0), *((0, -side % _STRIDE) for side in tile.shape[1:])])
            road = (
                session.run(["road"], {"image": padded[None]})[0][0, 0, : tile.shape[1], : tile.shape[2]] > _THRESHOLD
            )
            mask[top : top + _TILE, left : left + _TILE] = road[top - y :, left - x :][:_TILE, :_TILE]
    graph = sknw.build_sknw(skeletonize(mask), multi=True)
    lines = [
        shapely.linestrings(*(transform @ (points[:, 1] + 0.5, points[:, 0] + 0.5)))
        for _, _, points in graph.edges(data="pts")
    ]
    wkb = shapely.to_wkb(shapely.simplify(lines, 1))
    pyogrio.raw.write(output, wkb, [], [], crs=crs.to_wkt(), geometry_type="LineString")


if __name__ == "__main__":
    main(*sys.argv[1:])
