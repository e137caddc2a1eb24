"""The loss against the labels and, in distillation, against a teacher's soft targets."""

import torch
from torch import Tensor
from torch.nn import functional

from gpu_roads.methods.learned.models.spec import ModelSpec
from gpu_roads.training.fit.batches import Batch
from gpu_roads.training.models.network import Prediction

_BAND_EDGE = 1.6  # the steepness, per pixel, of the edge of the band that counts as road
# The middle of a very wide road is less certain, so there the band is this share of the road's width to each side.
_BAND_OF_WIDTH = 0.22
_NEAR_CENTRELINE = 1.2  # pixels
# The weights of the terms beside Dice's.
_ENTROPY, _BREAKS, _WIDTH = 2.0, 0.1, 0.6
# How much of the target is the teacher's prediction, which lacks the labels' slips and omissions.
_TEACHER_SHARE = 0.6


def road_loss(prediction: Prediction, batch: Batch, spec: ModelSpec, soft_target: Prediction | None = None) -> Tensor:
    """Cross entropy and Dice on a band around the centreline, with terms for breaks in it and for the width."""
    batch = batch._replace(distance=batch.distance / spec.resolution_m, width=batch.width / spec.resolution_m)
    half_band = (batch.width * _BAND_OF_WIDTH).clamp(min=spec.centreline_m / 2 / spec.resolution_m)
    band = torch.sigmoid((half_band - batch.distance) * _BAND_EDGE)
    target, trust = band, 1.0
    if soft_target is not None:
        taught = torch.lerp(band, torch.sigmoid(soft_target.logits), _TEACHER_SHARE)
        target, trust = torch.where(taught.isnan(), band, taught), 1 - _TEACHER_SHARE  # NaN leaves a crop to its labels
    entropy = _mean(
        functional.binary_cross_entropy_with_logits(prediction.logits, target, reduction="none"), batch.loss_mask
    )
    probability, target = torch.sigmoid(prediction.logits) * batch.loss_mask, target * batch.loss_mask
    dice = 1 - (2 * (probability * target).sum() + 1) / ((probability**2).sum() + (target**2).sum() + 1)
    # Labels lie a pixel or two off, so the best prediction nearby stands for each centreline point.
    best_nearby = _maxima(prediction.logits, 3, 1, 1)
    breaks = _mean(functional.softplus(-best_nearby), (batch.distance < _NEAR_CENTRELINE) * batch.loss_mask)
    loss = _ENTROPY * entropy + dice + _BREAKS * trust * breaks
    if prediction.log_width is not None:
        loss = loss + _WIDTH * _width_error(prediction.log_width, batch, band, soft_target)
    return loss if prediction.penalty is None else loss + prediction.penalty


def _width_error(log_width: Tensor, batch: Batch, band: Tensor, soft_target: Prediction | None) -> Tensor:
    """The relative error on roads whose width is labelled or, failing that, known to the teacher."""
    on_road, width = functional.avg_pool2d(band * batch.loss_mask, 2), functional.avg_pool2d(batch.width, 2)
    is_known = _maxima(-batch.width, 2, 2, 0) < -1
    wanted, weight = width.clamp(min=1).log(), on_road * is_known
    if soft_target is not None and soft_target.log_width is not None:
        wanted, weight = torch.where(is_known, wanted, soft_target.log_width), on_road * torch.where(is_known, 1.0, 0.3)
    return _mean(functional.smooth_l1_loss(log_width, wanted, reduction="none", beta=0.1), weight)


def _maxima(planes: Tensor, side: int, stride: int, padding: int) -> Tensor:
    """Max pooling of (n, 1, rows, columns). A CPU vectorises it only over channels, so the crops stand in for those."""
    as_channels = planes.transpose(0, 1).contiguous(memory_format=torch.channels_last)
    return functional.max_pool2d(as_channels, side, stride, padding).transpose(0, 1)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum() / (weights.sum() + 1)
