"""A batch's plain processes."""

import os
from contextlib import closing
from functools import partial

import pytest

from gpu_roads.archive.pools import InProcesses
from gpu_roads.engine.execution.workers import WorkerDeath


def test_new_processes_take_over_after_a_death():
    with closing(InProcesses(1, "os")) as pool:
        pool.submit(os.getpid)
        first = pool.take()[1]()
        pool.submit(partial(os._exit, 1))
        with pytest.raises(WorkerDeath):
            pool.take()[1]()
        key = pool.submit(os.getpid)
        taken, fetch = pool.take()
        assert taken is key and fetch() not in (first, os.getpid())
