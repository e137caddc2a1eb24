from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, print_table, reporting
from gpu_roads.support import process


def changes(
    roads: Annotated[str, Argument(metavar="ROADS", help="The roads as they are now.")],
    old_map: Annotated[str, Argument(metavar="OLD_MAP", help="The map to check; its CRS and attributes are kept.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help=".gpkg, .geojson, .fgb, .shp or .parquet")
    ] = Path("changes.gpkg"),
    buffer: o.Buffer = 5.0,
    moved: Annotated[float, Option(metavar="METRES", help="A road that lies up to this far off has moved.")] = 25.0,
    max_shift: Annotated[
        float, Option(metavar="METRES", help="The largest constant shift to look for; 0 for none.")
    ] = 30.0,
    aoi: o.Ground = None,
    everywhere: o.Everywhere = False,
    classes: o.Classes = None,
    crs: o.Crs = None,
    gsd: o.MapGsd = None,
    road: o.Road = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Mark what is new, missing or moved against an old map."""
    options = o.passed_on(locals(), but="roads old_map")
    process.import_pyogrio_alone()
    with reporting(quiet):
        found = api.changes(roads, old_map, **options)
    if json:
        print_json({"output": str(output), **found.to_dict()})
    elif not quiet:
        shift = "{:+z.1f} m east, {:+z.1f} m north of the old map; not counted as change".format(*found.shift_m)
        print_table([*((kind, f"{km:.2f} km") for kind, km in found.km.items()), ("shift", shift)])
