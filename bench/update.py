"""`update` on two towns whose maps have been aged; and with --fit, the weights from which its ranking starts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import shapely

import gpu_roads
from bench.evidence import FALSE_COLOURS
from bench.scenes import arguments
from bench.scoring import labels_of
from bench.tables import print_table
from bench.towns import TOWNS
from gpu_roads.engine.settings import Settings
from gpu_roads.maps.comparison import frame_around
from gpu_roads.maps.reading import RoadMap, read_map
from gpu_roads.maps.updating import ranking
from gpu_roads.maps.updating.additions import Candidates
from gpu_roads.maps.updating.old_map import OldMap
from gpu_roads.support.vectors.features import joined
from gpu_roads.workflows.update.extractions import Extraction

_SHIFT_M = np.array([3.0, -2.5])
_FITTED = {"pardubice": 1, "massachusetts": 10, "spacenet-rgb": 2}  # every so many scenes


def aged(image: Path, seed: int) -> OldMap:
    """The scene's labels with their paths and rails, shifted, and with a fifth of the lesser roads hidden."""
    whole, others = read_map(labels_of(image)), image.parents[1] / "not-roads" / f"{image.stem}.geojson"
    if others.exists():
        paths = read_map(others)
        whole = RoadMap.of(joined([whole, replace(paths, columns={"highway": paths.columns["kind"]})]))
    frame, everywhere = frame_around(whole), shapely.box(-1e6, -1e6, 1e6, 1e6)
    whole = whole.moved(lambda xy: frame.out_of(frame.into(xy, whole.crs) + _SHIFT_M, whole.crs))
    return OldMap.near(whole, everywhere, frame).with_some_hidden(everywhere, seed)


def scores(image: Path, seed: int, minutes: float | None) -> list[float]:
    old = aged(image, seed)
    updated = gpu_roads.update(image, given := old.whole.where(~old.is_hidden), minutes=minutes)
    new = RoadMap(updated.geometries[updated.status == "added"], {"confidence": updated.confidence}, updated.crs, "")
    added, gone = new.moved(old.frame.mover(new.crs)).unconnected_graph(), old.graph(old.is_hidden)
    is_plain = replace(old, is_hidden=np.zeros_like(old.is_hidden)).is_plain
    wanted, right = old.graph(old.is_hidden & is_plain), ranking.share_near(added, gone)
    is_top = np.cumsum(added.lengths) <= added.lengths.sum() / 2
    before, after, whole = (
        gpu_roads.evaluate(one, old.whole).apls
        for one in (given, RoadMap(updated.geometries, updated.columns, updated.crs, ""), old.whole)
    )
    return [
        np.average(ranking.share_near(wanted, added), weights=wanted.lengths),
        np.average(right, weights=added.lengths),
        np.average(added.confidence, weights=added.lengths),
        np.average(right[is_top], weights=added.lengths[is_top]),
        (after - before) / (whole - before),
    ]


def _examples(data: Path, work: Path) -> Iterator[tuple[Any, Any, Any]]:
    for name, every in _FITTED.items():
        for image in sorted((data / name / "train/images").glob("*.tif"))[::every]:
            if not len(read_map(labels_of(image))):
                continue
            for seed, (share, bands) in enumerate(product((1.0, 0.7), (None, FALSE_COLOURS if every == 1 else None))):
                old, file = aged(image, seed), work / f"{name}-{image.stem}-{seed}.gpkg"
                settings = Settings.of(None, {"threshold_share": share, "min_network_m": 30}, {"bands": bands})
                found = Extraction.made(image, settings, file, old.frame)
                if len(candidates := Candidates.of(found.unmapped(old, found.shifts(old, 10)), old)):
                    right = candidates.graph.chains.mean(ranking.share_near(candidates.graph, old.graph(old.is_hidden)))
                    yield ranking.features_of(candidates), right, ranking.examples_in(candidates)


def fit(data: Path, work: Path) -> dict[str, float]:
    from sklearn.linear_model import LogisticRegression

    features, right, weight = map(np.concatenate, zip(*_examples(data, work), strict=True))
    model = LogisticRegression(C=0.1, fit_intercept=False)
    model.fit(
        np.vstack([features] * 2), np.repeat([1, 0], len(right)), np.concatenate([weight * right, weight * (1 - right)])
    )
    return dict(zip(ranking.USUAL, model.coef_[0].round(2).tolist(), strict=True))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--fit", action="store_true", help="print the weights that fit `train` instead")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if given.fit:
        with TemporaryDirectory() as folder:
            print(fit(given.data, Path(folder)))
        return
    rows = []
    for name in TOWNS:
        for title, minutes in (("without learning", 0), ("with learning", None)):
            image = min((given.data / name / "val/images").glob("*.tif"))
            means = np.mean([scores(image, seed, minutes) for seed in range(1, given.seeds + 1)], axis=0)
            rows.append([f"`{name}`, {title}", *(f"{one:.2f}" for one in means)])
    print_table(
        ["Town", "Recall", "Precision", "Mean `confidence`", "Precision of the better half", "APLS won back"], rows
    )


if __name__ == "__main__":
    main()
