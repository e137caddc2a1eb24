from pathlib import Path
from typing import Annotated

from typer import Argument

from gpu_roads.cli import options as o
from gpu_roads.cli.extract import extract_and_print


def vectorize(
    mask: Annotated[str, Argument(metavar="MASK", help="A raster of 0 and 1, 0 and 255, or probabilities.")],
    output: o.Output = Path("roads.gpkg"),
    config: o.Config = None,
    assignments: o.Set = None,
    bands: o.Bands = None,
    gsd: o.Gsd = None,
    nodata: o.Nodata = None,
    aoi: o.Aoi = None,
    device: o.Device = None,
    workers: o.Workers = None,
    tile_size: o.TileSize = None,
    scheduler: o.Scheduler = None,
    preview: o.Preview = None,
    debug_dir: o.DebugDir = None,
    profile: o.Profile = False,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
    json: o.Json = False,
) -> None:
    """Turn a road mask or probability raster into a network."""
    extract_and_print([mask], output, locals() | {"method": "vectorize"})
