from pathlib import Path
from typing import Annotated

from typer import Option

from gpu_roads import api
from gpu_roads.cli import options as o
from gpu_roads.cli.extract import extract_and_print


def demo(
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write to.")] = Path("demo"),
    method: o.MethodName = None,
    device: o.Device = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Draw a town, extract its roads and score them."""
    from gpu_roads.diagnostics.town import draw_town, is_generated, write_scene
    from gpu_roads.support.files import check_target
    from gpu_roads.support.tables import Layer, write_layers

    scene, truth, roads, preview = (
        output / name for name in ("town.tif", "true_roads.gpkg", "roads.gpkg", "preview.png")
    )
    for path in (scene, truth, roads, preview):
        check_target(path, overwrite=overwrite or is_generated(scene))  # an earlier demo's files may go
    town = draw_town()
    write_scene(scene, town)
    write_layers(truth, [Layer("roads", "LineString", town.roads, {})], town.crs, {"generated": True})
    print(f"{scene}: a generated town, not a real image; its true roads are in {truth}")
    extract_and_print([str(scene)], roads, {"method": method, "device": device, "preview": preview, "overwrite": True})
    scores = api.evaluate(roads, truth)
    print(
        f"completeness {scores.completeness:.2f}, correctness {scores.correctness:.2f}, APLS {scores.apls:.2f}; "
        f"look at {preview}"
    )
