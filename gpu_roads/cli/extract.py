import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, print_table, reporting
from gpu_roads.support import process


def extract(
    scenes: Annotated[
        list[str],
        Argument(metavar="SCENE...", help="A raster, folder, zip or STAC item; several of a place are fused."),
    ],
    output: o.Output = Path("roads.gpkg"),
    method: o.MethodName = None,
    config: o.Config = None,
    assignments: o.Set = None,
    sensor: o.Sensor = None,
    bands: o.Bands = None,
    gsd: o.Gsd = None,
    mosaic: o.Mosaic = None,
    nodata: o.Nodata = None,
    aoi: o.Aoi = None,
    mask: o.Mask = None,
    mask_values: o.MaskValues = None,
    seeds: o.Seeds = None,
    context: o.Context = None,
    device: o.Device = None,
    workers: o.Workers = None,
    tile_size: o.TileSize = None,
    scheduler: o.Scheduler = None,
    dashboard: o.Dashboard = None,
    work_dir: o.WorkDir = None,
    preview: o.Preview = None,
    debug_dir: o.DebugDir = None,
    profile: o.Profile = False,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Find the road network of a scene."""
    extract_and_print(scenes, output, locals())


def extract_and_print(scenes: list[str], output: Path, arguments: Mapping[str, Any]) -> None:
    began = time.perf_counter()
    process.import_pyogrio_alone()
    process.share_heaps()
    (config, values, options), prepared = o.configuration(arguments), time.perf_counter() - began
    own = {name: arguments[name] for name in ("preview", "work_dir", "debug_dir", "profile", "overwrite")}
    with reporting(arguments["quiet"]) as progress:
        summary = api.extract(scenes, output=output, config=config, set=values, progress=progress, **own, **options)
    # The command's time includes its imports.
    stages = {name: seconds + prepared * (name == "start") for name, seconds in summary.profile.items()}
    summary = replace(summary, seconds=time.perf_counter() - began, profile=stages)
    if arguments["json"]:
        print_json(summary.to_dict())
    elif not arguments["quiet"]:
        print_table((name, f"{value:.3f} s") for name, value in stages.items())
        print(summary)
