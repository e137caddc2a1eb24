"""Starting other processes so that this one stays in charge, and a pool of them for work that holds Python's lock."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import lru_cache
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any

from gpu_roads.errors import RunError

if TYPE_CHECKING:
    from concurrent.futures import ProcessPoolExecutor


@contextmanager
def deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and processes that start in here never get SIGINT, so this one alone ends the run, in order."""
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # its start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def main_not_imported() -> Iterator[None]:
    """Keep new workers from running the user's script again, as they would if it has no main guard.

    Tasks need nothing of that script. `multiprocessing` has no switch for this, but it skips a main module whose spec
    is named `__main__`. Nothing plainer does the job, as a forked worker can use neither CUDA nor its parent's locks.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


def _begin(prepare: Callable[[], object]) -> None:
    """After a kill of the parent, a process of a pool would wait for work for ever."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    prepare()


@lru_cache(maxsize=1)
def _unpickled(function: bytes) -> Any:
    return pickle.loads(function)


def _prepare(function: bytes) -> None:
    _unpickled(function)


def _call(function: bytes, *arguments: Any) -> Any:
    return _unpickled(function)(*arguments)


def process_pool(count: int, prepare: Callable[[], object]) -> "ProcessPoolExecutor":
    """Its processes start at once, and each calls `prepare`."""
    from concurrent.futures import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _begin, (prepare,))
    with main_not_imported(), deaf_to_ctrl_c():
        for _ in range(count):
            pool.submit(int)  # each starts a process
    return pool


@contextmanager
def in_processes(function: Callable[..., Any], count: int) -> Iterator[Callable[..., Any]]:
    """Yield a stand-in for `function` that runs it in one of `count` other processes, and waits for the result."""
    if multiprocessing.current_process().daemon:  # it may have no children
        yield function
        return
    pickled = pickle.dumps(function)
    pool = process_pool(count, int)

    def call(*arguments: Any) -> Any:
        try:
            return pool.submit(_call, pickled, *arguments).result()
        except BrokenExecutor:
            raise RunError(
                "a worker process was killed; free some memory, and run the command again to go on"
            ) from None

    try:
        for _ in range(count):  # they import while the first tiles are read
            pool.submit(_prepare, pickled)
        yield call
    finally:
        pool.shutdown(cancel_futures=True)
