"""The `gpu-roads` command. A command parses, calls the API and prints; it imports its work only when it runs."""

import os
import signal
import sys
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from gpu_roads.cli import (
    batch,
    bench,
    changes,
    convert,
    demo,
    doctor,
    evaluate,
    extract,
    info,
    train,
    update,
    vectorize,
)
from gpu_roads.cli.help import Command
from gpu_roads.errors import GpuRoadsError, one_line
from gpu_roads.support.version import __version__

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _module in (extract, update, batch, vectorize, evaluate, changes, convert, train, info, demo, doctor, bench):
    _name = _module.__name__.rpartition(".")[2]
    app.command(_name, cls=Command)(getattr(_module, _name))


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Turn satellite, aerial and radar scenes into routable road networks. Start with `gpu-roads demo`."""
    if context.invoked_subcommand is None:
        print(f"gpu-roads {__version__}" if version else context.get_help())


class Terminated(BaseException):
    """SIGTERM unwinds the stack as Ctrl-C does, so that temporary files go."""


def _terminate(*_: Any) -> NoReturn:
    raise Terminated


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status. GPU_ROADS_TRACEBACK=1 lets unforeseen errors through."""
    try:
        status = app(list(arguments), prog_name="gpu-roads", standalone_mode=False)
        message, status = "interrupted" if status == 130 else None, status or 0
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        cause = error.format_message().rstrip(".") if hasattr(error, "format_message") else error
        message, status = f"{cause}; see `{context.command_path if context else 'gpu-roads'} --help`", 2
    except GpuRoadsError as error:
        message, status = str(error), error.exit_status
    except (KeyboardInterrupt, typer.Abort, Terminated) as error:
        message, status = "interrupted", 143 if isinstance(error, Terminated) else 130
    except MemoryError:
        message, status = "out of memory; lower --tile-size or --workers", 1
    except Exception as error:
        if os.environ.get("GPU_ROADS_TRACEBACK"):
            raise
        message, status = f"{type(error).__name__}: {error}; run again with GPU_ROADS_TRACEBACK=1 and report it", 1
    if message:
        print(f"error: {one_line(message)}", file=sys.stderr)
    return int(status)


def main() -> NoReturn:
    from gpu_roads.support import process

    process.claim()
    signal.signal(signal.SIGTERM, _terminate)
    process.obey_signals_while_waiting()
    status = run(sys.argv[1:])
    process.leave(status)
