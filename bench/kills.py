"""Kill the command or a worker at random moments inside one large scene, on a `dask scheduler` with two workers."""

import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import pyogrio.raw
from distributed import Client

from bench.scenes import arguments, mosaic
from bench.tables import print_table
from gpu_roads.engine.execution.work_folder import work_folder_of

_SIDE, _WORKERS = 20240, 2
# Small blocks, so that some are finished between two kills.
_OPTIONS = ("--method", "spectral", "--set", "block_m=1024", "--tile-size", "1024", "--overwrite", "-q")
_PATIENCE_S = 60.0


@contextmanager
def _running(*command: object) -> Iterator[subprocess.Popen[bytes]]:
    """A Python module in a process group of its own, which is killed at the end."""
    words = [sys.executable, "-m", *map(str, command)]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL, start_new_session=True) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def _cluster() -> Iterator[Any]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, local = f"tcp://127.0.0.1:{port}", ("--host", "127.0.0.1", "--no-dashboard")
    with ExitStack() as stack:
        stack.enter_context(_running("dask", "scheduler", "--port", port, "--dashboard-address", "127.0.0.1:0", *local))
        for _ in range(_WORKERS):
            stack.enter_context(_running("dask", "worker", address, "--nthreads", 1, *local))
        client = stack.enter_context(Client(address, timeout=_PATIENCE_S))
        client.wait_for_workers(_WORKERS)
        yield client


def _content(path: Path) -> list[Any]:
    layers = (pyogrio.raw.read(path, layer=name) for name in ("roads", "nodes"))
    return [column.tolist() for _, _, geometries, fields in layers for column in (geometries, *fields)]


class Watch:
    """The finished blocks of a work folder, and how often one was written again."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.written, self.repeats = folder, dict[str, int](), 0

    def count(self) -> int:
        for path in self.folder.glob("block-*.npz"):
            with suppress(FileNotFoundError):
                stamp = path.stat().st_mtime_ns
                self.repeats += self.written.get(path.name, stamp) != stamp
                self.written[path.name] = stamp
        return len(self.written)

    def wait_for_a_block(self, command: subprocess.Popen[bytes]) -> None:
        before, began = self.count(), time.monotonic()
        while command.poll() is None and self.count() == before and time.monotonic() - began < _PATIENCE_S:
            time.sleep(0.05)


def _kill_a_worker(client: Any, rng: random.Random) -> bool:
    """Its nanny starts another."""
    with suppress(OSError, IndexError):  # one may be dying, or none be up yet
        os.kill(rng.choice(list(client.run(os.getpid).values())), signal.SIGKILL)
        return True
    return False


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--kills", type=int, default=100)
    given, rng = parser.parse_args(), random.Random(0)
    scene = mosaic(given.data, given.work, _SIDE).resolve()
    unbroken, killed = scene.with_name("unbroken.gpkg"), scene.with_name("killed.gpkg")
    extract = ("gpu_roads", "extract", scene, *_OPTIONS, "-o")
    with _running(*extract, unbroken) as command:
        command.wait()
    watch, status, of_command, of_workers, finished = Watch(work_folder_of(killed)), None, 0, 0, 0
    with _cluster() as client:
        while status != 0:
            with _running(*extract, killed, "--scheduler", client.scheduler.address) as command:
                while of_command + of_workers < given.kills:
                    if rng.random() < 1 / 3:
                        watch.wait_for_a_block(command)
                    time.sleep(rng.uniform(0, 1.5))
                    finished = watch.count()
                    if command.poll() is not None:
                        break
                    if rng.random() < 1 / 2:
                        of_command += 1
                        break
                    of_workers += _kill_a_worker(client, rng)
                else:
                    while command.poll() is None:
                        watch.wait_for_a_block(command)
                    if command.returncode:
                        raise SystemExit(f"the last run failed with the status {command.returncode}")
                status = command.poll()
    print_table(
        ["Kills of the command", "Of a worker", "Blocks finished by then", "Formed twice", "The file"],
        [
            [
                of_command,
                of_workers,
                finished,
                watch.repeats,
                "the same" if _content(killed) == _content(unbroken) else "differs",
            ]
        ],
    )


if __name__ == "__main__":
    main()
