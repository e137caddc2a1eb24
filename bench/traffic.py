"""Overpasses and road classes on a city's map that is drawn as a mask; and with --fit, the weights for the classes."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.spatial import KDTree

import gpu_roads
from bench.evidence import FALSE_COLOURS
from bench.scenes import arguments
from bench.scoring import labels_of
from bench.tables import print_table
from gpu_roads.network.forming.outline import clip, near_border
from gpu_roads.network.graph import Graph
from gpu_roads.network.highways import RESIDENTIAL, SECONDARY
from gpu_roads.network.lines import Lines
from gpu_roads.network.perceptron import Perceptron, read_stages, write_stages
from gpu_roads.network.traffic import classes, rules
from gpu_roads.network.traffic.overpasses import crossings_without_node
from gpu_roads.network.traffic.prominence import SIGNS
from gpu_roads.network.traffic.shape import Shape
from gpu_roads.network.traffic.strokes import Strokes
from gpu_roads.scene.opening import open_scene
from gpu_roads.support.crs import reproject
from gpu_roads.support.vectors.features import LINES, POINTS
from gpu_roads.support.vectors.reading import read_features

_CODES = {"motorway": 0, "trunk": 0, "primary": 1, "secondary": 2, "tertiary": 3}
_GROUPS = {"motorway and trunk": (0,), "primary and secondary": (1, 2), "the rest": (3, 4)}
_MATCH_M, _OVERPASS_M = 5.0, 10.0
_HIDDEN, _DECAY, _SIGN_DECAY = 24, 1.0, 0.0005
_SEEN_IN_IMAGE, _GAP_SHARE = ("width", "look", "doubt"), 0.01
_Signs = tuple[NDArray[Any], NDArray[Any]]  # of each place, and whether it lies on a main road


def _codes(highways: Any) -> NDArray[Any]:
    return np.array([_CODES.get(name.removesuffix("_link"), RESIDENTIAL) for name in highways])


def _read(path: Path, dimension: int, crs: str) -> tuple[Any, dict[str, Any]]:
    features = read_features(path, dimension, attributes=True)
    return shapely.transform(features.geometries, lambda xy: reproject(xy, str(features.crs), crs)), features.columns


def _steps(lines: Any) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Short steps along lines: their middles, their lengths and their lines."""
    xy, line = shapely.get_coordinates(shapely.segmentize(lines, 2.0), return_index=True)
    start = np.flatnonzero(line[:-1] == line[1:])
    return (xy[start] + xy[start + 1]) / 2, np.hypot(*(xy[start + 1] - xy[start]).T), line[start]


class Map:
    """The true classes of a map's roads."""

    def __init__(self, file: Path, crs: str, moved: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray) -> None:
        lines, columns = _read(file, LINES, crs)
        middles, _, line = _steps(shapely.transform(lines, moved))
        self._index, self._codes = KDTree(middles), _codes(columns["highway"])[line]

    def class_at(self, xy: NDArray[Any]) -> NDArray[Any]:
        """-1 where no road is near."""
        distance, nearest = self._index.query(xy)
        return np.where(distance <= _MATCH_M, self._codes[nearest], -1)


def measure(folder: Path) -> Iterator[tuple[str, str]]:
    network = gpu_roads.vectorize(folder / "mask.tif")
    truth = Map(folder / "roads.geojson", str(network.crs))
    found = crossings_without_node(Graph.of(Lines.of_geometries(network.geometries()))).xy
    real = shapely.get_coordinates(_read(folder / "overpasses.geojson", POINTS, str(network.crs))[0])
    shares = [np.mean(KDTree(b).query(a)[0] <= _OVERPASS_M) for a, b in ((found, real), (real, found))]
    yield "overpasses within 10 m, precision / recall", "{:.2f} / {:.2f}".format(*shares)
    middles, lengths, line = _steps(network.geometries())
    ours, theirs = _codes(network.highway)[line], truth.class_at(middles)
    for name, codes in _GROUPS.items():
        said, true = np.isin(ours, codes), np.isin(theirs, codes)
        yield f"F1 by length: {name}", f"{2 * lengths[said & true].sum() / (lengths @ said + lengths @ true):.3f}"
    planar = gpu_roads.vectorize(folder / "mask.tif", set={"overpasses": False})
    for name, roads in (("APLS", network), ("APLS with `overpasses = false`", planar)):
        yield name, f"{gpu_roads.evaluate(roads, folder / 'roads.geojson').apls:.3f}"


def _damaged(graph: Graph, rng: np.random.Generator) -> Graph:
    """As a detector would find it: with some roads missed, above all short ones, and the rest a little unsteady."""
    chains = graph.chains
    is_missed = rng.random(len(chains)) < rng.uniform(0.05, 0.25) * np.exp(-chains.lengths / 200)
    graph = graph.keep(~is_missed[chains.of_edge]).densified(20.0)
    return graph.moved(graph.xy + rng.normal(0, rng.uniform(0.1, 0.6), graph.xy.shape))


def _drawn_towns(rng: np.random.Generator) -> Iterator[tuple[Graph, NDArray[Any]]]:
    """Grids and boulevards, which an old city's map lacks, with the x of their boulevard's carriageways."""
    for _ in range(24):
        spacing, median = rng.uniform(70, 450), rng.uniform(10, 30)
        ys = np.arange(0, rng.uniform(600, 2500), spacing)
        carriageways = np.array([-median, median]) / 2 if rng.random() < 0.7 else np.zeros(0)
        xs = np.sort(np.concatenate([np.array([-2, -1, 1, 2]) * rng.uniform(70, 250), carriageways]))
        across = [[(x, y) for x in (xs[0] - 50, *xs, xs[-1] + 50)] for y in ys]
        along = [[(x, y) for y in (-spacing, *ys, ys[-1] + spacing)] for x in xs]
        lines = np.array([shapely.LineString(points) for points in across + along])
        yield Graph.of(Lines.of_geometries(lines)), carriageways


def _examples(folder: Path) -> list[tuple[Shape, NDArray[Any]]]:
    network, rng = gpu_roads.vectorize(folder / "mask.tif", set={"overpasses": False}), np.random.default_rng(0)
    truth, graph = Map(folder / "roads.geojson", str(network.crs)), Graph.of(Lines.of_geometries(network.geometries()))
    shapes = [Shape(Strokes.of(one)) for one in (graph, graph, _damaged(graph, rng), _damaged(graph, rng))]
    examples = [(shape, truth.class_at(shape.strokes.stretches.mean(axis=0))) for shape in shapes]
    for town, carriageways in _drawn_towns(rng):
        shape = Shape(Strokes.of(town))
        is_boulevard = np.isin(shape.strokes.stretches[:, :, 0].round(3), carriageways.round(3)).all(axis=0)
        examples.append((shape, np.where(is_boulevard, SECONDARY, RESIDENTIAL)))
    return examples


def _fitted(features: list[NDArray[Any]], labels: NDArray[Any]) -> Perceptron:
    from sklearn.neural_network import MLPClassifier

    model = MLPClassifier(
        (_HIDDEN,), alpha=_DECAY, batch_size=2048, learning_rate_init=0.01, max_iter=30, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it stops early on purpose
        model.fit(np.hstack(features).T[labels >= 0], labels[labels >= 0])
    return [(weights.T, bias) for weights, bias in zip(model.coefs_, model.intercepts_, strict=True)]


def _signs(found: classes.Classes, truth: Map) -> _Signs:
    """What is no road at all is no main road."""
    codes = truth.class_at(found.shape.strokes.stretches.mean(axis=0))
    return found.over_courses(found.signs).T, (codes >= 0) & (codes < RESIDENTIAL)


def _extracted_signs(data: Path) -> Iterator[_Signs]:
    """The model has learned these scenes, but not their classes. False colours make it less sure of them."""
    for image, bands in product(sorted((data / "pardubice/train/images").glob("*.tif")), (None, FALSE_COLOURS)):
        with patch.object(rules, "Classes", wraps=classes.Classes) as made:
            gpu_roads.extract(image, bands=bands)
        scene = open_scene(image)
        truth = Map(labels_of(image), str(scene.georef.crs), partial(scene.from_world, crs=scene.georef.crs))
        yield from (_signs(classes.Classes(*call.args), truth) for call in made.call_args_list)


def _damaged_signs(folder: Path) -> Iterator[_Signs]:
    """Of squares of the size of a small town, with gaps in their roads."""
    network, rng = gpu_roads.vectorize(folder / "mask.tif", set={"overpasses": False}), np.random.default_rng(0)
    truth = Map(folder / "roads.geojson", str(network.crs))
    whole = Graph.of(Lines.of_geometries(network.geometries(), 7.0))
    for x, y in whole.xy[rng.integers(len(whole.xy), size=40)]:
        area = shapely.Point(x, y).buffer(rng.uniform(500, 1500), cap_style="square")
        graph = _damaged(clip(whole, area), rng)
        graph = graph.keep(rng.random(len(graph)) > _GAP_SHARE)
        yield _signs(classes.Classes(Shape(Strokes.of(graph)), near_border(graph, area, 8.0)), truth)


def _best_offset(logits: NDArray[Any], is_main: NDArray[Any]) -> float:
    """What, added to the logits, gives the best F1."""
    order = np.argsort(-logits)
    return -float(logits[order[np.argmax(np.cumsum(is_main[order]) / (np.arange(len(order)) + 1 + is_main.sum()))]])


def _weight_beside(logits: NDArray[Any], sign: NDArray[Any], is_main: NDArray[Any]) -> float:
    """That of a further sign. It is held near 0, as a town has only a few main roads.

    The `logits` are fitted on a drawn map and too sure of an extracted one, so their own scale is free.
    """
    from scipy.optimize import minimize

    def loss(values: NDArray[Any]) -> float:
        margins = (values[2] * (logits + values[0] * sign) + values[1]) * (2 * is_main - 1)
        return float(np.logaddexp(0, -margins).mean() + _SIGN_DECAY * (values[0] * sign.std()) ** 2)

    return float(minimize(loss, np.array([0.0, 0.0, 1.0])).x[0])


def _main_roads(data: Path) -> Perceptron:
    """Logistic regressions. The city has all classes but no image, so the town decides what is seen in one.

    Those signs are added in turn, for a mask has widths but no looks.
    """
    from sklearn.linear_model import LogisticRegression

    city, town = (
        list(map(np.concatenate, zip(*examples, strict=True)))
        for examples in (_damaged_signs(data / "rotterdam/train"), _extracted_signs(data))
    )
    weights = np.zeros(city[0].shape[1])
    seen = [SIGNS.index(name) - len(SIGNS) for name in _SEEN_IN_IMAGE]
    others = np.delete(np.arange(len(weights)), seen)
    weights[others] = LogisticRegression().fit(city[0][:, others], city[1]).coef_[0]
    for row in seen:
        weights[row] = _weight_beside(town[0] @ weights, town[0][:, row], town[1])
    return [(weights[None], np.array([_best_offset(city[0] @ weights, city[1])]))]


def fit(data: Path) -> None:
    credit = "fitted on maps of Rotterdam and Pardubice by OpenStreetMap contributors (ODbL), and on drawn towns"
    shapes, labels = zip(*_examples(data / "rotterdam/train"), strict=True)
    first = _fitted([shape.features for shape in shapes], np.concatenate(labels))
    second = _fitted([classes.second_features(shape, first) for shape in shapes], np.concatenate(labels))
    write_stages(classes.WEIGHTS, [first, second, read_stages(classes.WEIGHTS)[2]], credit)
    write_stages(classes.WEIGHTS, [first, second, _main_roads(data)], credit)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--split", default="val")
    parser.add_argument("--fit", action="store_true", help="fit the weights on `train`, and write them to the package")
    given = parser.parse_args()
    if given.fit:
        fit(given.data)
    else:
        print_table(["Measure", "Result"], measure(given.data / "rotterdam" / given.split))


if __name__ == "__main__":
    main()
