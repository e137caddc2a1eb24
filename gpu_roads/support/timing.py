"""Seconds by stage and kernel, gathered only while someone asks for them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Seconds = dict[str, float]
_current: ContextVar[Seconds | None] = ContextVar("seconds", default=None)


@contextmanager
def recording(enabled: bool = True) -> Iterator[Seconds]:
    seconds: Seconds = {}
    token = _current.set(seconds if enabled else None)
    try:
        yield seconds
    finally:
        _current.reset(token)


def is_recording() -> bool:
    return _current.get() is not None


def add(name: str, elapsed: float) -> None:
    if (seconds := _current.get()) is not None:
        seconds[name] = seconds.get(name, 0.0) + elapsed


def add_all(seconds: Seconds) -> None:
    for name, elapsed in seconds.items():
        add(name, elapsed)


@contextmanager
def timed(name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    add(name, time.perf_counter() - start)
