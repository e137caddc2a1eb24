"""Every method, stage and preset on every labelled set, and on simulated and real radar, as Markdown tables."""

import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

import gpu_roads
from bench.radar import radar_amplitude
from bench.scenes import arguments
from bench.scoring import cell, labels_of, score
from bench.tables import print_table
from gpu_roads.evaluation.scores import Evaluation
from gpu_roads.methods import METHODS
from gpu_roads.support.config_files import load_config, presets
from gpu_roads.support.crs import reproject
from gpu_roads.support.vectors.features import LINES
from gpu_roads.support.vectors.reading import read_features

SETS = ("massachusetts", "dubai", "spacenet-rgb", "spacenet-ms", "spacenet-pan", "naip")
RADAR_M = 2.5
_LAYOUTS, _STAGE_SETS = "massachusetts", ("massachusetts", "spacenet-ms")
_CELL = "Quality (completeness, correctness) APLS"
RADAR_METHODS = ("intermap", "tum", "ridge", "footprint")
PARTS = ("methods", "stages", "presets", "radar")
# Each method's stages, with the values that turn one off or, where it is off by default, on.
STAGES: dict[str, dict[str, dict[str, Any]]] = {
    "learned": {
        "without 8-bit arithmetic": {"int8": False},
        "without paths across gaps": {"path_m": 0},
        "without following faint ends": {"end_share": 1},
        "without weighing the evidence": {"least_chance": 0},
    },
    "spectral": {
        "with clusters chosen by table 2.2": {"choice": "signature"},
        "without the texture refinement": {"min_membership": 0},
        "with the memberships of table 3.1": {"shape_means": (0.25, 0.4, 0.05), "shape_sigmas": (0.2, 0.2, 0.05)},
        "without bridging gaps": {"gap_m": 0},
    },
    "footprint": {
        "without the fitted colour": {"fit_colour": False},
        "with smoothing": {"smoothing_m": 1.4},
        "without pruning": {"prune": False},
        "with pruning by area over perimeter alone": {"weigh_shape": False},
    },
    "ridge": {
        "without the fitted colour": {"fit_colour": False},
        "with false classes": {"false_classes": "short"},
        "without grouping": {"group": False},
        "with the grouping limits of section 3.3": {"group_angle_deg": 5, "group_sigmas": 1.96, "group_gap_m": 150},
    },
    "intermap": {
        "without the road operator": {"min_score": -3},
        "with erosion and equalisation": {"erode": True, "equalise": True},
        "with snakes": {"snake_m": 6},
        "with snakes and their genetic search": {"snake_m": 6, "generations": 6},
        "without reconnection": {"collinear_gap_m": (0, 0), "perpendicular_gap_m": (0, 0)},
    },
    "tum": {
        "without the rating of contrast": {"fuzzy_contrast": (0, 0)},
        "without the rating's veto": {"seed_weight": 0},
        "without the search for paths": {"max_path_m": 0.1},
        "with new links": {"link_m": 100},
    },
}


def simulate(
    image: Path, target: Path, seed: int, hidden: Callable[[Any], Any] | None = None, *, town: bool = True
) -> Path:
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
        dataset.write(radar_amplitude(shown, (shape[0], shape[1]), transform, seed, town=town), 1)
    return target


class Runs:
    """Scores options on labelled scenes. No run is made twice."""

    def __init__(self, images: dict[str, list[Path]], values: dict[str, Any]) -> None:
        self.images, self._values = images, values
        self._scores: dict[str, Evaluation] = {}

    def scores(self, name: str, values: dict[str, Any] | None = None, **options: Any) -> Evaluation:
        options["set"] = self._values | (values or {})
        if (key := repr((name, options))) not in self._scores:
            find = partial(gpu_roads.extract, device="cpu", **options)
            self._scores[key] = score(self.images[name], find)
        return self._scores[key]


def print_methods(runs: Runs, methods: list[str]) -> None:
    rows = [[f"`{method}`", *(cell(runs.scores(name, method=method)) for name in runs.images)] for method in methods]
    if "learned" in methods:
        accurate = (cell(runs.scores(name, config="accurate")) for name in runs.images)
        rows.insert(methods.index("learned") + 1, ["`--config accurate`", *accurate])
    print_table([_CELL, *runs.images], rows)


def print_stages(runs: Runs, method: str, names: list[str]) -> None:
    rows = []
    for label, values in [("the defaults", {}), *STAGES[method].items()]:
        stated = (f"{key}={','.join(map(str, np.atleast_1d(value)))}".lower() for key, value in values.items())
        found = (runs.scores(name, values, method=method).quality for name in names)
        rows.append([label, " ".join(f"`{one}`" for one in stated), *(f"{quality:.3f}" for quality in found)])
    print_table([f"Quality of `{method}`", "`--set`", *names], rows)


def print_presets(runs: Runs) -> None:
    optical = [
        name
        for name in presets()
        if load_config(name).get("sensor") != "sar" and name not in ("tum-fusion", "accurate")
    ]
    print_table([_CELL, _LAYOUTS], [[f"`{name}`", cell(runs.scores(_LAYOUTS, config=name))] for name in optical])


def print_masks(layouts: list[Path]) -> None:
    if (masks := layouts[0].parents[1] / "masks").is_dir():
        files = {path.stem: path for path in masks.iterdir()}
        scores = score(layouts, lambda image: gpu_roads.vectorize(files[image.stem]))
        print_table([_CELL, f"the masks of {_LAYOUTS}"], [["`vectorize`", cell(scores)]])


def print_radar(layouts: list[Path], real: Path) -> None:
    """Simulated radar of the labelled layouts, beside the real chips of a folder that has their `roads`."""
    chips = [path for path in sorted(real.glob("sar*.tif")) if _chip_labels(path).exists()]
    with tempfile.TemporaryDirectory() as folder:

        @cache
        def simulated(image: Path, town: bool, third: int | None) -> Path:
            hidden = None if third is None else lambda number: number % 3 == third
            target, seed = Path(folder, f"{image.stem}-{town}-{third}.tif"), 2 * layouts.index(image) + (third or 0)
            return simulate(image, target, seed, hidden, town=town)

        def on_layouts(*thirds: int | None, town: bool = True, **options: Any) -> str:
            def find(image: Path) -> gpu_roads.RoadNetwork:
                scenes = [simulated(image, town, third) for third in thirds]
                return gpu_roads.extract(scenes, sensor="sar", device="cpu", **options)

            return cell(score(layouts, find))

        def row(label: str, **options: Any) -> list[str]:
            find = partial(gpu_roads.extract, sensor="sar", device="cpu", **options)
            on_chips = (cell(score([chip], find, labels=_chip_labels)) for chip in chips)
            return [label, on_layouts(None, town=False, **options), on_layouts(None, **options), *on_chips]

        rows = [row(f"`{name}`", method=name) for name in RADAR_METHODS]
        rows.insert(1, row("`intermap`, `reject_look_alikes=false`", set={"reject_look_alikes": False}))
        rows += [row(f"`{name}`", config=name) for name in presets() if load_config(name).get("sensor") == "sar"]
        print_table([_CELL, "simulated, bare", "simulated, town", *(f"real `{chip.stem}`" for chip in chips)], rows)
        fused = [
            [f"`{name}`", *(on_layouts(*thirds, method=name) for thirds in ((0,), (1,), (0, 1)))]
            for name in ("intermap", "tum")
        ]
        print_table([_CELL, "a third of the roads hidden", "another third hidden", "both, fused"], fused)


def _chip_labels(chip: Path) -> Path:
    return chip.parent / "roads" / f"{chip.stem}.geojson"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--split", default="val")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for all optical runs")
    parser.add_argument("--method", action="append", help="only these, and without --part only their first table")
    parser.add_argument("--without", action="append", default=[], help="all methods but these")
    parser.add_argument("--part", action="append", choices=PARTS, help="only these tables")
    given = parser.parse_args()
    images = {name: sorted((given.data / name / given.split / "images").glob("*.tif")) for name in SETS}
    runs = Runs(
        {name: files for name, files in images.items() if files}, dict(item.split("=", 1) for item in given.set)
    )
    methods = [name for name in given.method or METHODS if name not in ("vectorize", *given.without)]
    parts = given.part or (PARTS[:1] if given.method else PARTS)
    if "methods" in parts:
        print_methods(runs, methods)
        if not given.method:
            print_masks(images[_LAYOUTS])
    for method in methods if "stages" in parts else ():
        print_stages(runs, method, [name for name in _STAGE_SETS if name in runs.images])
    if "presets" in parts:
        print_presets(runs)
    if "radar" in parts:
        print_radar(images[_LAYOUTS], given.data / "sar")


if __name__ == "__main__":
    main()
