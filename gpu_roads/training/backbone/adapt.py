"""Learning the encoder's adapters together with the head.

The head is fitted first, so that its early errors do not distort the features (Kumar et al. 2022).
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gpu_roads.methods.learned.backbone.encoder import Encoder
from gpu_roads.methods.learned.backbone.head import Head
from gpu_roads.training.backbone.features import draw_crop
from gpu_roads.training.backbone.fit import LearningHead, labelled_batch
from gpu_roads.training.data.dataset import TrainingSet
from gpu_roads.training.fit.loader import LoadedBatch
from gpu_roads.training.fit.optimiser import Trainer
from gpu_roads.training.models.network import Prediction

_BATCH_SIZE, _RATE = 6, 0.003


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

    def batch_of_step(step: int) -> LoadedBatch:
        rng = np.random.default_rng([1, step])
        chosen = rng.choice(len(sets), _BATCH_SIZE, p=np.divide(shares, sum(shares)))
        images, labels = zip(*(draw_crop(sets[n], rng) for n in chosen), strict=True)
        return LoadedBatch(labelled_batch(torch.stack(images).to(device), torch.stack(labels).to(device)), None)

    # On a CPU the encoder takes nearly all the time, and so gets all cores.
    for loss in trainer.run_resumably(batch_of_step, 0 if device == "cpu" else cores - 1, checkpoint):
        on_step(trainer.step, steps, loss)
    head.eval()
