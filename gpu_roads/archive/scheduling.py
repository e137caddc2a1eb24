"""Handing a batch's scenes to a cluster, a bounded number at a time, so that each fails alone."""

import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

from gpu_roads.archive import scene_tasks
from gpu_roads.archive.manifest import Record
from gpu_roads.archive.scene_tasks import Outputs, Plan
from gpu_roads.engine.execution.workers import Cluster, NoWorkers, Pending, WorkerDeath
from gpu_roads.engine.settings import Settings
from gpu_roads.errors import one_line
from gpu_roads.scene.sources.delivery import Source, name_of


class Job(NamedTuple):
    name: str
    source: Source


class Scheduler:
    """`started` and `ended` are told of each scene, in this thread."""

    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        outputs: Outputs,
        started: Callable[[str], None],
        ended: Callable[[str, Record], None],
    ) -> None:
        self.cluster, self.settings, self.outputs, self.started, self.ended = cluster, settings, outputs, started, ended

    def run(self, jobs: Sequence[Job]) -> None:
        # A worker's death is laid on all that it held, so each of those scenes gets a try on its own.
        for job in self._run_together(jobs):
            if self._run_together([job]):
                cause = f"{name_of(job.source)}: killed each worker that tried it; try it alone with `extract`"
                self.ended(job.name, {"state": "failed", "error": one_line(cause)})

    def _run_together(self, jobs: Sequence[Job]) -> list[Job]:
        """Return the jobs under which workers died."""
        waiting, begun, suspects = deque(jobs), dict[str, Job](), []
        with closing(Pending(self.cluster.client)) as running:
            while waiting or running:
                threads = self.cluster.count_threads()
                while waiting and len(running) < 2 * threads:
                    scenes_left, key = len(waiting) + len(running), f"scene-{uuid.uuid4().hex}"
                    begun[key] = job = waiting.popleft()
                    self.started(job.name)
                    arguments = (job.source, job.name, self.settings, self.outputs, self.cluster.device)
                    task = partial(
                        scene_tasks.begin,
                        *arguments,
                        gpu_load=self.cluster.gpu_load,
                        threads=threads,
                        scenes_left=scenes_left,
                    )
                    running.add(self.cluster.client.submit(task, key=key))
                key, fetch = running.take()
                job = begun.pop(key)
                if (record := self._record_of(job, fetch)) is None:
                    suspects.append(job)
                else:
                    self.ended(job.name, record)
        return suspects

    def _record_of(self, job: Job, fetch: Callable[[], Plan | Record]) -> Record | None:
        try:
            result = fetch()
            return scene_tasks.finish(result, self.outputs, self.cluster) if isinstance(result, Plan) else result
        except WorkerDeath:
            return None
        except NoWorkers:
            raise
        except Exception as error:
            return scene_tasks.record_of_failure(job.source, error)
