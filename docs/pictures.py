"""Make the manual's pictures: `python -m docs.pictures DATA`. They show the sets `dubai` and `pardubice`."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image, ImageDraw
from pyproj import Transformer
from rasterio.windows import Window

import gpu_roads
from bench.update import aged
from gpu_roads.maps.classes import KEY_OF

FOLDER = Path(__file__).with_name("pictures")
SCENE = "tile2_006"
TOWN_WINDOW = Window(3620, 3000, 1500, 1150)
PANEL, CAPTION, GAP = 220, 18, 4
# The survey takes this scene's sandy verges for its roads, so each method is told what to seek.
# Each method's settings, and the stages that are shown, as `--debug-dir` names them.
LINES = {"channels": ["asphalt"], "road_widths_m": [14]}
STAGES = {
    "learned": ({}, ["probability", "mask", "skeleton"]),
    "spectral": ({"choice": "shape"}, ["clusters", "road_cluster", "refined"]),
    "footprint": ({"channel": "asphalt"}, ["grey", "footprints", "pruned_tree"]),
    "ridge": (LINES, ["asphalt", "asphalt_14m_points", "lines"]),
    "intermap": (LINES, ["asphalt", "asphalt_score", "lines"]),
    "tum": (LINES, ["asphalt", "asphalt_14m_linked", "lines"]),
}


def stage_picture(path: Path) -> Image.Image:
    """A stage in grey, from its least value to its greatest."""
    with rasterio.open(path) as dataset:
        values = dataset.read(1).astype(float)
    values = values.clip(0) if "score" in path.name else values
    return Image.fromarray((255 * (values - values.min()) / max(np.ptp(values), 1e-9)).astype(np.uint8))


def result_picture(network: gpu_roads.RoadNetwork, scene: Path) -> Image.Image:
    """The roads over the dimmed scene, thick enough for a small panel."""
    with rasterio.open(scene) as dataset:
        picture, to_pixels = Image.fromarray(np.moveaxis(dataset.read() // 2, 0, 2)), ~dataset.transform
    for line in network.geometries():
        ImageDraw.Draw(picture).line([to_pixels @ point for point in line.coords], "yellow", 4)
    return picture


def strip(panels: dict[str, Image.Image]) -> Image.Image:
    """The middles of the panels side by side, each under its name."""
    sheet = Image.new("RGB", (len(panels) * (PANEL + GAP) - GAP, PANEL + CAPTION), "white")
    for number, (name, panel) in enumerate(panels.items()):
        side = min(panel.size)
        left, top = (panel.width - side) // 2, (panel.height - side) // 2
        small = panel.convert("RGB").resize((PANEL, PANEL), box=(left, top, left + side, top + side))
        sheet.paste(small, (number * (PANEL + GAP), CAPTION))
        ImageDraw.Draw(sheet).text((number * (PANEL + GAP) + 2, 1), name, "black", font_size=13)
    return sheet


def update_picture(scene: Path) -> Image.Image:
    """A part of a town with its aged map, and beside it the same after `update`."""
    old = aged(scene, 1)
    updated = gpu_roads.update(scene, old.whole.where(~old.is_hidden), minutes=0)
    with rasterio.open(scene) as dataset:
        pixels = dataset.read(window=TOWN_WINDOW)
        to_pixels, crs = ~dataset.window_transform(TOWN_WINDOW), dataset.crs
    to_scene = Transformer.from_crs(updated.crs, crs, always_xy=True).transform
    picture = Image.fromarray(np.moveaxis(pixels, 0, 2)).point(lambda level: 0.8 * level)
    is_added, sheet = updated.status == "added", Image.new("RGB", (2 * picture.width + 12, picture.height), "white")
    is_mapped = ~is_added & ~np.isin(updated.columns["highway"], list(KEY_OF))
    for number, (wanted, colour, width) in enumerate(((is_mapped, "white", 5), (is_added, "#ff30d0", 7))):
        for line in updated.geometries[wanted]:
            points = [to_pixels @ to_scene(*point) for point in line.coords]
            ImageDraw.Draw(picture).line(points, colour, width, "curve")
        sheet.paste(picture, (number * (picture.width + 12), 0))
    return sheet.reduce(2)


def screenshot(page: Path, target: Path) -> None:
    from shutil import which

    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=which("chromium")).new_page()
        tab.set_viewport_size({"width": 960, "height": 600})
        tab.goto(page.as_uri())
        tab.wait_for_selector("canvas[data-state=drawn]")
        tab.screenshot(path=target, quality=70)


def main(data: Path, work: Path) -> None:
    scene = data / "dubai/val/images" / f"{SCENE}.tif"
    FOLDER.mkdir(exist_ok=True)
    update_picture(data / "pardubice/val/images/pardubice-val0.tif").save(FOLDER / "update.jpg", quality=72)
    for method, (values, names) in STAGES.items():
        stages, preview = work / method, work / f"{method}.png"
        network = gpu_roads.extract(scene, method=method, set=values, debug_dir=stages, preview=preview)
        panels = {name: stage_picture(stages / f"{name}.tif") for name in names} | {
            "the network": result_picture(network, scene)
        }
        strip(panels).save(FOLDER / f"{method}.jpg", quality=75)
        if method == "learned":
            Image.open(preview).save(FOLDER / "roads.jpg", quality=72)
            labels = data / "dubai/val/roads" / f"{SCENE}.geojson"
            gpu_roads.evaluate(network, labels, aoi=scene, report=work / "report.html", image=scene)
            screenshot(work / "report.html", FOLDER / "report.jpg")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
