"""Choosing a run's device, and starting or reaching its workers."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

from gpu_roads.backend import devices
from gpu_roads.backend.cpu import core_count
from gpu_roads.config import Options
from gpu_roads.engine.execution import workers
from gpu_roads.engine.execution.processes import deaf_to_ctrl_c, main_not_imported
from gpu_roads.engine.execution.workers import Cluster, Threads, Workers
from gpu_roads.errors import InputError, RunError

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
    # Dask would have glibc give back all that a worker frees, which the system then clears again for the next tile.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 64 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32 << 20,
}
PROCESSES_VARIABLE = "GPU_ROADS_PROCESSES_PER_GPU"
# Threads share Python's lock. So a scene that is large enough to repay their start gets a process for every few cores.
_THREADS_PER_PROCESS, _MEGAPIXELS_FOR_PROCESSES = 8, 2000
# A GPU leaves the host little but Python, so it gets more processes; but each one's context takes some of its memory.
_CORES_PER_GPU_PROCESS, _MOST_GPU_PROCESSES, _GPU_BYTES_PER_PROCESS = 2, 8, 4 << 30
# While one thread's tile goes up, another's is on the GPU and a third has the host.
_LEAST_GPU_THREADS = 3
logger = logging.getLogger(__name__)


class Layout(NamedTuple):
    processes: int
    threads: int  # in each
    gpus: int = 0  # among which the processes are shared out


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


def _gpu_layout(gpus: int, *, wants_processes: bool) -> Layout:
    cores, each = max(1, core_count() // gpus), 1
    if (stated := os.environ.get(PROCESSES_VARIABLE)) is not None:
        if not stated.strip().isdecimal() or not 1 <= int(stated) <= 64:
            raise InputError(f"{PROCESSES_VARIABLE}={stated}: is no number from 1 to 64; correct it, or unset it")
        each = int(stated)
    elif wants_processes and all(map(devices.serves_several_processes, range(gpus))):
        room = min(map(devices.total_bytes, range(gpus))) // _GPU_BYTES_PER_PROCESS
        each = max(1, min(cores // _CORES_PER_GPU_PROCESS, _MOST_GPU_PROCESSES, room))
    return Layout(gpus * each, max(_LEAST_GPU_THREADS, cores // each), gpus)


def _cpu_layout(cores: int, *, is_batch: bool, is_large: bool) -> Layout:
    processes = cores if is_batch else -(-cores // _THREADS_PER_PROCESS) if is_large else 1
    return Layout(processes, cores // processes)


@contextmanager
def start_workers(
    options: Options,
    *,
    needs_onnx: Callable[[], bool],
    megapixels: float = 0.0,
    is_batch: bool = False,
) -> Iterator[Workers]:
    """Start or reach the workers of a run.

    A batch gets a cluster even on one node, so that a crash costs one worker and not the run. `needs_onnx` tells
    whether a GPU would need ONNX Runtime; it is asked only where there may be one.
    """
    if options.scheduler is not None:
        with _connect(options.scheduler) as client:
            problems = client.run(devices.cuda_problem, needs_onnx()) if options.device != "cpu" else {}
            problem = next((f"on {worker}, {text}" for worker, text in problems.items() if text), None)
            if options.dashboard is not None:
                logger.info("the scheduler's own dashboard is at %s", client.dashboard_link)
            yield Cluster(client, choose_device(options.device, problem))
        return
    needs_cluster, is_large = is_batch or options.dashboard is not None, megapixels > _MEGAPIXELS_FOR_PROCESSES
    layout = on_cpu = _cpu_layout(options.workers or core_count(), is_batch=is_batch, is_large=is_large)
    if options.device != "cpu" and not devices.missing_piece():
        gpus = min(options.workers or devices.gpu_count(), devices.gpu_count())
        # One scene on one GPU stays in this process, where each chunk is decoded once and nothing has to start.
        layout = _gpu_layout(gpus, wants_processes=is_batch or (is_large and (needs_cluster or gpus > 1)))
    device = local_device(options.device, needs_onnx, probe_apart=needs_cluster or layout.processes > 1)
    layout = layout if device == "cuda" else on_cpu
    if layout.processes == 1 and not needs_cluster:
        yield Threads(device, layout.threads)
    else:
        with _local_cluster(layout, options.dashboard) as client:
            yield Cluster(client, device, layout.processes // max(layout.gpus, 1))


@contextmanager
def _local_cluster(layout: Layout, dashboard: int | None) -> Iterator[Any]:
    import dask.config
    from distributed import Client, LocalCluster

    if dashboard is not None and find_spec("bokeh") is None:
        raise InputError("--dashboard: needs the package bokeh; install gpu-roads[dashboard]")
    visible = devices.visible_gpus()[: layout.gpus] if layout.gpus else []

    class NodeCluster(LocalCluster):  # type: ignore[misc]
        def new_worker_spec(self) -> dict[int, Any]:
            """Each worker sees only its own GPU."""
            ((number, spec),) = super().new_worker_spec().items()
            own = {"env": {"CUDA_VISIBLE_DEVICES": visible[number % len(visible)]}} if visible else {}
            return {number: spec | {"options": spec["options"] | own}}

    options = {
        "n_workers": 0,  # those of the start would not get their own spec
        "threads_per_worker": layout.threads,
        "host": "127.0.0.1",
        "dashboard_address": f"127.0.0.1:{dashboard or 0}",
        "silence_logs": logging.CRITICAL,
        "memory_limit": 0,
        "scheduler_kwargs": {"dashboard": dashboard is not None},
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(LOCAL_CLUSTER_SETTINGS))
        stack.enter_context(main_not_imported())
        with deaf_to_ctrl_c():
            cluster = stack.enter_context(NodeCluster(**options))
            cluster.scale(layout.processes)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        client.wait_for_workers(layout.processes, timeout=workers.PATIENCE_S)
        if dashboard is not None:
            logger.warning("the dashboard is at %s for as long as the run lasts", client.dashboard_link)
        yield client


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
            client.wait_for_workers(1, timeout=workers.PATIENCE_S)
        except TimeoutError:
            raise RunError(
                f"{address}: the scheduler has had no worker for two minutes; start some with `dask worker`"
            ) from None
        yield client
