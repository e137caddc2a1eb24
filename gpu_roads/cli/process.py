"""Savings that are only ours to make where the whole process is ours."""

import contextlib
import gc
import importlib
import os
import sys
import threading
from typing import NoReturn

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
is_own = False


def tune() -> None:
    global is_own
    is_own = True
    # Tiles supply the parallelism, and BLAS's idle threads would spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make most of the objects, and arrays need no collector.
    gc.set_threshold(200_000, 20, 50)


def reuse_freed_memory() -> None:
    """By default glibc returns each large array to the system, and the next one faults every page in again."""
    if is_own and sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 128 << 20)


def import_pyogrio_alone() -> None:
    """pyogrio loads pandas, GeoPandas and PyArrow if they are installed; no command needs it to."""
    unneeded = [name for name in ("pandas", "geopandas", "pyarrow") if is_own and name not in sys.modules]
    sys.modules.update(dict.fromkeys(unneeded))  # type: ignore[arg-type]
    try:
        import pyogrio  # noqa: F401
    finally:
        for name in unneeded:
            del sys.modules[name]


def import_ahead(*names: str) -> None:
    """Load later stages' libraries while the first ones, which use one core, run."""
    if is_own:
        threading.Thread(target=lambda: [importlib.import_module(name) for name in names]).start()


def leave(status: int) -> NoReturn:
    """All files are closed by now. Unloading the libraries takes longer than a small scene does."""
    if {"distributed", "torch", "cupy", "coverage", "cProfile"} & sys.modules.keys():  # these have work to do at exit
        sys.exit(status)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)
