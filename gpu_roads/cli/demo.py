from pathlib import Path
from typing import Annotated

from typer import Option

from gpu_roads.cli import options as o
from gpu_roads.cli.console import reporting


def demo(
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write to.")] = Path("demo"),
    method: o.MethodName = None,
    device: o.Device = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Draw a town, extract its roads and score them."""
    from gpu_roads.diagnostics.demo import run_demo

    with reporting(quiet=False):
        for line in run_demo(output, method=method, device=device, overwrite=overwrite):
            print(line)
