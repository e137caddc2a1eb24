"""Augmented crops with the encoder's features. Those take most of the time, so each is computed once."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from gpu_roads.methods.learned.backbone.encoder import CHANNELS, LAYERS, TOKEN, Encoder
from gpu_roads.methods.learned.backbone.head import OUTPUT_STRIDE, PIXEL_M, WINDOW
from gpu_roads.methods.learned.models.architectures import INPUT_RANGE, SMALL
from gpu_roads.training.augment import photometric, sensors
from gpu_roads.training.data.crops import Place, cut_crop
from gpu_roads.training.data.dataset import TrainingSet
from gpu_roads.training.fit.batches import COARSE_M, COARSEST_M

# The shares of the crops that get each treatment. Frozen features need less than a network that starts from nothing.
_COARSE, _COARSEST, _DISTORTED, _BORDER, _NEAR_HARD, _NEAR_ROAD = 0.2, 0.45, 0.12, 0.3, 0.3, 0.75
FEATURE_LEVELS, IMAGE_LEVELS = 24.0, 18.0  # for each unit, in a signed byte
_AT_ONCE = 25
_TOKENS, _LABELS = WINDOW // TOKEN, WINDOW // OUTPUT_STRIDE
CACHED = np.dtype(
    [
        ("features", np.int8, (_TOKENS, _TOKENS, len(LAYERS) * CHANNELS)),
        ("image", np.int8, (WINDOW, WINDOW, 3)),
        ("labels", np.float16, (_LABELS, _LABELS, 3)),  # distance, width and loss mask
        ("set", np.uint8),
    ]
)


def draw_crop(dataset: TrainingSet, rng: Generator) -> tuple[Tensor, Tensor]:
    """A window, and its labels as `CACHED` has them."""
    zoom, upsampling = math.exp(rng.uniform(-0.3, 0.3)), 1.0
    if rng.random() < _COARSE:
        pixel_m = rng.uniform(*(COARSEST_M if rng.random() < _COARSEST else COARSE_M))
        upsampling = min(pixel_m, SMALL.max_upsampling)
        zoom = math.sqrt(zoom) * pixel_m / upsampling
    place: Place = "road" if rng.random() < _NEAR_ROAD else "any"
    if any(piece.hard_length for piece in dataset.pieces) and rng.random() < _NEAR_HARD:
        place = "hard"
    to_ours = PIXEL_M / dataset.spec.resolution_m
    crop = cut_crop(dataset, place, zoom * to_ours, rng, WINDOW)
    crop = replace(crop, distance=crop.distance * to_ours, width=crop.width * to_ours)
    crop.image = sensors.recolour(crop, rng)
    if upsampling > 1:
        crop.image = sensors.coarsened(crop.image, upsampling / PIXEL_M, sharp=rng.random() < 0.6)
    if rng.random() < _DISTORTED:
        crop.image = photometric.distorted(crop, rng)
    if rng.random() < _BORDER:  # a window may reach far beyond a scene
        inside = torch.ones_like(crop.valid)
        for turns in rng.integers(4, size=2):
            inside = inside.rot90(int(turns))
            inside[: rng.integers(WINDOW // 4)] = 0
        crop.valid, crop.loss_mask = crop.valid * inside, crop.loss_mask * inside
    labels = functional.avg_pool2d(torch.stack([crop.distance, crop.width, crop.loss_mask]), OUTPUT_STRIDE)
    return crop.image.clamp(*INPUT_RANGE) * crop.valid, labels


def _cached(sets: Sequence[TrainingSet], shares: Sequence[float], encoder: Encoder, device: str, number: int) -> bytes:
    rng, row = np.random.default_rng(number), np.zeros((), CACHED)
    row["set"] = rng.choice(len(sets), p=np.divide(shares, sum(shares)))
    image, labels = draw_crop(sets[int(row["set"])], rng)
    features = encoder(image[None].to(device))[0].float().cpu()
    row["features"] = (features * FEATURE_LEVELS).round().permute(1, 2, 0).numpy()
    row["image"] = (image * IMAGE_LEVELS).round().permute(1, 2, 0).numpy()
    row["labels"] = labels.permute(1, 2, 0).numpy()
    return row.tobytes()


def cache_features(
    sets: Sequence[TrainingSet],
    shares: Sequence[float],
    encoder: Encoder,
    count: int,
    file: Path,
    *,
    device: str,
    cores: int,
    on_crop: Callable[[int, int], None],
) -> None:
    """Append to `file` until it has `count` crops. Each follows from its number, so an interrupted call goes on."""
    with (
        open(file, "ab") as stream,
        ThreadPoolExecutor(cores, initializer=torch.set_num_threads, initargs=(1,)) as pool,
    ):
        done = stream.truncate(stream.tell() // CACHED.itemsize * CACHED.itemsize) // CACHED.itemsize
        for first in range(done, count, _AT_ONCE * cores):
            numbers = range(first, min(first + _AT_ONCE * cores, count))
            stream.writelines(pool.map(partial(_cached, sets, shares, encoder, device), numbers))
            on_crop(numbers.stop, count)
