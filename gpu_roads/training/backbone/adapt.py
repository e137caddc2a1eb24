"""Learning the encoder's adapters together with the head.

The head is fitted first, so that its early errors do not distort the features (Kumar et al. 2022).
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpu_roads.methods.learned.backbone.encoder import Encoder
from gpu_roads.methods.learned.backbone.head import OUTPUT_STRIDE, Head
from gpu_roads.support.files import staged
from gpu_roads.training.backbone.features import draw_crop
from gpu_roads.training.backbone.fit import LearningHead
from gpu_roads.training.data.dataset import TrainingSet
from gpu_roads.training.fit.batches import Batch
from gpu_roads.training.fit.loader import LoadedBatch, made_ahead
from gpu_roads.training.fit.optimiser import Trainer
from gpu_roads.training.models.network import Prediction

_BATCH_SIZE, _RATE, _SAVE_EVERY = 6, 0.003, 25


class _Adapting(LearningHead):
    def __init__(self, head: Head, encoder: Encoder) -> None:
        super().__init__(head)
        self.encoder = encoder
        head.adapters.attach_to(encoder.model)

    def inner_weights(self) -> list[Tensor]:
        return [*super().inner_weights(), *self.head.adapters.parameters()]

    def forward(self, image: Tensor, *_: Tensor) -> Prediction:
        return super().forward(image, self.encoder(image).float())


def adapt(
    head: Head,
    source: str,
    sets: Sequence[TrainingSet],
    shares: Sequence[float],
    steps: int,
    *,
    device: str,
    cores: int,
    checkpoint: Path,
    on_step: Callable[[int, int, float], None],
) -> None:
    """Train `head` in place on fresh crops. It goes on from `checkpoint` where that exists."""
    torch.manual_seed(0)
    trainer = Trainer(_Adapting(head, Encoder(source, device)), steps=steps, rate=_RATE, device=device)
    if checkpoint.exists():
        trainer.restore(torch.load(checkpoint, map_location=device, weights_only=True))

    def batch_of_step(step: int) -> LoadedBatch:
        rng = np.random.default_rng([1, step])
        crops = [draw_crop(sets[n], rng) for n in rng.choice(len(sets), _BATCH_SIZE, p=np.divide(shares, sum(shares)))]
        image = torch.stack([crop.image for crop in crops]).to(device)
        labels = torch.stack([torch.stack([crop.distance, crop.width, crop.loss_mask]) for crop in crops])
        distance, width, loss_mask = functional.avg_pool2d(labels.to(device), OUTPUT_STRIDE).split(1, 1)
        return LoadedBatch(Batch(image, distance, width, (loss_mask > 0.9).float(), image), None)

    # On a CPU the encoder takes nearly all the time, and so gets all cores.
    with closing(made_ahead(batch_of_step, range(trainer.step, steps), 0 if device == "cpu" else cores - 1)) as batches:
        for loss in trainer.run(batches):
            if trainer.step % _SAVE_EVERY == 0 or trainer.step == steps:
                with staged(checkpoint) as path:
                    torch.save(trainer.state(), path)
            on_step(trainer.step, steps, loss)
    head.eval()
