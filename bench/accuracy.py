"""Every method on every labelled set, and on simulated radar, as Markdown tables."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

import gpu_roads
from bench.scenes import arguments, radar_amplitude
from bench.scoring import cell, labels_of, score
from bench.tables import print_table
from gpu_roads.evaluation.scores import Evaluation
from gpu_roads.methods import METHODS
from gpu_roads.support.crs import reproject
from gpu_roads.support.vectors import LINES, read_features

SETS = ("massachusetts", "dubai", "spacenet-rgb", "spacenet-ms", "spacenet-pan", "naip")
RADAR_M = 2.5
# What is also measured when it is switched off.
SWITCHES = {"learned": ["int8"], "footprint": ["prune"]}


def simulate(image: Path, target: Path, seed: int, hidden: Callable[[Any], Any] | None = None) -> Path:
    """Radar of the roads of a labelled scene. `hidden` picks those that do not show."""
    labels = read_features(labels_of(image), LINES, may_be_empty=True)
    with rasterio.open(image) as dataset:
        crs, factor = dataset.crs, RADAR_M / dataset.res[0]
        transform, shape = (
            dataset.transform @ rasterio.Affine.scale(factor),
            tuple(int(side / factor) for side in dataset.shape),
        )
    roads = shapely.transform(labels.geometries, lambda xy: reproject(xy, str(labels.crs), crs.to_wkt()))
    shown = roads if hidden is None else roads[~hidden(np.arange(len(roads)))]
    size = {"height": shape[0], "width": shape[1], "count": 1, "dtype": "float32"}
    with rasterio.open(target, "w", driver="GTiff", crs=crs, transform=transform, **size) as dataset:
        dataset.write(radar_amplitude(shown, (shape[0], shape[1]), transform, seed), 1)
    return target


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--split", default="val")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for all runs")
    parser.add_argument("--method", action="append", help="only these, and no further tables")
    parser.add_argument("--without", action="append", default=[], help="all methods but these")
    given = parser.parse_args()
    images = {name: sorted((given.data / name / given.split / "images").glob("*.tif")) for name in SETS}
    images = {name: files for name, files in images.items() if files}
    values = dict(item.split("=", 1) for item in given.set)

    def row(label: str, **options: Any) -> list[str]:
        options["set"] = values | options.get("set", {})
        found = [
            score(files, lambda image: gpu_roads.extract(image, device="cpu", **options)) for files in images.values()
        ]
        return [label, *map(cell, found)]

    rows = []
    for name in given.method or METHODS:
        if name not in ("vectorize", *given.without):
            rows.append(row(f"`{name}`", method=name))
            rows += [row(f"`{name}`, `{key} = false`", method=name, set={key: False}) for key in SWITCHES.get(name, ())]
    print_table(["Quality (completeness, correctness) APLS", *images], rows)
    if given.method:
        return

    layouts, results = images["massachusetts"], {}
    if (masks := layouts[0].parents[1] / "masks").is_dir():
        files = {path.stem: path for path in masks.iterdir()}
        results["`vectorize`, on the masks of massachusetts"] = score(
            layouts, lambda image: gpu_roads.vectorize(files[image.stem])
        )
    with tempfile.TemporaryDirectory() as folder:

        def radar(method: str, *hidden: Callable[[Any], Any] | None) -> Evaluation:
            def find(image: Path) -> gpu_roads.RoadNetwork:
                scenes = [
                    simulate(image, Path(folder, f"{n}.tif"), 2 * layouts.index(image) + n, one)
                    for n, one in enumerate(hidden)
                ]
                return gpu_roads.extract(scenes, method=method, sensor="sar", device="cpu")

            return score(layouts, find)

        results |= {
            f"`{name}`, simulated radar": radar(name, None) for name in ("intermap", "tum", "ridge", "footprint")
        }
        first, second = (lambda number: number % 3 == 0), (lambda number: number % 3 == 1)
        results["radar with a third of the roads hidden"] = radar("auto", first)
        results["radar with another third hidden"] = radar("auto", second)
        results["both, fused"] = radar("auto", first, second)
    keys = ("quality", "completeness", "correctness", "apls")
    print_table(["", *keys], [[name, *(f"{scores[key]:.3f}" for key in keys)] for name, scores in results.items()])


if __name__ == "__main__":
    main()
