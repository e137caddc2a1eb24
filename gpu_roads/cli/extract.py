import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from gpu_roads.cli import options as o
from gpu_roads.cli import process
from gpu_roads.cli.console import print_json, print_table, reporting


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
    from gpu_roads.engine.delivery import Destination
    from gpu_roads.engine.run import input_files, run
    from gpu_roads.engine.settings import Settings
    from gpu_roads.output.formats import NETWORK_SUFFIXES
    from gpu_roads.support import timing
    from gpu_roads.support.tables import check_output

    process.import_pyogrio_alone()
    process.share_heaps()
    overwrite, preview = arguments.get("overwrite", False), arguments.get("preview")
    with (
        reporting(arguments.get("quiet", False)) as progress,
        timing.recording(arguments.get("profile", False)) as stages,
    ):
        settings = Settings.of(*o.configuration(arguments))
        check_output(
            output,
            overwrite=overwrite,
            inputs=[*input_files(scenes, settings), arguments.get("config")],
            suffixes=NETWORK_SUFFIXES,
        )
        timing.add("start", time.perf_counter() - began)
        outcome = run(
            scenes,
            settings,
            Destination(output, preview, arguments.get("work_dir")),
            debug_dir=arguments.get("debug_dir"),
            overwrite=overwrite,
            progress=progress,
        )
    network = outcome.totals
    seconds = time.perf_counter() - began
    if arguments.get("json"):
        print_json(
            {
                "output": str(output),
                "method": network.method,
                "device": outcome.device,
                "roads": network.roads,
                "length_km": round(network.length_km, 3),
                "junctions": network.junctions,
                "megapixels": outcome.megapixels,
                "seconds": round(seconds, 3),
                "mpx_per_s": round(outcome.megapixels / seconds, 3),
                **({"profile": stages} if stages else {}),
            }
        )
    elif not arguments.get("quiet"):
        print_table((name, f"{value:.3f} s") for name, value in stages.items())
        print(
            f"{output}: {network.length_km:.2f} km of road, {network.junctions} junctions, "
            f"{seconds:.1f} s, {outcome.megapixels / seconds:.1f} Mpx/s ({network.method} on {outcome.device})"
        )
