import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, reporting
from gpu_roads.support import process


def batch(
    inputs: Annotated[
        list[str], Argument(metavar="INPUT...", help="Scenes, folders, globs, list files (.txt) or STAC catalogues.")
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Gets NAME.gpkg and the manifest.")],
    shard: Annotated[str | None, Option(metavar="I/N", help="Do only this share, as one job of an array.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List what would be done.")] = False,
    merge: Annotated[Path | None, Option(metavar="FILE", help="Also join all networks into one.")] = None,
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
    road: o.Road = None,
    seeds: o.Seeds = None,
    context: o.Context = None,
    device: o.Device = None,
    workers: o.Workers = None,
    tile_size: o.TileSize = None,
    scheduler: o.Scheduler = None,
    dashboard: o.Dashboard = None,
    preview: Annotated[Path | None, Option(metavar="DIR", help="Draw each scene's roads as NAME.png.")] = None,
    debug_dir: o.DebugDir = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Do every scene again, and replace files from elsewhere.")
    ] = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Process an archive; run it again to resume."""
    _, values, options = o.configuration(locals())
    process.import_pyogrio_alone()
    with reporting(quiet, "scenes") as progress:
        summary = api.batch(
            inputs, output, config=config, set=values, shard=shard, dry_run=dry_run, merge=merge, preview=preview,
            debug_dir=debug_dir, overwrite=overwrite, progress=progress, **options,
        )  # fmt: skip
    for name, reason in sorted(summary.failed.items()):
        print(f"failed: {name}: {reason}", file=sys.stderr)
    rest = f"{len(summary.skipped)} skipped, {len(summary.failed)} failed"
    rest += f"; {len(summary.left_out)} other files left out" * bool(summary.left_out)
    if json:
        print_json(summary.to_dict())
    elif dry_run:
        for file, reason in summary.left_out.items():
            print(f"left out: {file}: {reason}", file=sys.stderr)
        print(*(f"{output / name}.gpkg" for name in summary.pending), f"{len(summary.pending)} to do, {rest}", sep="\n")
    elif not quiet:
        speed = f"{summary.seconds:.1f} s, {summary.megapixels / summary.seconds:.1f} Mpx/s"
        print(f"{output}: {len(summary.done)} done, {rest}; {summary.length_km:.2f} km of road, {speed}")
    if summary.failed:
        raise Exit(1)
