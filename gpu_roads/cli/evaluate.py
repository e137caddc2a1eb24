from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, print_table, reporting
from gpu_roads.support import process


def evaluate(
    roads: Annotated[str, Argument(metavar="ROADS", help="A map or mask, FILE:LAYER, or a folder of them.")],
    reference: Annotated[str, Argument(metavar="REFERENCE", help="Likewise; folders are matched by name.")],
    buffer: o.Buffer = 5.0,
    aoi: o.Ground = None,
    everywhere: o.Everywhere = False,
    classes: o.Classes = None,
    optional: o.Optional = None,
    snap: o.Snap = 0.25,
    join_crossings: o.JoinCrossings = False,
    crs: o.Crs = None,
    gsd: o.MapGsd = None,
    seed: Annotated[int, Option(metavar="N", help="For the sampled routing measures.")] = 0,
    road: o.Road = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write the figures and a map as one page.")] = None,
    image: Annotated[
        str | None,
        Option(metavar="SCENE", help="The scene: it lies beneath the report's map, and places a plain mask."),
    ] = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Score a network against a reference map."""
    options = o.passed_on(locals(), but="roads reference")
    process.import_pyogrio_alone()
    with reporting(quiet):
        scores = api.evaluate(roads, reference, **options)
    if json:
        print_json(scores.to_dict())
        return
    print_table(row[:2] for row in scores.rows())
    if scores.by_class:
        print()
        print_table(scores.class_rows())
