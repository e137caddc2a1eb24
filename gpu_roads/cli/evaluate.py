from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli import process
from gpu_roads.cli.console import print_json, print_table, reporting


def evaluate(
    roads: Annotated[str, Argument(metavar="ROADS", help="A line file or mask, FILE:LAYER, or a folder of them.")],
    reference: Annotated[str, Argument(metavar="REFERENCE", help="Likewise; folders are matched by name.")],
    buffer: o.Buffer = 5.0,
    aoi: o.Ground = None,
    everywhere: o.Everywhere = False,
    crs: o.Crs = None,
    seed: Annotated[int, Option(metavar="N", help="For the sampled routing measures.")] = 0,
    road: o.Road = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write the figures and a map as one page.")] = None,
    image: Annotated[str | None, Option(metavar="SCENE", help="Show this beneath the report's map.")] = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Score a network against a reference map."""
    process.import_pyogrio_alone()
    with reporting(quiet=False):
        scores = api.evaluate(
            roads,
            reference,
            buffer=buffer,
            aoi=aoi,
            everywhere=everywhere,
            crs=crs,
            seed=seed,
            road=road,
            report=report,
            image=image,
            overwrite=overwrite,
        )
    if json:
        print_json(scores.to_dict())
    else:
        print_table(scores.rows())
