"""What a driver and a mapper see in the networks of two towns: routes, junctions, loops, classes and directions."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

import gpu_roads
from bench.scenes import arguments
from bench.scoring import BUFFER_M, labels_of
from bench.tables import print_table
from gpu_roads.config import MapOptions
from gpu_roads.engine.maps import open_comparison
from gpu_roads.maps.matching import nearest_places
from gpu_roads.network.faces import Faces
from gpu_roads.network.geometry import dot, near_pairs, point_index
from gpu_roads.network.graph import DIRECTION, SOURCE_ID, Graph
from gpu_roads.network.paths import cost_matrix

TOWNS = ("pardubice", "chateaugiron")
_MAIN = ("motorway", "trunk", "primary", "secondary", "tertiary")
_PLACES, _OFF_ROAD_M, _LEAST_ROUTE_M, _JUNCTION_M = 300, 25.0, 300.0, 12.0
_LOOP_M2, _TRUE_LOOP_M2 = 1500.0, 6000.0


def _routes(found: Graph, true: Graph, is_public: Any) -> float:
    from scipy.sparse.csgraph import dijkstra

    weights = true.lengths * is_public
    places = true.middles[np.random.default_rng(0).choice(len(true), _PLACES, p=weights / weights.sum())]
    lengths = []
    for graph in (true, found):
        off, vertex = point_index(graph.xy).query(places)
        lengths.append(dijkstra(cost_matrix(len(graph.xy), graph.edges, graph.lengths), indices=vertex)[:, vertex])
    is_asked, is_near = np.isfinite(lengths[0]) & (lengths[0] > _LEAST_ROUTE_M), off <= _OFF_ROAD_M
    is_right = np.abs(lengths[1][is_asked] / lengths[0][is_asked] - 1) <= 0.1
    return float(np.mean(is_right & np.outer(is_near, is_near)[is_asked]))


def _share_near(points: Any, others: Any) -> float:
    first, second = near_pairs(np.vstack([points, others]), _JUNCTION_M)
    return len(np.unique(first[(first < len(points)) & (second >= len(points))])) / len(points)


def measures(image: Path, config: str | None) -> dict[str, str]:
    comparison = open_comparison(gpu_roads.extract(image, config=config), labels_of(image), MapOptions())[0]
    roads, labels = comparison.roads, comparison.reference
    found, true = (side.graph(comparison.area).densified(3.0) for side in (roads, labels))
    is_public = ~labels.is_optional[true.attributes[SOURCE_ID]]
    ours, public = (one.xy[one.degree > 2] for one in (found, true.keep(is_public)))
    blocks = shapely.get_parts(shapely.polygonize([shapely.union_all(labels.geometries)]))
    centres = Faces.of(found, _LOOP_M2).centre
    is_true = shapely.contains_xy(
        shapely.union_all(blocks[shapely.area(blocks) < _TRUE_LOOP_M2]), centres.real, centres.imag
    )
    edge, twin, _ = nearest_places(true, found.middles, BUFFER_M)
    metres, sides = found.lengths[edge], ((roads, found, edge), (labels, true, twin))
    said, wanted = (
        np.isin([name.removesuffix("_link") for name in side.tags.classes], _MAIN)[graph.attributes[SOURCE_ID][own]]
        for side, graph, own in sides
    )
    driven, allowed = (
        graph.vectors[own] * (side.tags.oneway[graph.attributes[SOURCE_ID]] * graph.attributes[DIRECTION])[own, None]
        for side, graph, own in sides
    )
    theirs = true.xy[true.degree > 2]
    right = metres @ (dot(driven, allowed) > 0)
    oneway = [right / max(metres @ one.any(axis=1), 1e-9) for one in (driven, allowed)]
    return {
        "routes within 10% of the true length": f"{_routes(found, true, is_public):.2f}",
        "junctions, precision / recall": f"{_share_near(ours, theirs):.2f} / {_share_near(public, ours):.2f}",
        "false loops": str(np.count_nonzero(~is_true)),
        "F1 of the main roads": f"{2 * metres @ (said & wanted) / (metres @ said + metres @ wanted):.2f}",
        "one-ways, precision / recall": "{:.2f} / {:.2f}".format(*oneway) if "oneway" in labels.columns else "",
        "share of the longest piece": f"{np.bincount(found.component, found.lengths).max() / found.lengths.sum():.2f}",
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--config")
    given = parser.parse_args()
    columns = [measures(min((given.data / name / "val/images").glob("*.tif")), given.config) for name in TOWNS]
    print_table(
        ["Measure", *(f"`{name}`" for name in TOWNS)], ([key, *(one[key] for one in columns)] for key in columns[0])
    )


if __name__ == "__main__":
    main()
