"""Learning the head from cached features."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpu_roads.methods.learned.backbone.head import Head
from gpu_roads.methods.learned.models.architectures import SMALL
from gpu_roads.training.backbone.features import FEATURE_LEVELS, IMAGE_LEVELS
from gpu_roads.training.fit.batches import Batch
from gpu_roads.training.fit.loader import LoadedBatch
from gpu_roads.training.fit.optimiser import Trainer
from gpu_roads.training.models.network import Prediction, Trainable
from gpu_roads.training.models.precision import has_fast_bfloat16

_BATCH_SIZE, _RATE = 16, 0.01


class LearningHead(Trainable):
    """Its output has the pixels of the small model's, and so the same loss."""

    def __init__(self, head: Head) -> None:
        super().__init__()
        self.spec, self.head = SMALL, head

    def inner_weights(self) -> list[Tensor]:
        outer = ("image2", "road")
        return [one for name, one in self.head.named_parameters() if one.ndim == 4 and not name.startswith(outer)]

    def forward(self, image: Tensor, *features: Tensor) -> Prediction:
        return Prediction(self.head(image, *features), None)


def labelled_batch(image: Tensor, labels: Tensor) -> Batch:
    distance, width, loss_mask = labels.split(1, 1)
    return Batch(image, distance, width, (loss_mask > 0.9).float(), image)


def batch_of(
    cached: NDArray[Any], rows: NDArray[Any], device: str, symmetry: int = 0, *, with_features: bool = True
) -> LoadedBatch:
    """Features are turned and mirrored with their crop. Those are not quite the turned crop's, but regularise well."""
    kind = torch.bfloat16 if has_fast_bfloat16(device) else torch.float32

    def part(name: str) -> Tensor:
        planes = cached[name][rows]
        planes = np.rot90(planes[:, ::-1] if symmetry >= 4 else planes, symmetry, (1, 2))
        return torch.from_numpy(np.ascontiguousarray(planes)).to(device).permute(0, 3, 1, 2)

    batch = labelled_batch(part("image").to(kind).div_(IMAGE_LEVELS), part("labels").float())
    return LoadedBatch(batch, None, (part("features").to(kind).div_(FEATURE_LEVELS),) if with_features else ())


def fit_head(
    cached: NDArray[Any], rows: NDArray[Any], steps: int, *, device: str, on_step: Callable[[int, int, float], None]
) -> Head:
    """Learn from these `rows` of the crops that `cache_features` wrote."""
    torch.manual_seed(0)
    net, rng = LearningHead(Head()), np.random.default_rng(0)
    trainer = Trainer(net, steps=steps, rate=_RATE, device=device)

    def batches() -> Iterator[LoadedBatch]:
        while True:
            for some in np.array_split(rng.permutation(rows), max(len(rows) // _BATCH_SIZE, 1)):
                yield batch_of(cached, np.resize(some, _BATCH_SIZE), device, int(rng.integers(8)))

    for loss in trainer.run(batches()):
        on_step(trainer.step, steps, loss)
    return net.head.eval()
