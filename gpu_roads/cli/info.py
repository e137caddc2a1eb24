from typing import Annotated

from typer import Argument

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.console import print_json, print_table


def info(
    scene: Annotated[list[str], Argument(metavar="SCENE...", help="A raster, a folder, a zip, an item, or its files.")],
    config: o.Config = None,
    assignments: o.Set = None,
    sensor: o.Sensor = None,
    bands: o.Bands = None,
    gsd: o.Gsd = None,
    mosaic: o.Mosaic = None,
    nodata: o.Nodata = None,
    mask: o.Mask = None,
    mask_values: o.MaskValues = None,
    json: o.Json = False,
) -> None:
    """Show what is understood of a scene, and what is guessed."""
    _, values, options = o.configuration(locals())
    found = api.info(scene, config=config, set=values, **options)
    if json:
        print_json(found.to_dict())
    else:
        print_table(found.rows())
