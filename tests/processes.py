"""The command in a process of its own."""

import subprocess
import sys

COMMAND = [sys.executable, "-m", "gpu_roads"]


def gpu_roads_process(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, timeout=300, **options
    )
