"""How often roads of each `confidence` are right in regions that the models have not seen, and what cropping moves."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.windows import Window
from scipy.optimize import minimize

import gpu_roads
from bench.scenes import arguments
from bench.scoring import BUFFER_M, labels_of
from bench.tables import print_table
from gpu_roads.config import MapOptions
from gpu_roads.engine.maps import open_comparison
from gpu_roads.maps.matching import capsule_intervals
from gpu_roads.methods.learned import calibration
from gpu_roads.network.graph import SOURCE_ID

_UNSEEN = ("chateaugiron", "japan")
_FITTED, _HELD_OUT_EVERY = ("massachusetts", "dubai", "spacenet-rgb", "naip"), 20
_EDGES = (0, 0.6, 0.75, 0.85, 0.93, 1.001)
_CROPPED = ("massachusetts", "pardubice", "chateaugiron")
_CROPS = ((3, 5), (7, 2))  # columns and rows


def roads_of(images: Iterable[Path], config: str | None) -> NDArray[Any]:
    """Each road's confidence, its metres, and those that are right."""
    rows = []
    for image in images:
        network = gpu_roads.extract(image, config=config)
        comparison = open_comparison(network, labels_of(image), MapOptions(), one_of_many=True)[0]
        roads, labels = (side.graph(comparison.area) for side in (comparison.roads, comparison.reference))
        right = capsule_intervals(roads, labels, BUFFER_M).share(len(roads)) * roads.lengths
        sums = (np.bincount(roads.attributes[SOURCE_ID], one, len(network)) for one in (roads.lengths, right))
        rows.append(np.array([network.confidence, *sums]))
    return np.concatenate(rows, axis=1)


def fitted(data: Path, config: str | None) -> calibration.PlattScaling:
    """On the scenes of `train` that training holds out. Each set weighs the same."""
    held = (
        sorted((data / name / "train" / "images").glob("*.tif"))[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
        for name in _FITTED
    )
    sets = [roads_of(images, config) for images in held]
    confidence, metres, right = np.concatenate([one / [[1], *[[one[1].sum()]] * 2] for one in sets], axis=1)

    def loss(values: NDArray[Any]) -> float:
        chance = calibration.PlattScaling(*values)(confidence)
        return float(-(right * np.log(chance) + (metres - right) * np.log1p(-chance)).sum())

    slope, intercept = minimize(loss, (1.0, 0.0)).x.tolist()
    now = calibration.ACCURATE if config else calibration.DEFAULT
    return calibration.PlattScaling(round(slope * now.slope, 2), round(slope * now.intercept + intercept, 2))


def kept_when_cropped(image: Path, config: str | None) -> float:
    """The share of a scene's network that lies within 5 m of the cropped scene's."""
    whole, scores = gpu_roads.extract(image, config=config), []
    with rasterio.open(image) as dataset:
        for col, row in _CROPS:
            window = Window(col, row, dataset.width - col, dataset.height - row)
            place = {"transform": dataset.window_transform(window), "crs": dataset.crs}
            cropped = gpu_roads.extract(dataset.read(window=window), config=config, **place)
            scores.append(gpu_roads.evaluate(cropped, whole).completeness)
    return float(np.mean(scores))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--fit", action="store_true", help="print the scaling that fits the models instead")
    parser.add_argument("--config", action="append", choices=("default", "accurate"))
    given = parser.parse_args()
    configs = {name: None if name == "default" else name for name in given.config or ("default", "accurate")}
    if given.fit:
        print_table(["Model", "Scaling"], ([name, str(fitted(given.data, one))] for name, one in configs.items()))
        return
    rows = []
    for title, config in configs.items():
        for name in _UNSEEN:
            confidence, metres, right = roads_of(sorted((given.data / name / "val" / "images").glob("*.tif")), config)
            bins = np.digitize(confidence, _EDGES) - 1
            sums = zip(
                *(np.bincount(bins, one, len(_EDGES) - 1) for one in (metres, right, metres * confidence)), strict=True
            )
            cells = (
                f"{true / whole:.2f} at {stated / whole:.2f} ({whole / 1000:.1f} km)" if whole else ""
                for whole, true, stated in sums
            )
            rows.append([f"{title}, `{name}`", *cells])
    print_table(["Share that is right", *(f"from {edge:g}" for edge in _EDGES[:-1])], rows)
    if "default" in configs:
        images = {name: sorted((given.data / name / "val" / "images").glob("*.tif"))[:10] for name in _CROPPED}
        kept = {name: np.mean([kept_when_cropped(one, None) for one in own]) for name, own in images.items()}
        print_table(["Cropped", "Kept"], ([name, f"{share:.1%}"] for name, share in kept.items()))


if __name__ == "__main__":
    main()
