"""The workers of a run: Dask's threads in this process, or a Dask cluster."""

import math
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

from gpu_roads.engine.execution import processes
from gpu_roads.errors import RunError

T = TypeVar("T")
Consume = Callable[[Any, Any], None]
Function = Callable[..., Any]
# Forming a network holds Python's lock more than any other step. So with enough threads, and enough blocks to repay
# their start, further processes take it on. Beside a GPU it is a far larger share of the threads' work.
_THREADS_PER_FORMER, _BLOCKS_PER_FORMER = {"cpu": 8, "cuda": 2}, 4
# A cluster with no worker for this long has lost them for good.
PATIENCE_S = 120.0


class WorkerDeath(RunError):
    """A task killed each worker that tried it."""


class NoWorkers(RunError):
    """A cluster has no worker left."""


class Workers(Protocol):
    device: str
    threads: int
    threads_per_process: int  # that a task in this process may use
    gpu_load: tuple[int, int]  # the threads of a worker, and the workers that share its GPU

    def call(self, task: Callable[[], T]) -> T: ...

    def for_blocks(self, form: Function, count: int) -> AbstractContextManager[Function]:
        """What the tasks should call in place of `form`, which `count` of them will need."""

    def compute(self, graph: dict[Any, Any], wanted: Sequence[Any], consume: Consume) -> None:
        """Run a Dask graph, about in its order. `consume` gets each wanted key and its result, in this thread."""


class Threads:
    """Dask's threaded scheduler. Kernels and decoding release the GIL, and the threads share one cache of chunks."""

    def __init__(self, device: str, threads: int) -> None:
        self.device, self.threads, self.threads_per_process = device, threads, threads
        self.gpu_load = threads, 1

    def for_blocks(self, form: Function, count: int) -> AbstractContextManager[Function]:
        if (formers := min(self.threads // _THREADS_PER_FORMER[self.device], count // _BLOCKS_PER_FORMER)) < 2:
            return nullcontext(form)
        return processes.in_processes(form, formers)

    def call(self, task: Callable[[], T]) -> T:
        return task()

    def map(self, function: Function, items: Sequence[Any]) -> Generator[Any, None, None]:
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield from (pool.map if self.threads > 1 else map)(function, items)
        finally:
            pool.shutdown(cancel_futures=True)

    def compute(self, graph: dict[Any, Any], wanted: Sequence[Any], consume: Consume) -> None:
        from dask.local import get_async
        from dask.task_spec import Task, TaskRef

        def after_task(key: Any, result: Any, *_: Any) -> None:
            if key in taken:
                consume(key, result)

        # Dask keeps the results that it is asked for, so it is asked only whether they were made.
        # Each such task waits for the one before, from which Dask takes the order.
        taken, graph, before = set(wanted), dict(graph), list[Any]()
        for key in wanted:
            graph["taken", *key] = Task(("taken", *key), _forget, TaskRef(key), *before)
            before = [TaskRef(("taken", *key))]
        pool = ThreadPoolExecutor(self.threads)
        try:
            # One task more than threads is in flight, so that none waits while this thread writes.
            callbacks = [(None, None, None, after_task, None)]
            get_async(pool.submit, self.threads + 1, graph, [last.key for last in before], callbacks=callbacks)
        finally:
            pool.shutdown(cancel_futures=True)


def _forget(*_: Any) -> None:
    """Lets go of a result."""


class Cluster:
    """A `distributed` cluster, of this node or of many."""

    threads_per_process = 1

    def __init__(self, client: Any, device: str, workers_per_gpu: int = 1) -> None:
        self.client, self.device, self.threads, self._counted = client, device, 1, -math.inf
        self.gpu_load = max(client.nthreads().values(), default=1), workers_per_gpu
        self.count_threads()

    def for_blocks(self, form: Function, count: int) -> AbstractContextManager[Function]:
        return nullcontext(form)

    def count_threads(self) -> int:
        """The most threads that the cluster has had. It may grow while a batch runs."""
        if time.monotonic() - self._counted > 1:
            self.threads, self._counted = max(self.threads, sum(self.client.nthreads().values())), time.monotonic()
        return self.threads

    def call(self, task: Callable[[], T]) -> T:
        with closing(Pending(self.client)) as pending:
            pending.add(self.client.submit(task, pure=False))
            result: T = pending.take()[1]()
        return result

    def compute(self, graph: dict[Any, Any], wanted: Sequence[Any], consume: Consume) -> None:
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        priorities = {key: -rank for rank, key in enumerate(graph)}
        layer = MaterializedLayer(graph, annotations={"priority": priorities.get})
        with closing(Pending(self.client)) as pending, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it holds the model, once
            pending.add(*self.client.get(HighLevelGraph({"roads": layer}, {"roads": set()}), list(wanted), sync=False))
            while pending:
                key, fetch = pending.take()
                consume(key, fetch())


class Pending:
    """Futures whose results are still to be taken. Unlike Dask's `as_completed`, it does not wait for ever."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._futures: dict[Any, Any] = {}
        self._finished: SimpleQueue[Any] = SimpleQueue()

    def __len__(self) -> int:
        return len(self._futures)

    def add(self, *futures: Any) -> None:
        for future in futures:
            self._futures[future.key] = future
            future.add_done_callback(lambda done: self._finished.put(done.key))

    def take(self) -> tuple[Any, Callable[[], Any]]:
        """Wait for a future. Returns its key, and a function that gives its result or raises its error."""
        future = self._futures.pop(self._patiently(lambda seconds: self._finished.get(timeout=seconds)))
        return future.key, partial(self._fetch, future)

    def _fetch(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return self._patiently(future.result)  # it is made again if its worker has died meanwhile
        except KilledWorker:
            raise WorkerDeath(
                "a task killed each worker that tried it; lower --tile-size, or give the workers more memory"
            ) from None
        finally:
            future.release()

    def _patiently(self, wait_for: Callable[[float], T]) -> T:
        """Call `wait_for` with a time-out until it returns, for as long as there are workers."""
        last_seen = time.monotonic()
        while time.monotonic() - last_seen < PATIENCE_S:
            with suppress(Empty, TimeoutError):
                return wait_for(PATIENCE_S / 24)
            if self._client.status == "running" and self._client.nthreads():
                last_seen = time.monotonic()
        raise NoWorkers(
            f"the Dask cluster has had no worker for {PATIENCE_S:.0f} s; start some with `dask worker`, "
            "and run the command again to go on"
        )

    def close(self) -> None:
        """Give up the futures that are left, so that the cluster drops their tasks."""
        while self._futures:
            self._futures.popitem()[1].release()
