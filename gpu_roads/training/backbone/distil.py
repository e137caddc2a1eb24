"""Distilling the accurate detector into the small network: its probabilities, and what the encoder sees."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from gpu_roads.config import MOST_STEPS
from gpu_roads.methods.learned.backbone.encoder import CHANNELS
from gpu_roads.methods.learned.backbone.ensemble import HEAD_SHARE
from gpu_roads.methods.learned.backbone.head import Head
from gpu_roads.methods.learned.models.architectures import INPUT_RANGE
from gpu_roads.training.augment import photometric
from gpu_roads.training.backbone.fit import batch_of
from gpu_roads.training.data.crops import Crop
from gpu_roads.training.data.dataset import TrainingSet
from gpu_roads.training.fit.batches import Batch, draw_batch
from gpu_roads.training.fit.loader import LoadedBatch
from gpu_roads.training.fit.optimiser import Trainer
from gpu_roads.training.models.network import Prediction, RoadNet, Trainable
from gpu_roads.training.models.precision import fastest_precision

_BATCH_SIZE, _AT_ONCE = 24, 50
_DISTORTED = 0.4
# The encoder's last layer is learned by its first principal components, from this layer of the network's decoder.
_COMPONENTS, _FROM_LAYER, _FEATURE_WEIGHT = 24, "up8", 0.4


class Teaching(NamedTuple):
    cached: NDArray[Any]
    rows: NDArray[Any]  # those of its crops that are learned from
    anchor: RoadNet  # the small network that the head is joined with
    logits: Tensor  # of the accurate detector, for each of the rows
    components: Tensor  # of the encoder's features


class _Student(Trainable):
    def __init__(self, net: RoadNet) -> None:
        super().__init__()
        self.spec, self.net = net.spec, net
        channels = next(layer.channels for layer in net.spec.layers if layer.name == _FROM_LAYER)
        self.projection = nn.Sequential(nn.Conv2d(channels, 128, 1), nn.ReLU(), nn.Conv2d(128, _COMPONENTS, 1))

    def inner_weights(self) -> list[Tensor]:
        return self.net.inner_weights()

    def forward(self, image: Tensor, features: Tensor | None = None) -> Prediction:
        seen: dict[str, Tensor] = {}
        prediction: Prediction = self.net(image, seen)
        if features is None:
            return prediction
        error = functional.smooth_l1_loss(self.projection(seen[_FROM_LAYER]).float(), features)
        return prediction._replace(penalty=_FEATURE_WEIGHT * error)


@torch.no_grad()
def teaching_of(cached: NDArray[Any], rows: NDArray[Any], head: Head, net: RoadNet, device: str) -> Teaching:
    head, net = head.to(device).eval(), net.to(device).eval()
    logits, components, axes = [], [], None
    for some in np.array_split(rows, -(-len(rows) // _AT_ONCE)):
        batch, _, (features,) = batch_of(cached, some, device)
        with fastest_precision(device):
            own, theirs = head(batch.image, features), net(functional.avg_pool2d(batch.image, 2)).logits
        logits.append(torch.lerp(theirs.sigmoid(), own.sigmoid(), HEAD_SHARE).logit(1e-4).half())
        tokens = features[:, -CHANNELS:].float().movedim(1, -1)
        if axes is None:
            mean = tokens.mean(dim=(0, 1, 2))
            _, spreads, axes = torch.pca_lowrank(tokens.flatten(0, 2), _COMPONENTS)
            axes = axes * tokens[..., 0].numel() ** 0.5 / spreads.mean()
        components.append(((tokens - mean) @ axes).movedim(-1, 1).half())
    return Teaching(cached, rows, net.folded(), torch.cat(logits), torch.cat(components))


def _cached_batch(teaching: Teaching, rng: np.random.Generator, device: str) -> LoadedBatch:
    """The network sees a distorted crop, and must find what the teacher found in the plain one."""
    rows, symmetry = rng.integers(len(teaching.rows), size=_BATCH_SIZE), int(rng.integers(8))
    batch = batch_of(teaching.cached, teaching.rows[rows], "cpu", symmetry, with_features=False).batch
    images = functional.avg_pool2d(batch.image, 2).float()
    for image, distance in zip(images, functional.interpolate(batch.distance, scale_factor=2.0)[:, 0], strict=True):
        if rng.random() < _DISTORTED:
            valid = image.any(dim=0).float()
            crop = Crop(1.0, image, None, distance, distance, valid, valid)
            image[:] = photometric.distorted(crop, rng).clamp(*INPUT_RANGE) * valid
    logits, components = (
        (one[rows].flip(2) if symmetry >= 4 else one[rows]).rot90(symmetry, (2, 3)).float()
        for one in (teaching.logits, teaching.components)
    )
    batch = batch._replace(image=images, teacher_image=images)
    return LoadedBatch(Batch(*(part.to(device) for part in batch)), Prediction(logits, None), (components,))


def _fresh_batch(
    sets: Sequence[TrainingSet], shares: Sequence[float], anchor: RoadNet | None, rng: np.random.Generator, device: str
) -> LoadedBatch:
    """The `anchor` forgives the roads that labels omit. It would doubt drawn ones, and a complete set omits none."""
    counts = rng.multinomial(_BATCH_SIZE, np.divide(shares, sum(shares)))
    parts = [draw_batch(sets, np.eye(len(sets))[n].tolist(), count, rng) for n, count in enumerate(counts) if count]
    batch = Batch(*(torch.cat(one).to(device) for one in zip(*parts, strict=True)))
    if anchor is None:
        return LoadedBatch(batch, None)
    with torch.no_grad(), fastest_precision(device):
        soft_target: Prediction = anchor(batch.teacher_image)
    is_complete = torch.from_numpy(np.repeat([one.is_complete for one in sets], counts)).to(device)
    soft_target.logits[is_complete | batch.is_drawn] = torch.nan
    return LoadedBatch(batch, soft_target)


def distil(
    net: RoadNet,
    sets: Sequence[TrainingSet],
    shares: Sequence[float],
    teaching: Teaching | None,
    *,
    minutes: float,
    rate: float,
    cached_every: int,
    seed: int,
    device: str,
    cores: int,
    checkpoint: Path,
    on_step: Callable[[int, int, float], None],
) -> None:
    """Train `net` in place on fresh crops and, with `teaching`, at every so many steps on cached ones.

    It goes on from `checkpoint` where that exists.
    """
    torch.manual_seed(seed)
    torch.set_num_threads(cores)
    trainer = Trainer(_Student(net), steps=MOST_STEPS, rate=rate, device=device, seconds=60 * minutes)

    def batch_of_step(step: int) -> LoadedBatch:
        rng = np.random.default_rng([seed, step])
        if teaching is None or step % cached_every:
            return _fresh_batch(sets, shares, teaching.anchor if teaching else None, rng, device)
        return _cached_batch(teaching, rng, device)

    torch.set_num_threads(max(cores - cores // 2, 1))
    for loss in trainer.run_resumably(batch_of_step, cores // 2, checkpoint):
        on_step(trainer.step, trainer.steps, loss)
