"""Keeping a cluster full with a batch's scenes and tiles, and a bounded number of them in flight."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gpu_roads.archive import scene_tasks
from gpu_roads.archive.manifest import Record
from gpu_roads.archive.scene_tasks import Outputs, Plan
from gpu_roads.engine import tasks
from gpu_roads.engine.settings import Settings
from gpu_roads.engine.workers import Cluster, apply, identity
from gpu_roads.errors import GpuRoadsError, one_line
from gpu_roads.scene.overlay import OutsideAoi


@dataclass(eq=False)
class Job:
    name: str
    source: str
    alone: bool = False  # its second try, after a worker died
    plan: Plan | None = None
    shared: Any = None  # the future of its tile task
    submitted: int = 0
    found: list[tasks.TileResult] = field(default_factory=list)


class Scheduler:
    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        outputs: Outputs,
        started: Callable[[str], None],
        ended: Callable[[str, Record], None],
    ) -> None:
        from distributed import as_completed

        self.cluster, self.settings, self.outputs, self.started, self.ended = cluster, settings, outputs, started, ended
        self.running = as_completed(loop=cluster.client.loop)
        self.jobs: dict[Any, Job] = {}  # by future
        self.active: list[Job] = []
        self.suspects: list[Job] = []

    def run(self, jobs: Sequence[Job]) -> None:
        self._drain(deque(jobs))
        # A worker's death is laid on all that it held, so each of those scenes gets a try on its own.
        for job in self.suspects:
            self._drain(deque([Job(job.name, job.source, alone=True)]))

    def _drain(self, waiting: deque[Job]) -> None:
        self._fill(waiting)
        for future in self.running:
            job = self.jobs.pop(future)
            if job in self.active:
                self._collect(job, future)
            future.release()
            self._fill(waiting)

    def _submit(self, job: Job, *call: Any) -> None:
        future = self.cluster.client.submit(*call, pure=False)
        self.jobs[future] = job
        self.running.add(future)

    def _fill(self, waiting: deque[Job]) -> None:
        """Tiles of begun scenes come first, so that those end and free their lines."""
        threads = self.cluster.threads = max(
            self.cluster.threads, self.cluster.thread_count() if not len(waiting) % 16 else 0
        )
        while len(self.jobs) < 2 * threads:
            job = next(
                (job for job in self.active if job.plan is not None and job.submitted < len(job.plan.cores)), None
            )
            if job is not None and job.plan is not None:
                self._submit(job, apply, job.shared, partial(identity, job.plan.cores[job.submitted]))
                job.submitted += 1
            elif waiting:
                job = waiting.popleft()
                self.active.append(job)
                self.started(job.name)
                idle = max(1, threads // (len(waiting) + len(self.active)))
                self._submit(
                    job,
                    partial(
                        scene_tasks.begin, job.source, job.name, self.settings, self.outputs, self.cluster.device, idle
                    ),
                )
            else:
                return

    def _collect(self, job: Job, future: Any) -> None:
        from distributed import KilledWorker

        try:
            result = future.result()
        except KilledWorker:
            if not job.alone:
                self.active.remove(job)
                self.suspects.append(job)
                return
            result = {
                "state": "failed",
                "error": one_line(f"{job.source}: killed each worker that tried it; try it alone with `extract`"),
            }
        except OutsideAoi as error:
            result = {"state": "outside", "error": str(error)}
        except Exception as error:  # whatever it is, the other scenes go on
            cause = str(error) if isinstance(error, GpuRoadsError) else f"{job.source}: {type(error).__name__}: {error}"
            result = {"state": "failed", "error": one_line(cause)}
        if isinstance(result, Plan):
            task = partial(tasks.detect, result.method, device=self.cluster.device)
            job.plan, job.shared = result, self.cluster.client.submit(partial(identity, task), pure=False)
        elif isinstance(result, tasks.TileResult) and job.plan is not None:
            job.found.append(result)
            if len(job.found) == len(job.plan.cores):
                self._submit(
                    job,
                    partial(
                        scene_tasks.finish,
                        job.plan.method,
                        tasks.TileResult.joined(job.found),
                        job.name,
                        self.outputs,
                        job.plan.files,
                    ),
                )
        else:
            self.active.remove(job)
            job.plan, job.shared, job.found = None, None, []
            self.ended(job.name, result)
