"""The workers of a run: Dask's threads in this process, or a Dask cluster."""

import logging
import math
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

from gpu_roads.backend import devices
from gpu_roads.backend.base import STREAMS_PER_GPU
from gpu_roads.backend.cpu import core_count
from gpu_roads.config import Options
from gpu_roads.errors import InputError, RunError

T = TypeVar("T")
LOCAL_CLUSTER_SETTINGS = {
    # Results are a few lines, so there is nothing to profile or to log at length.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.low-level-log-length": 0,
    "distributed.admin.log-length": 100,
    "distributed.scheduler.allowed-failures": 1,
    # By default, a local cluster gives up for good on a worker that is absent 15 s after a death of it. On a busy
    # machine it may still be starting then, or starting again, and a run that loses all its workers would hang.
    "distributed.deploy.lost-worker-timeout": "365d",
}
logger = logging.getLogger(__name__)


Consume = Callable[[Any, Any], None]
# Threads share Python's lock, which forming a network holds for part of its time. So a scene that is large enough to
# repay their start gets one process for every few cores.
_THREADS_PER_PROCESS, _MEGAPIXELS_FOR_PROCESSES = 8, 2000
# A cluster with no worker for this long has lost them for good.
_PATIENCE_S = 120.0


class WorkerDeath(RunError):
    """A task killed each worker that tried it."""


class NoWorkers(RunError):
    """A cluster has no worker left."""


class Workers(Protocol):
    device: str
    threads: int
    threads_per_process: int

    def call(self, task: Callable[[], T]) -> T: ...

    def compute(self, graph: dict[Any, Any], wanted: Sequence[Any], consume: Consume) -> None:
        """Run a Dask graph, about in its order. `consume` gets each wanted key and its result, in this thread."""


class Threads:
    """Dask's threaded scheduler. Kernels and decoding release the GIL, and the threads share one cache of chunks."""

    def __init__(self, device: str, threads: int) -> None:
        self.device, self.threads, self.threads_per_process = device, threads, threads

    def call(self, task: Callable[[], T]) -> T:
        return task()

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

    def __init__(self, client: Any, device: str) -> None:
        self.client, self.device, self.threads, self._counted = client, device, 1, -math.inf
        self.count_threads()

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
        while time.monotonic() - last_seen < _PATIENCE_S:
            with suppress(Empty, TimeoutError):
                return wait_for(_PATIENCE_S / 24)
            if self._client.status == "running" and self._client.nthreads():
                last_seen = time.monotonic()
        raise NoWorkers(
            f"the Dask cluster has had no worker for {_PATIENCE_S:.0f} s; start some with `dask worker`, "
            "and run the command again to go on"
        )

    def close(self) -> None:
        """Give up the futures that are left, so that the cluster drops their tasks."""
        while self._futures:
            self._futures.popitem()[1].release()


def choose_device(wanted: str, problem: str | None) -> str:
    """`cuda` never falls back; `auto` says what it took."""
    if wanted == "cuda" and problem is not None:
        raise InputError(f"--device cuda: {problem}")
    device = "cpu" if wanted == "cpu" or problem is not None else "cuda"
    if wanted == "auto":
        logger.info("device %s%s", device, "" if problem is None else f", as {problem.split(';')[0]}")
    return device


def local_device(wanted: str, needs_onnx: Callable[[], bool], *, probe_apart: bool) -> str:
    """Choose this node's device. With `probe_apart`, other processes will use the GPUs, and this one stays off them."""
    problem = None if wanted == "cpu" else devices.missing_piece()
    if wanted != "cpu" and problem is None:
        probe = partial(devices.in_own_process, devices.cuda_problem) if probe_apart else devices.cuda_problem
        problem = probe(needs_onnx())
    return choose_device(wanted, problem)


@contextmanager
def start_workers(
    options: Options, *, needs_onnx: Callable[[], bool], megapixels: float = 0.0, processes: bool = False
) -> Iterator[Workers]:
    """Start or reach the workers of a run.

    With `processes`, even one node gets a cluster, so that a crash costs one worker and not the run. `needs_onnx`
    tells whether a GPU would need ONNX Runtime; it is asked only where there may be one.
    """
    if options.scheduler is not None:
        with _connect(options.scheduler) as client:
            problems = client.run(devices.cuda_problem, needs_onnx()) if options.device != "cpu" else {}
            problem = next((f"on {worker}, {text}" for worker, text in problems.items() if text), None)
            if options.dashboard is not None:
                logger.info("the scheduler's own dashboard is at %s", client.dashboard_link)
            yield Cluster(client, choose_device(options.device, problem))
        return
    gpus = 0 if options.device == "cpu" or devices.missing_piece() else devices.gpu_count()
    count, needs_cluster = min(options.workers or gpus, gpus), processes or options.dashboard is not None
    device = local_device(options.device, needs_onnx, probe_apart=needs_cluster or count > 1)
    if device == "cuda":
        # Those beyond the GPU's streams decode ahead, and form blocks.
        threads = max(STREAMS_PER_GPU, core_count() // count)
    else:
        cores = options.workers or core_count()
        count = -(-cores // _THREADS_PER_PROCESS) if megapixels > _MEGAPIXELS_FOR_PROCESSES else 1
        count = cores if processes else count
        threads = cores // count
    if count == 1 and not needs_cluster:
        yield Threads(device, threads)
    else:
        with _local_cluster(device, count, threads, options.dashboard) as client:
            yield Cluster(client, device)


@contextmanager
def _local_cluster(device: str, count: int, threads: int, dashboard: int | None) -> Iterator[Any]:
    import dask.config
    from distributed import Client, LocalCluster

    if dashboard is not None and find_spec("bokeh") is None:
        raise InputError("--dashboard: needs the package bokeh; install gpu-roads[dashboard]")
    common = {
        "host": "127.0.0.1",
        "dashboard_address": f"127.0.0.1:{dashboard or 0}",
        "silence_logs": logging.CRITICAL,
        "memory_limit": 0,
        "scheduler_kwargs": {"dashboard": dashboard is not None},
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(LOCAL_CLUSTER_SETTINGS))
        stack.enter_context(_main_not_imported())
        with _deaf_to_ctrl_c():
            if device == "cuda":
                cluster = stack.enter_context(devices.gpu_cluster(count, threads, **common))
            else:
                cluster = stack.enter_context(LocalCluster(n_workers=count, threads_per_worker=threads, **common))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        client.wait_for_workers(count, timeout=_PATIENCE_S)
        if dashboard is not None:
            logger.warning("the dashboard is at %s for as long as the run lasts", client.dashboard_link)
        yield client


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and processes that start in here never get SIGINT, so this one alone ends the run, in order."""
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _main_not_imported() -> Iterator[None]:
    """Keep new workers from running the user's script again, as they would if it has no main guard.

    Tasks need nothing of that script. `multiprocessing` has no switch for this, but it skips a main module whose spec
    is named `__main__`. Nothing plainer does the job: a forked worker cannot use CUDA, and Dask's subprocess
    cluster has no counterpart in dask-cuda.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _connect(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers there ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE_S)
        except TimeoutError:
            raise RunError(
                f"{address}: the scheduler has had no worker for two minutes; start some with `dask worker`"
            ) from None
        yield client
