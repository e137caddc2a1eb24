from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, reporting
from gpu_roads.support import process


def convert(
    map: Annotated[str, Argument(metavar="MAP", help="A network of ours, edited or not, or anyone's road map.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help=o.NETWORK_FORMATS)],
    aoi: Annotated[str | None, Option(metavar="FILE|BOX", help="Keep only the roads that touch this area.")] = None,
    classes: o.Classes = None,
    snap: o.Snap = 0.25,
    join_crossings: o.JoinCrossings = False,
    crs: o.Crs = None,
    gsd: o.MapGsd = None,
    image: Annotated[str | None, Option(metavar="SCENE", help="The scene of a map that is in pixels.")] = None,
    road: o.Road = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Write a map in another format, with its nodes, lengths and times rebuilt."""
    options = o.passed_on(locals(), but="map")
    process.import_pyogrio_alone()
    with reporting(quiet):
        network = api.convert(map, **options)
    if json:
        totals = {"roads": len(network), "length_km": round(network.length_km, 3), "junctions": network.junction_count}
        print_json({"output": str(output), **totals})
    elif not quiet:
        print(f"{output}: {network.length_km:.2f} km of road, {network.junction_count} junctions")
