from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, reporting


def bench(
    scene: Annotated[str | None, Argument(metavar="[SCENE]", help="Your scene; by default a generated one.")] = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="Gets bench.txt, bench.json and bench.png.")
    ] = Path("bench-results"),
    method: Annotated[list[str] | None, Option(metavar="NAME", help="May be repeated; by default all.")] = None,
    size: Annotated[int, Option(min=256, max=65536, metavar="PIXELS", help="The generated scene's side.")] = 4096,
    repeats: Annotated[int, Option(min=1, max=100, metavar="N", help="Timed runs of each, after a warm-up.")] = 3,
    device: o.Device = None,
    workers: Annotated[
        int | None, Option(min=1, max=1024, metavar="N", help="The most workers to try; by default all.")
    ] = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Measure each method's speed and memory on this machine."""
    from gpu_roads.diagnostics import benchmark, charts

    targets = charts.result_files(output, overwrite=overwrite, scene=scene)
    with reporting(quiet):
        results = benchmark.measure(
            scene, methods=method, size=size, repeats=repeats, device=device or "auto", workers=workers
        )
    charts.write_results(results, *targets)
    if json:
        print_json(results)
    elif not quiet:
        print(charts.table(results), f"written to {output}", sep="\n")
