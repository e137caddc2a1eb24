"""Results go to standard output; notes, warnings and progress to standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

_BAR_AFTER_S, _LINE_EVERY_S = 1.0, 10.0


@contextmanager
def reporting(quiet: bool, unit: str = "tiles") -> Iterator[Callable[[int, int], None]]:
    """Show the package's log, and yield a progress callback: a bar on a terminal, a line now and then elsewhere."""
    import logging

    from gpu_roads.errors import one_line

    on_terminal, began, logged = sys.stderr.isatty(), time.monotonic(), False

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            nonlocal logged
            is_progress = getattr(record, "is_progress", False)
            logged |= is_progress
            if not (is_progress and on_terminal):
                print(
                    ("warning: " if record.levelno >= logging.WARNING else "") + one_line(record.getMessage()),
                    file=sys.stderr,
                )

    logger, handler = logging.getLogger("gpu_roads"), Handler()
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.setLevel(logging.WARNING if quiet else logging.INFO)
        logger.addHandler(handler)
        bar: Any = None
        shown = began

        def progress(done: int, total: int) -> None:
            nonlocal bar, shown
            now = time.monotonic()
            if on_terminal and not quiet and now - began > _BAR_AFTER_S:
                if bar is None:
                    bar = stack.enter_context(_bar(unit))
                bar.update(bar.task_ids[0], completed=done, total=total)
            elif not quiet and not logged and now - shown > _LINE_EVERY_S:
                print(f"{done} of {total} {unit}", file=sys.stderr)
                shown = now

        yield progress


def _bar(unit: str) -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    bar = Progress(
        BarColumn(), MofNCompleteColumn(), unit, TimeRemainingColumn(), console=Console(stderr=True), transient=True
    )
    bar.add_task("")
    return bar


def print_table(rows: Iterable[Iterable[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_json(values: Mapping[str, Any]) -> None:
    print(json.dumps(values, allow_nan=False))
