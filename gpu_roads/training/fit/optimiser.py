"""The optimiser and the resumable loop of steps."""

import io
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gpu_roads.support.files import staged
from gpu_roads.training.fit.loader import LoadedBatch, made_ahead
from gpu_roads.training.fit.loss import road_loss
from gpu_roads.training.models.network import Trainable
from gpu_roads.training.models.precision import fastest_precision, has_fast_bfloat16

_DECAY = 0.7  # the share of the steps over which the rate falls to zero
_WARM_UP_STEPS, _SAVE_EVERY_S = 100, 60.0
# In this last share of the steps the batch norms keep their statistics, so the weights settle on the exported ones.
_SETTLING = 0.1
_MOMENTUM, _WEIGHT_DECAY = 0.95, 0.03
_ADAM_RATE = 0.3  # as a share of Muon's
# The quintic of Muon's Newton-Schulz iteration (Jordan et al. 2024).
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315


def _orthogonalised(update: Tensor, dtype: torch.dtype) -> Tensor:
    """Newton-Schulz steps of the Muon optimiser. PyTorch's own takes no convolutions."""
    x = update.reshape(len(update), -1)
    x = (x / (x.norm() + 1e-7)).to(dtype)
    for _ in range(5):
        gram = x @ x.T
        x = _LINEAR * x + (_QUINTIC * gram @ gram + _CUBIC * gram) @ x
    return x.view(update.shape).float()


class Trainer:
    """Muon for the inner convolutions and AdamW for the rest.

    With a limit of `seconds`, `steps` falls to as many as the pace so far allows, and the rate's schedule follows it.
    """

    def __init__(self, net: Trainable, *, steps: int, rate: float, device: str, seconds: float = math.inf) -> None:
        self.net = net.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.steps, self.rate, self.device = steps, rate, device
        self._most_steps, self._most_seconds = steps, seconds
        self.step, self.seconds, self.seconds_waited = 0, 0.0, 0.0
        self._dtype = torch.bfloat16 if has_fast_bfloat16(device) else torch.float32
        # Pretrained weights are several times larger than new ones, so the same steps change them less.
        self._inner = net.inner_weights()
        self._momenta = [torch.zeros_like(weight) for weight in self._inner]
        others = [weight for weight in net.parameters() if not any(weight is inner for inner in self._inner)]
        self._adam = torch.optim.AdamW(others, betas=(0.9, 0.99), weight_decay=0.01)

    def state(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "seconds": (self.seconds, self.seconds_waited),
            "net": self.net.state_dict(),
            "momenta": self._momenta,
            "adam": self._adam.state_dict(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.step, self._momenta = state["step"], state["momenta"]
        self.seconds, self.seconds_waited = state.get("seconds", (0.0, 0.0))
        self._plan()
        self.net.load_state_dict(state["net"])
        self._adam.load_state_dict(state["adam"])

    def run(self, loader: Iterable[LoadedBatch]) -> Iterator[float]:
        """Take the remaining steps, each with the next batch, and yield their losses."""
        loader, ended = iter(loader), time.monotonic()
        while self.step < self.steps:
            asked = time.monotonic()
            batch, soft_target, features = next(loader)
            self.seconds_waited += time.monotonic() - asked
            self.net.train(self.steps - self.step > _SETTLING * self.steps)
            with fastest_precision(self.device):
                prediction = self.net(batch.image, *features)
            loss = road_loss(prediction, batch, self.net.spec, soft_target)
            self.net.zero_grad()
            loss.backward()
            warm_up = (self.step + 1) / min(_WARM_UP_STEPS, self.steps / 10 + 1)
            self._update(self.rate * min(1.0, warm_up, (self.steps - self.step) / (_DECAY * self.steps)))
            self.step += 1
            value, before, ended = loss.item(), ended, time.monotonic()
            self.seconds += ended - before
            self._plan()
            yield value

    def run_saving(
        self, loader: Iterable[LoadedBatch], file: Path, stored: Callable[[dict[str, Any]], Any] = dict
    ) -> Iterator[float]:
        """As `run`, with a checkpoint each minute and at the end. `stored` makes the file's content of the state."""
        saved = self.seconds
        for loss in self.run(loader):
            if self.seconds - saved > _SAVE_EVERY_S or self.step == self.steps:
                content = io.BytesIO()  # PyTorch reports a full disk as an error of its own
                torch.save(stored(self.state()), content)
                with staged(file) as path:
                    path.write_bytes(content.getvalue())
                saved = self.seconds
            yield loss

    def run_resumably(self, batch_of_step: Callable[[int], LoadedBatch], threads: int, file: Path) -> Iterator[float]:
        """As `run_saving`, going on from `file` where that exists. Further `threads` make the batches."""
        if file.exists():
            self.restore(torch.load(file, map_location=self.device, weights_only=True))
        with closing(made_ahead(batch_of_step, range(self.step, self._most_steps), threads)) as batches:
            yield from self.run_saving(batches, file)

    def _plan(self) -> None:
        if self.seconds:
            self.steps = int(max(self.step, min(self._most_steps, self.step * self._most_seconds / self.seconds)))

    @torch.no_grad()
    def _update(self, rate: float) -> None:
        for weight, momentum in zip(self._inner, self._momenta, strict=True):
            assert weight.grad is not None
            momentum.lerp_(weight.grad, 1 - _MOMENTUM)
            weight.mul_(1 - rate * _WEIGHT_DECAY)
            weight.sub_(_orthogonalised(weight.grad.lerp(momentum, _MOMENTUM), self._dtype), alpha=rate)
        self._adam.param_groups[0]["lr"] = rate * _ADAM_RATE
        self._adam.step()
