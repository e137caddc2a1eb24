"""Blocks that are formed in other processes."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from gpu_roads.engine.execution import processes
from gpu_roads.errors import RunError
from tests import drawing
from tests.engine.execution.test_resume import content


def test_many_threads_hand_their_blocks_to_processes_and_the_file_is_the_same(command, tmp_path, monkeypatch):
    scene, counts = drawing.save(tmp_path / "scene.tif", np.tile(drawing.photo(drawing.GRID, 9), (1, 2, 2))), []
    real = processes.in_processes
    monkeypatch.setattr(processes, "in_processes", lambda form, count: (counts.append(count), real(form, count))[1])
    for workers in (1, 16):
        options = ("--set", "block_m=200", "--tile-size", 512, "--workers", workers)
        assert command("extract", scene, *options, "-o", f"{workers}.gpkg").status == 0
    assert counts == [2]
    assert content(tmp_path / "16.gpkg") == content(tmp_path / "1.gpkg")


def test_a_process_that_dies_gets_one_line():
    with processes.in_processes(os._exit, 1) as call, pytest.raises(RunError, match="was killed"):
        call(3)


def test_no_process_outlives_a_killed_run_or_runs_its_script_again(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, time\nfrom gpu_roads.engine.execution.processes import in_processes\n"
        "with in_processes(os.getpid, 1) as call:\n    print(call(), flush=True)\n    time.sleep(60)\n"
    )
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], **streams) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.send_signal(signal.SIGKILL)
    with pytest.raises(psutil.NoSuchProcess):
        while child.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.01)
        raise psutil.NoSuchProcess(child.pid)
