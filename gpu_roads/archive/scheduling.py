"""Handing a batch's scenes to its workers, a bounded number at a time, so that each fails alone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from gpu_roads.archive import scene_tasks
from gpu_roads.archive.manifest import Record
from gpu_roads.archive.pools import Pool
from gpu_roads.archive.scene_tasks import Outputs, Plan
from gpu_roads.engine.execution.workers import Cluster, NoWorkers, WorkerDeath
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import one_line
from gpu_roads.scene.sources.delivery import Source, name_of


class Job(NamedTuple):
    name: str
    source: Source


@dataclass(frozen=True)
class Scheduler:
    """`cluster` gives the workers for a large scene. `started` and `ended` are told of each scene, in this thread."""

    pool: Pool
    cluster: Callable[[], Cluster]
    settings: Settings
    outputs: Outputs
    started: Callable[[str], None]
    ended: Callable[[str, Record], None]

    def run(self, jobs: Iterable[Job], count: Callable[[], int]) -> None:
        """`count` tells how many jobs may be left."""
        # A worker's death is laid on all that it held, so each of those scenes gets a try on its own.
        for job in self._run_together(jobs, count):
            if self._run_together([job], lambda: 1):
                cause = f"{name_of(job.source)}: killed each worker that tried it; try it alone with `extract`"
                self.ended(job.name, {"state": "failed", "error": one_line(cause)})

    def _run_together(self, jobs: Iterable[Job], count: Callable[[], int]) -> list[Job]:
        """Return the jobs under which workers died."""
        pool, waiting, begun, suspects = self.pool, iter(jobs), dict[Any, Job](), list[Job]()
        while True:
            threads = pool.count_threads()
            for job in islice(waiting, max(2 * threads - len(begun), 0)):
                self.started(job.name)
                arguments = (job.source, job.name, self.settings, self.outputs, pool.device)
                load = {"gpu_load": pool.gpu_load, "threads": threads, "scenes_left": max(count(), 1)}
                begun[pool.submit(partial(scene_tasks.begin, *arguments, **load))] = job  # type: ignore[arg-type]
            if not begun:
                return suspects
            key, fetch = pool.take()
            if (record := self._record_of(job := begun.pop(key), fetch)) is None:
                suspects.append(job)
            else:
                self.ended(job.name, record)

    def _record_of(self, job: Job, fetch: Callable[[], Plan | Record]) -> Record | None:
        try:
            result = fetch()
            return scene_tasks.finish(result, self.outputs, self.cluster()) if isinstance(result, Plan) else result
        except WorkerDeath:
            return None
        except NoWorkers:
            raise
        except Exception as error:
            return scene_tasks.record_of_failure(job.source, error)
