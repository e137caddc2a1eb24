from pathlib import Path
from typing import Annotated

from typer import Argument

from gpu_roads.cli import options as o
from gpu_roads.cli.extract import extract_and_print


def vectorize(
    raster: Annotated[str, Argument(metavar="MASK", help="A raster of classes, colours or probabilities.")],
    output: o.Output = Path("roads.gpkg"),
    config: o.Config = None,
    assignments: o.Set = None,
    bands: o.Bands = None,
    gsd: o.Gsd = None,
    mosaic: o.Mosaic = None,
    nodata: o.Nodata = None,
    aoi: o.Aoi = None,
    mask: o.Mask = None,
    mask_values: o.MaskValues = None,
    road: o.Road = None,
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
    """Turn a road mask or probability raster into a network."""
    extract_and_print([raster], output, locals() | {"method": "vectorize"})
