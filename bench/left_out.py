"""Scoring models on the cached crops of a region that their training left out."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt
from torch.nn import functional

from bench.scoring import BUFFER_M
from gpu_roads.backend import get_backend
from gpu_roads.methods.learned.backbone.encoder import Encoder
from gpu_roads.methods.learned.backbone.ensemble import HEAD_SHARE
from gpu_roads.methods.learned.backbone.head import OUTPUT_STRIDE, PIXEL_M, Head
from gpu_roads.ops.skeleton import thin
from gpu_roads.training.backbone.fit import batch_of
from gpu_roads.training.models.network import RoadNet

_THRESHOLDS, _AT_ONCE, _MOST_SCORED = (0.2, 0.3, 0.4, 0.5, 0.6), 16, 600
_LABEL_M = PIXEL_M * OUTPUT_STRIDE


def _thinned(mask: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(thin(get_backend("cpu"), np.ascontiguousarray(mask * np.uint8(255)), len(mask)) > 0)


def quality(probabilities: NDArray[Any], labels: NDArray[Any]) -> float:
    """Of the thinned probabilities, at their best threshold, so that a shy model is not taken for a poor one."""
    counts = np.zeros((len(_THRESHOLDS), 4))
    for probability, (distance, _, counted) in zip(probabilities, np.moveaxis(labels, 3, 1), strict=True):
        true = _thinned(distance < _LABEL_M) & (counted > 0.9)
        for row, threshold in zip(counts, _THRESHOLDS, strict=True):
            lines = _thinned(probability > threshold) & (counted > 0.9)
            is_near = (distance_transform_edt(~lines) * _LABEL_M <= BUFFER_M) & lines.any()
            row += lines.sum(), (distance[lines] <= BUFFER_M).sum(), true.sum(), is_near[true].sum()
    said, right, wanted, matched = counts.T
    return float(np.max(right / np.maximum(said + wanted - matched, 1)))


@torch.no_grad()
def scores(
    cached: NDArray[Any], rows: NDArray[Any], backbone: str, head: Head, nets: dict[str, RoadNet]
) -> dict[str, float]:
    """The quality of each small network, of the head, and of the head's mean with the last network."""
    rows, parts, head = rows[:_MOST_SCORED], [], head.cpu().eval()
    encoder = Encoder(backbone, "cpu", head.adapters.merge_into)
    for some in np.array_split(rows, -(-len(rows) // _AT_ONCE)):
        image = batch_of(cached, some, "cpu", with_features=False).batch.image.float()
        logits = [net.cpu().eval()(functional.avg_pool2d(image, 2)).logits for net in nets.values()]
        parts.append(torch.cat([*logits, head(image, encoder(image).float())], dim=1).sigmoid())
    found = dict(zip((*nets, "head"), torch.cat(parts).unbind(1), strict=True))
    found["accurate"] = torch.lerp(found[list(nets)[-1]], found["head"], HEAD_SHARE)
    return {name: quality(one.numpy(), cached["labels"][rows]) for name, one in found.items()}
