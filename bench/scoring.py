"""Scoring a way of finding roads on labelled scenes."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import gpu_roads
from gpu_roads.config import MapOptions
from gpu_roads.engine.maps import open_comparison
from gpu_roads.evaluation.scores import Evaluation, brief_tally, figures

BUFFER_M = 5.0
Finder = Callable[[Path], gpu_roads.RoadNetwork]


def labels_of(image: Path) -> Path:
    return image.parents[1] / "roads" / f"{image.stem}.geojson"


def score(
    images: Iterable[Path],
    find: Finder,
    ground: Callable[[Path], Path] = Path,
    labels: Callable[[Path], Path] = labels_of,
    buffer_m: float = BUFFER_M,
) -> Evaluation:
    """Pool the scores of all scenes. `ground` gives the raster on whose valid pixels a scene is scored."""
    sums: Counter[str] = Counter()
    for image in images:
        comparison = open_comparison(find(image), labels(image), MapOptions(), aoi=ground(image), one_of_many=True)[0]
        sums.update(brief_tally(comparison, buffer_m, 0))
    return figures(sums, buffer_m)


def cell(scores: Evaluation) -> str:
    """The scores as a table shows them: quality (completeness, correctness) APLS."""
    return f"**{scores.quality:.3f}** ({scores.completeness:.2f}, {scores.correctness:.2f}) {scores.apls:.2f}"
