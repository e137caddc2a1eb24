"""The loss, the optimiser and the resumable loop of steps."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpu_roads.training.augment import Batch, draw_batch
from gpu_roads.training.examples import Examples
from gpu_roads.training.network import RoadNet

_HALF_WIDTH = 3.6
_DECAY = 0.7  # the share of the steps over which the rate falls to zero
_MOMENTUM, _WEIGHT_DECAY = 0.95, 0.03


def road_loss(logits: Tensor, batch: Batch) -> Tensor:
    """Cross entropy and Dice on a band around the centreline, and a term for breaks in the line."""
    band = torch.sigmoid((_HALF_WIDTH - batch.distance) * 1.6)
    probability = torch.sigmoid(logits) * batch.valid
    entropy = functional.binary_cross_entropy_with_logits(logits, band, batch.valid, reduction="sum")
    band = band * batch.valid
    dice = 1 - (2 * (probability * band).sum() + 1) / ((probability**2).sum() + (band**2).sum() + 1)
    # Labels lie a pixel or two off, so the best answer nearby stands for each centreline point.
    centre = (batch.distance < 1.2) * batch.valid
    breaks = (functional.softplus(-functional.max_pool2d(logits, 3, 1, 1)) * centre).sum() / (centre.sum() + 1)
    return 2 * entropy / (batch.valid.sum() + 1) + dice + 0.1 * breaks


def _orthogonalised(update: Tensor) -> Tensor:
    """Newton-Schulz steps of the Muon optimiser. PyTorch's own takes no convolutions, and needs bfloat16."""
    x = update.reshape(len(update), -1)
    x = x / (x.norm() + 1e-7)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.view(update.shape)


class Trainer:
    """Muon for the inner convolutions and AdamW for the rest. Each step's batch follows from its number."""

    def __init__(self, net: RoadNet, *, steps: int, batch_size: int, rate: float, seed: int, device: str) -> None:
        self.net = net.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.steps, self.batch_size, self.rate, self.seed, self.device = steps, batch_size, rate, seed, device
        self.step = 0
        self._inner = list(net.convs.parameters())[1:]
        self._momenta = [torch.zeros_like(weight) for weight in self._inner]
        others = [weight for weight in net.parameters() if all(weight is not inner for inner in self._inner)]
        self._adam = torch.optim.AdamW(others, betas=(0.9, 0.99), weight_decay=0.01)

    def state(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "net": self.net.state_dict(),
            "momenta": self._momenta,
            "adam": self._adam.state_dict(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.step, self._momenta = state["step"], state["momenta"]
        self.net.load_state_dict(state["net"])
        self._adam.load_state_dict(state["adam"])

    def run(self, sets: Sequence[Examples], shares: Sequence[float]) -> Iterator[float]:
        """Take the remaining steps, and yield the loss of each."""
        self.net.train()
        while self.step < self.steps:
            rng = np.random.default_rng([self.seed, self.step])
            # Repainted roads are easy, so they join only once the real ones are roughly learned.
            drawn = draw_batch(sets, shares, self.batch_size, rng, repaint=self.step >= (1 - _DECAY) * self.steps)
            batch = Batch(*(part.to(self.device) for part in drawn))
            loss = road_loss(self.net(batch.image), batch)
            self.net.zero_grad()
            loss.backward()
            warm_up = (self.step + 1) / min(100, self.steps / 10 + 1)
            self._update(self.rate * min(1.0, warm_up, (self.steps - self.step) / (_DECAY * self.steps)))
            self.step += 1
            yield loss.item()

    @torch.no_grad()
    def _update(self, rate: float) -> None:
        for weight, momentum in zip(self._inner, self._momenta, strict=True):
            assert weight.grad is not None
            momentum.lerp_(weight.grad, 1 - _MOMENTUM)
            weight.mul_(1 - rate * _WEIGHT_DECAY)
            weight.sub_(_orthogonalised(weight.grad.lerp(momentum, _MOMENTUM)), alpha=rate)
        self._adam.param_groups[0]["lr"] = rate * 0.3
        self._adam.step()
