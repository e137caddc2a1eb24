"""The optimiser and the resumable loop of steps."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpu_roads.training.batches import Batch, draw_batch
from gpu_roads.training.examples import Examples
from gpu_roads.training.loss import road_loss
from gpu_roads.training.network import Answer, RoadNet

_DECAY = 0.7  # the share of the steps over which the rate falls to zero
_WARM_UP_STEPS = 100
_MOMENTUM, _WEIGHT_DECAY = 0.95, 0.03
_ADAM_RATE = 0.3  # as a share of Muon's
# The quintic of Muon's Newton-Schulz iteration (Jordan et al. 2024).
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315


def has_fast_bfloat16(device: str) -> bool:
    """Whether the device has instructions for bfloat16, which then halves the time of a step."""
    if device == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())


def _orthogonalised(update: Tensor, dtype: torch.dtype) -> Tensor:
    """Newton-Schulz steps of the Muon optimiser. PyTorch's own takes no convolutions."""
    x = update.reshape(len(update), -1)
    x = (x / (x.norm() + 1e-7)).to(dtype)
    for _ in range(5):
        gram = x @ x.T
        x = _LINEAR * x + (_QUINTIC * gram @ gram + _CUBIC * gram) @ x
    return x.view(update.shape).float()


class Trainer:
    """Muon for the inner convolutions and AdamW for the rest. Each step's batch follows from its number."""

    def __init__(self, net: RoadNet, *, steps: int, batch_size: int, rate: float, seed: int, device: str) -> None:
        self.net = net.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.steps, self.batch_size, self.rate, self.seed, self.device = steps, batch_size, rate, seed, device
        self.step = 0
        self._dtype = torch.bfloat16 if has_fast_bfloat16(device) else torch.float32
        # Pretrained weights are several times larger than new ones, so the same steps change them less.
        self._inner = [net.convs[layer.name].get_parameter("weight") for layer in net.design.layers[1:]]
        self._momenta = [torch.zeros_like(weight) for weight in self._inner]
        others = [weight for weight in net.parameters() if not any(weight is inner for inner in self._inner)]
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

    def run(
        self, sets: Sequence[Examples], shares: Sequence[float], teacher: Callable[[Tensor], Answer] | None
    ) -> Iterator[float]:
        """Take the remaining steps, and yield the loss of each."""
        self.net.train()
        while self.step < self.steps:
            drawn = draw_batch(sets, shares, self.batch_size, np.random.default_rng([self.seed, self.step]))
            batch = Batch(*(part.to(self.device) for part in drawn))
            with torch.autocast(self.device, torch.bfloat16, enabled=self._dtype == torch.bfloat16):
                taught = None if teacher is None else teacher(batch.image)
                answer = self.net(batch.image)
            loss = road_loss(answer, batch, taught)
            self.net.zero_grad()
            loss.backward()
            warm_up = (self.step + 1) / min(_WARM_UP_STEPS, self.steps / 10 + 1)
            self._update(self.rate * min(1.0, warm_up, (self.steps - self.step) / (_DECAY * self.steps)))
            self.step += 1
            yield loss.item()

    @torch.no_grad()
    def _update(self, rate: float) -> None:
        for weight, momentum in zip(self._inner, self._momenta, strict=True):
            assert weight.grad is not None
            momentum.lerp_(weight.grad, 1 - _MOMENTUM)
            weight.mul_(1 - rate * _WEIGHT_DECAY)
            weight.sub_(_orthogonalised(weight.grad.lerp(momentum, _MOMENTUM), self._dtype), alpha=rate)
        self._adam.param_groups[0]["lr"] = rate * _ADAM_RATE
        self._adam.step()
