from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, reporting
from gpu_roads.support import process


def update(
    scenes: Annotated[list[str], Argument(metavar="SCENE...", help="Scenes, folders, globs or list files.")],
    old_map: Annotated[str, Argument(metavar="OLD_MAP", help="The map to add to; it is only read.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help=f"{o.NETWORK_FORMATS}; or .osc for the changes alone")
    ] = Path("updated.gpkg"),
    report: Annotated[Path | None, Option(metavar="FILE.html", help="List the additions, with pictures.")] = None,
    minutes: Annotated[
        float | None, Option(metavar="M", help="The most time to learn from the map; 0 for none. By default 3.5.")
    ] = None,
    save_model: Annotated[Path | None, Option(metavar="FILE.onnx", help="Keep the model that did best.")] = None,
    least_confidence: Annotated[
        float | None, Option(metavar="0..1", help="Add the roads that are at least so likely. By default 0.3.")
    ] = None,
    max_shift: Annotated[
        float | None, Option(metavar="METRES", help="The largest offset between map and scene. By default 30.")
    ] = None,
    crs: Annotated[str | None, Option("--crs", metavar="CRS", help="That of an old map which has none.")] = None,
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
    device: o.Device = None,
    workers: o.Workers = None,
    tile_size: o.TileSize = None,
    scheduler: o.Scheduler = None,
    work_dir: o.WorkDir = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Add to an old map the roads that it lacks."""
    _, values, options = o.configuration(locals())
    process.import_pyogrio_alone()
    with reporting(quiet, "steps") as progress:
        about = api.update(
            scenes, old_map, output=output, report=report, minutes=minutes, save_model=save_model, crs=crs,
            least_confidence=least_confidence, max_shift=max_shift, config=config, set=values, work_dir=work_dir,
            overwrite=overwrite, progress=progress, **options,
        ).to_dict()  # fmt: skip
    if json:
        print_json({"output": str(output), **about})
    elif not quiet:
        line = (
            "{output}: {added} roads of {added_km:.2f} km added, {contradicted} contradicted; the scene lies "
            "{shift_east_m:+z.1f} m east, {shift_north_m:+z.1f} m north of the map (model {model})"
        )
        print(line.format(output=output, **about))
