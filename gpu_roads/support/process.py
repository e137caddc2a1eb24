"""Savings and shortcuts that are only ours to take where the whole process is ours.

The figures are of `extract` on a scene of 1500 pixels a side, which takes 0.8 s on a fast core with these savings.
"""

import contextlib
import gc
import os
import signal
import sys
import threading
import time
from typing import NoReturn

_OBJECTS_BETWEEN_COLLECTIONS, _SWITCH_S = 500_000, 0.0003
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_CORES_PER_HEAP, _LARGEST_ON_HEAP, _MOST_KEPT = 4, 32 << 20, 256 << 20
_BUSY_AT_EXIT = {"distributed", "multiprocessing.synchronize", "torch", "cupy", "coverage", "cProfile"}
_GRACE_S = 1.0
_is_own = False


def claim() -> None:
    """Note that the process runs the command and nothing else."""
    global _is_own
    _is_own = True
    # Tiles supply the parallelism, so BLAS needs no threads of its own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # looking for them reads every package's metadata
    # Imports make many objects and no garbage, and arrays are freed without the collector.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # A thread that comes back from a kernel waits this long for one that runs Python.
    sys.setswitchinterval(_SWITCH_S)
    # A file's name may be in no encoding.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]


def obey_signals_while_waiting() -> None:
    """End at Ctrl-C or SIGTERM even while GDAL waits for a server, which it does until its time runs out.

    Python runs a handler only once that call has returned, but it writes the signal's number to a pipe at once.
    """
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)

    def watch() -> None:
        while (number := os.read(reader, 1)[0]) not in (signal.SIGINT, signal.SIGTERM):
            pass
        while True:
            time.sleep(_GRACE_S)
            if (remote := sys.modules.get("gpu_roads.support.remote")) is not None and remote.is_waiting():
                from gpu_roads.support.files import remove_own_partials

                remove_own_partials()
                os.write(2, b"error: interrupted\n")
                os._exit(128 + number)

    threading.Thread(target=watch, daemon=True).start()


def share_heaps() -> None:
    """Let threads share glibc's heaps, and keep there what they free.

    With a heap each, what one thread has freed is no use to the others, and a large scene takes a fifth more memory.
    Memory that goes back to the system is cleared again for the next tile, which takes a tenth of the host's time.
    """
    import ctypes

    if _is_own and hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        libc.mallopt(_M_ARENA_MAX, -(-len(os.sched_getaffinity(0)) // _CORES_PER_HEAP))
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
        libc.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)


def import_pyogrio_alone() -> None:
    """Import pyogrio without pandas, GeoPandas and PyArrow, which no command needs it to know.

    It loads them if they are installed, and has no switch for that. They would add 1.0 s.
    """
    unneeded = [name for name in ("pandas", "geopandas", "pyarrow") if _is_own and name not in sys.modules]
    sys.modules.update(dict.fromkeys(unneeded))  # type: ignore[arg-type]
    try:
        import pyogrio  # noqa: F401
    finally:
        for name in unneeded:
            del sys.modules[name]


def leave(status: int) -> NoReturn:
    """End the process without unloading its libraries, which would add 0.09 s. All files are closed by now."""
    if _BUSY_AT_EXIT & sys.modules.keys():
        sys.exit(status)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)
