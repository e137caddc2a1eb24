"""Stand-ins for CUDA's streams and events. Work is done at once, but its order between streams is checked."""

import threading
import time
import weakref

import numpy as np

from tests.emulator.grid import KernelFault

_lock, _thread = threading.RLock(), threading.local()
_awaited = {}  # how much of each stream's work the host has waited for
_last_use = {}  # by the id of the array that owns the memory


def _merge(into, clock):
    for stream, count in clock.items():
        into[stream] = max(into.get(stream, 0), count)


class Stream:
    def __init__(self, non_blocking=False):
        self.non_blocking = non_blocking
        self.clock = {self: 0}  # how much of each stream's work comes before this one's next

    def __enter__(self):
        vars(_thread).setdefault("stack", []).append(self)

    def __exit__(self, *_):
        _thread.stack.pop()

    def wait_event(self, event):
        with _lock:
            _merge(self.clock, event.clock)


_DEFAULT = Stream()


def current():
    return (getattr(_thread, "stack", None) or [_DEFAULT])[-1]


class Event:
    def __init__(self, block=False, disable_timing=False):
        self.clock, self.time = {}, None

    def record(self, stream=None):
        with _lock:
            self.clock, self.time = dict((stream or current()).clock), time.perf_counter()

    def synchronize(self):
        with _lock:
            _merge(_awaited, self.clock)


def owner_of(array):
    return array.base if isinstance(array.base, np.ndarray) else array


def use(arrays, stream=None):
    """Note one piece of work on the memory of `arrays`."""
    stream = stream or current()
    with _lock:
        stream.clock[stream] += 1
        for owner in map(owner_of, arrays):
            if id(owner) not in _last_use:
                weakref.finalize(owner, _last_use.pop, id(owner), None)
            other, count = _last_use.get(id(owner), (stream, 0))
            if max(stream.clock.get(other, 0), _awaited.get(other, 0)) < count:
                raise KernelFault("a race between streams")
            _last_use[id(owner)] = stream, stream.clock[stream]
