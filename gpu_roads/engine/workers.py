"""The workers of a run: Dask's threads in this process, or a Dask cluster."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.machinery import ModuleSpec
from itertools import islice
from typing import Any, Protocol, TypeVar

from gpu_roads.backend import devices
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


class Workers(Protocol):
    device: str
    threads: int
    threads_per_process: int

    def call(self, task: Callable[[], T]) -> T: ...

    def each(self, task: Callable[[Any], T], items: Sequence[Any], consume: Callable[[T], None]) -> None:
        """Run `task` on every item, and hand over the results one at a time, as they come."""


class Threads:
    """Kernels and decoding release the GIL, so threads fill the cores and share one cache of chunks."""

    def __init__(self, device: str, threads: int) -> None:
        self.device, self.threads, self.threads_per_process = device, threads, threads

    def call(self, task: Callable[[], T]) -> T:
        return task()

    def each(self, task: Callable[[Any], T], items: Sequence[Any], consume: Callable[[T], None]) -> None:
        from concurrent.futures import ThreadPoolExecutor

        from dask.threaded import get

        lock, waiting = threading.Lock(), iter(items)

        def run_next() -> None:
            with lock:  # in the items' order, which keeps neighbours' chunks in the cache
                item = next(waiting)
            result = task(item)
            with lock:
                consume(result)

        graph = {("tile", number): (run_next,) for number in range(len(items))}
        with ThreadPoolExecutor(self.threads) as pool:
            get(graph, list(graph), pool=pool)


class Cluster:
    threads_per_process = 1

    def __init__(self, client: Any, device: str) -> None:
        self.client, self.device = client, device
        self.threads = self.thread_count()

    def thread_count(self) -> int:
        return max(1, int(sum(self.client.nthreads().values())))

    def call(self, task: Callable[[], T]) -> T:
        with _worker_deaths():
            result: T = self.client.submit(task, pure=False).result()
        return result

    def each(self, task: Callable[[Any], T], items: Sequence[Any], consume: Callable[[T], None]) -> None:
        from distributed import as_completed

        # As a result of its own, the fitted method reaches each worker once, and can be made again.
        shared = self.client.submit(partial(identity, task), pure=False)
        futures = (self.client.submit(apply, shared, partial(identity, item), pure=False) for item in items)
        running = as_completed(list(islice(futures, 4 * self.threads)), loop=self.client.loop)
        with _worker_deaths():
            for future in running:
                consume(future.result())
                running.update(list(islice(futures, 1)))


def identity(value: T) -> T:
    """Wrapped in this, a tuple is safe from being read as a Dask task or key."""
    return value


def apply(task: Callable[[Any], T], item: Callable[[], Any]) -> T:
    return task(item())


@contextmanager
def _worker_deaths() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker:
        raise RunError(
            "a tile killed each worker that tried it; lower --tile-size, or give the workers more memory"
        ) from None


def choose_device(wanted: str, problem: str | None) -> str:
    """`cuda` never falls back; `auto` says what it took."""
    if wanted == "cuda" and problem is not None:
        raise InputError(f"--device cuda: {problem}")
    device = "cpu" if wanted == "cpu" or problem is not None else "cuda"
    if wanted == "auto":
        logger.info("device %s%s", device, "" if problem is None else f", as {problem.split(';')[0]}")
    return device


def device_problem(needs_onnx: bool) -> str | None:
    from gpu_roads.backend import onnx

    return devices.cuda_problem() or (onnx.cuda_problem() if needs_onnx else None)


@contextmanager
def start_workers(options: Options, *, needs_onnx: bool, processes: bool = False) -> Iterator[Workers]:
    """With `processes`, even one node gets a cluster, so that a crash costs one worker and not the run."""
    if options.scheduler is not None:
        with _connect(options.scheduler) as client:
            problems = client.run(device_problem, needs_onnx) if options.device != "cpu" else {}
            problem = next((f"on {worker}, {text}" for worker, text in problems.items() if text), None)
            yield Cluster(client, choose_device(options.device, problem))
        return
    device = choose_device(options.device, None if options.device == "cpu" else device_problem(needs_onnx))
    count = min(options.workers or 1024, devices.gpu_count()) if device == "cuda" else options.workers or core_count()
    if not processes and (device == "cpu" or count == 1):
        yield Threads(device, count if device == "cpu" else devices.THREADS_PER_GPU)
        return
    import dask.config
    from distributed import Client, LocalCluster

    common = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
        "memory_limit": 0,
        "scheduler_kwargs": {"dashboard": False},
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(LOCAL_CLUSTER_SETTINGS))
        stack.enter_context(_main_not_imported())
        with _deaf_to_ctrl_c():
            if device == "cuda":
                cluster = stack.enter_context(devices.gpu_cluster(count, **common))
            else:
                cluster = stack.enter_context(LocalCluster(n_workers=count, threads_per_worker=1, **common))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        client.wait_for_workers(count)
        yield Cluster(client, device)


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
    """A new worker would run the user's script again, unless that has a main guard. Tasks need nothing of it."""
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
            client.wait_for_workers(1, timeout=120)
        except TimeoutError:
            raise RunError(
                f"{address}: the scheduler has had no worker for two minutes; start some with `dask worker`"
            ) from None
        yield client
