"""A first run that needs no data: draw a town, extract its roads and score them."""

from collections.abc import Iterator
from pathlib import Path

from gpu_roads import api
from gpu_roads.diagnostics.town import draw_town, is_generated, write_scene
from gpu_roads.support.files import check_target
from gpu_roads.support.tables import Layer, write_layers


def run_demo(folder: Path, *, method: str | None, device: str | None, overwrite: bool) -> Iterator[str]:
    """Yields a line for the user after each step."""
    scene, truth, roads, preview = (
        folder / name for name in ("town.tif", "true_roads.gpkg", "roads.gpkg", "preview.png")
    )
    for path in (scene, truth, roads, preview):
        check_target(path, overwrite=overwrite or is_generated(scene))  # an earlier demo's files may go
    town = draw_town()
    write_scene(scene, town)
    write_layers(truth, [Layer("roads", "LineString", town.roads, {})], town.crs, {"generated": True})
    yield f"{scene}: a generated town, not a real image; its true roads are in {truth}"
    yield str(api.extract(scene, output=roads, method=method, device=device, preview=preview, overwrite=True))
    scores = api.evaluate(roads, truth)
    yield (
        f"completeness {scores.completeness:.2f}, correctness {scores.correctness:.2f}, APLS {scores.apls:.2f}; "
        f"look at {preview}"
    )
