"""What each step learns from: its batch and a teacher's answers, made ahead of time where cores are spare."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from gpu_roads.training.batches import Batch, draw_batch
from gpu_roads.training.examples import Examples
from gpu_roads.training.network import Answer
from gpu_roads.training.precision import fastest_precision
from gpu_roads.training.teacher import Teacher

# So many lessons are under way for each thread, which evens out a slow teacher's turns and a fast one's.
_AHEAD, _AHEAD_IN_PROCESS = 4, 2


class Lesson(NamedTuple):
    batch: Batch
    taught: Answer | None


@dataclass(frozen=True)
class Lessons:
    """A step's lesson follows from the seed and its number, so neither resuming nor threads change it."""

    sets: Sequence[Examples]
    shares: Sequence[float]
    teachers: Sequence[Teacher]
    batch_size: int
    seed: int
    device: str

    def drawn(self, step: int, kind: torch.dtype = torch.float32) -> Batch:
        return draw_batch(self.sets, self.shares, self.batch_size, np.random.default_rng([self.seed, step]), kind)

    def of_step(self, step: int) -> Lesson:
        return self._taught(step, self.drawn(step))

    def _taught(self, step: int, drawn: Batch) -> Lesson:
        batch = Batch(*(part.to(self.device).float() for part in drawn))
        if not self.teachers:
            return Lesson(batch, None)
        # By taking turns, teachers teach their mean answer at the cost of one.
        with fastest_precision(self.device):
            return Lesson(batch, self.teachers[step % len(self.teachers)](batch.undisguised))

    def of_steps(self, steps: range, threads: int) -> Generator[Lesson, None, None]:
        """The lessons in order. So many further `threads` make them; with none, the caller's does."""
        if not threads:
            yield from map(self.of_step, steps)
            return
        pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))
        try:
            coming = deque(pool.submit(self.of_step, step) for step in steps[: _AHEAD * threads])
            for step in steps[len(coming) :]:
                yield coming.popleft().result()
                coming.append(pool.submit(self.of_step, step))
            while coming:
                yield coming.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def from_processes(self, steps: range, processes: int) -> Generator[Lesson, None, None]:
        """The lessons in order, for a GPU, which learns from crops faster than one interpreter can draw them.

        The processes are forked, and so share the sets. They never use CUDA: the teachers answer in this one.
        """
        options = {"num_workers": processes, "multiprocessing_context": "fork", "prefetch_factor": _AHEAD_IN_PROCESS}
        for step, drawn in zip(steps, DataLoader(_Batches(self), None, sampler=steps, **options), strict=True):  # type: ignore[arg-type]
            yield self._taught(step, drawn)


class _Batches(Dataset[Batch]):
    def __init__(self, lessons: Lessons) -> None:
        self.lessons = lessons

    def __getitem__(self, step: int) -> Batch:
        """In half floats, as one process must take in all batches. They are finer than the bytes of the sets."""
        return self.lessons.drawn(step, torch.float16)
