"""Where a batch's scenes run: on a Dask cluster, or in plain processes, which start in a third of the time."""

import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import partial
from typing import Any, Protocol

from gpu_roads.engine.execution.processes import process_pool
from gpu_roads.engine.execution.workers import Cluster, Pending, WorkerDeath
from gpu_roads.support import process


class Pool(Protocol):
    device: str
    gpu_load: tuple[int, int]

    def count_threads(self) -> int: ...

    def submit(self, task: Callable[[], Any]) -> Any:
        """Return the task's key."""

    def take(self) -> tuple[Any, Callable[[], Any]]:
        """Wait for a task. Returns its key, and a function that gives its result or raises `WorkerDeath`."""

    def close(self) -> None: ...


class OnCluster:
    def __init__(self, cluster: Cluster) -> None:
        self.device, self.gpu_load, self.count_threads = cluster.device, cluster.gpu_load, cluster.count_threads
        self._client, self._pending = cluster.client, Pending(cluster.client)
        self.take, self.close = self._pending.take, self._pending.close

    def submit(self, task: Callable[[], Any]) -> Any:
        self._pending.add(self._client.submit(task, key=(key := f"scene-{uuid.uuid4().hex}")))
        return key


class InProcesses:
    """A death ends all of their tasks, and new processes take the next ones."""

    device, gpu_load = "cpu", (1, 1)

    def __init__(self, count: int, module: str) -> None:
        """Each process imports `module` at once."""
        self._start, self._count = partial(process_pool, count, partial(_load, module)), count
        self._executor, self._futures = self._start(), set[Future[Any]]()

    def count_threads(self) -> int:
        return self._count

    def submit(self, task: Callable[[], Any]) -> Any:
        try:
            future = self._executor.submit(task)
        except BrokenExecutor:
            self._executor.shutdown()
            self._executor = self._start()
            return self.submit(task)
        self._futures.add(future)
        return future

    def take(self) -> tuple[Any, Callable[[], Any]]:
        self._futures.remove(future := wait(self._futures, return_when=FIRST_COMPLETED).done.pop())
        return future, partial(_result, future)

    def close(self) -> None:
        """A scene that is under way is cut off as by a kill."""
        for worker in list((self._executor._processes or {}).values()):  # Python 3.14 has `kill_workers` for this
            worker.kill()
        self._executor.shutdown(cancel_futures=True)


def _load(module: str) -> None:
    process.claim()
    process.share_heaps()
    process.import_pyogrio_alone()
    __import__(module)


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except BrokenExecutor:
        raise WorkerDeath("a worker process was killed") from None
