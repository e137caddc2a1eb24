"""What each step learns from: its batch and a teacher's predictions, made ahead of time where cores are spare."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from gpu_roads.training.data.dataset import TrainingSet
from gpu_roads.training.fit.batches import Batch, draw_batch
from gpu_roads.training.models.network import Prediction
from gpu_roads.training.models.precision import fastest_precision
from gpu_roads.training.models.teacher import Teacher

# So many batches are under way for each thread, which evens out a slow teacher's turns and a fast one's.
_AHEAD, _AHEAD_IN_PROCESS = 4, 2


class LoadedBatch(NamedTuple):
    batch: Batch
    soft_target: Prediction | None
    features: tuple[torch.Tensor, ...] = ()  # of a frozen encoder, for a network that takes them


def made_ahead(of_step: Callable[[int], LoadedBatch], steps: range, threads: int) -> Generator[LoadedBatch, None, None]:
    """The batches in order. So many further `threads` make them; with none, the caller's does."""
    if not threads:
        yield from map(of_step, steps)
        return
    pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
    try:
        coming = deque(pool.submit(of_step, step) for step in steps[: _AHEAD * threads])
        for step in steps[len(coming) :]:
            yield coming.popleft().result()
            coming.append(pool.submit(of_step, step))
        while coming:
            yield coming.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class Loader:
    """A step's batch follows from the seed and its number, so neither resuming nor threads change it."""

    sets: Sequence[TrainingSet]
    shares: Sequence[float]
    teachers: Sequence[Teacher]
    batch_size: int
    seed: int
    device: str

    def drawn(self, step: int, kind: torch.dtype = torch.float32) -> Batch:
        return draw_batch(self.sets, self.shares, self.batch_size, np.random.default_rng([self.seed, step]), kind)

    def of_step(self, step: int) -> LoadedBatch:
        return self._with_soft_target(step, self.drawn(step))

    def _with_soft_target(self, step: int, drawn: Batch) -> LoadedBatch:
        batch = Batch(*(part.to(self.device).float() for part in drawn))
        if not self.teachers:
            return LoadedBatch(batch, None)
        # By taking turns, teachers teach their mean prediction at the cost of one.
        with fastest_precision(self.device):
            return LoadedBatch(batch, self.teachers[step % len(self.teachers)](batch.teacher_image))

    def of_steps(self, steps: range, threads: int) -> Generator[LoadedBatch, None, None]:
        return made_ahead(self.of_step, steps, threads)

    def from_processes(self, steps: range, processes: int) -> Generator[LoadedBatch, None, None]:
        """The batches in order, for a GPU, which learns from crops faster than one interpreter can draw them.

        The processes are forked, and so share the sets. They never use CUDA: the teachers predict in this one.
        """
        options = {"num_workers": processes, "multiprocessing_context": "fork", "prefetch_factor": _AHEAD_IN_PROCESS}
        for step, drawn in zip(steps, DataLoader(_Batches(self), None, sampler=steps, **options), strict=True):  # type: ignore[arg-type]
            yield self._with_soft_target(step, drawn)


class _Batches(Dataset[Batch]):
    def __init__(self, loader: Loader) -> None:
        self.loader = loader

    def __getitem__(self, step: int) -> Batch:
        """In half floats, as one process must take in all batches. They are finer than the bytes of the sets."""
        return self.loader.drawn(step, torch.float16)
