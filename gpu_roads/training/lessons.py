"""What each step learns from: its batch and a teacher's answers, made ahead of time where cores are spare."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from gpu_roads.training.batches import Batch, draw_batch
from gpu_roads.training.examples import Examples
from gpu_roads.training.network import Answer
from gpu_roads.training.precision import fastest_precision
from gpu_roads.training.teacher import Teacher

# So many lessons are under way for each thread, which evens out a slow teacher's turns and a fast one's.
_AHEAD = 4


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

    def of_step(self, step: int) -> Lesson:
        drawn = draw_batch(self.sets, self.shares, self.batch_size, np.random.default_rng([self.seed, step]))
        batch = Batch(*(part.to(self.device) for part in drawn))
        if not self.teachers:
            return Lesson(batch, None)
        # By taking turns, teachers teach their mean answer at the cost of one.
        with fastest_precision(self.device):
            return Lesson(batch, self.teachers[step % len(self.teachers)](batch.undisguised))

    def of_steps(self, steps: range, threads: int) -> Iterator[Lesson]:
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
