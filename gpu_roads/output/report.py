"""An evaluation as one HTML page that needs nothing else."""

import base64
import html
import io
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpu_roads.evaluation.scores import Evaluation
from gpu_roads.maps.comparison import Comparison
from gpu_roads.maps.matching import capsule_intervals
from gpu_roads.maps.reading import RoadMap
from gpu_roads.maps.stretches import Stretches, cut
from gpu_roads.network.graph import SOURCE_ID
from gpu_roads.network.lines import Floats, Indices
from gpu_roads.network.traffic.overpasses import crossings_without_node
from gpu_roads.output.preview import picture
from gpu_roads.output.style import BRIDGE, LOOKS, look_of
from gpu_roads.scene.scene import Scene
from gpu_roads.support.files import staged
from gpu_roads.support.vectors.features import cells_of

_MATCHED, _FALSE, _MISSED = range(3)
_MAX_LABEL = 300
_NO_CLASS = "#8fa3b0"


def _packed(values: Any, dtype: str) -> str:
    return base64.b64encode(np.asarray(values).astype(dtype).tobytes()).decode()


def _class_numbers(side: RoadMap) -> Indices:
    """Each line's place in `LOOKS`, or the one after the last."""
    colours = [look.colour for look in LOOKS.values()]
    return np.array([colours.index(look_of(one).colour) if one else len(LOOKS) for one in side.tags.classes], np.uint8)


def _backdrop(scene: Scene, comparison: Comparison, shift: Floats, longest: int) -> dict[str, Any]:
    image, resolution = picture(scene, min(longest, max(scene.shape)))
    corners = np.array([(0, 0), (image.width, 0), (0, image.height)]) * resolution
    origin, right, down = comparison.frame.into(scene.to_world(corners), scene.georef.crs) + shift
    stream = io.BytesIO()
    image.save(stream, "JPEG", quality=82)
    return {
        "url": "data:image/jpeg;base64," + base64.b64encode(stream.getvalue()).decode(),
        "matrix": [*((right - origin) / image.width), *((down - origin) / image.height), *origin],
    }


def _map_data(comparisons: Sequence[Comparison], scenes: Sequence[Scene | None], buffer: float) -> dict[str, Any]:
    """Several comparisons lie side by side, each in a cell of a grid."""
    extents = [
        np.vstack([one.roads.xy, one.reference.xy]) if len(one.roads.xy) + len(one.reference.xy) else np.zeros((1, 2))
        for one in comparisons
    ]
    cell, across = 1.3 * max(float(np.ptp(xy, axis=0).max()) for xy in extents), math.ceil(math.sqrt(len(comparisons)))
    xy, counts, kinds, features, classes, labels, images = [], [], [], [], [], list[str](), []
    overpasses = []
    for number, (one, scene, extent) in enumerate(zip(comparisons, scenes, extents, strict=True)):
        shift = np.array([number % across, -(number // across)]) * cell - (extent.min(axis=0) + extent.max(axis=0)) / 2
        roads, reference = (side.unconnected_graph(one.area) for side in (one.roads, one.reference))
        pieces, is_matched = cut(roads, capsule_intervals(roads, reference, buffer))
        wanted, is_found = cut(reference, capsule_intervals(reference, roads, buffer))
        missed = wanted.keep(~is_found & ~one.reference.is_optional[wanted.attributes[SOURCE_ID]])
        layers = [
            (one.roads, pieces, np.where(is_matched, _MATCHED, _FALSE)),
            (one.reference, missed, np.full(len(missed), _MISSED)),
        ]
        for side, graph, kind in layers:
            found = Stretches.of(graph, kind)
            xy.append(found.chains.xy + shift)
            counts.append(np.diff(found.chains.offsets))
            kinds.append(found.kind)
            classes.append(_class_numbers(side)[found.source_id])
            used, index = np.unique(found.source_id, return_inverse=True)
            features.append(index + len(labels))
            labels += [
                ", ".join(f"{key}: {cell}" for key, cell in zip(side.columns, row, strict=True) if cell is not None)[
                    :_MAX_LABEL
                ]
                for row in zip(*(cells_of(column[used]) for column in side.columns.values()), strict=True)
            ] or [""] * len(used)
        overpasses.append(crossings_without_node(one.roads.graph(one.area)).xy + shift)
        if scene is not None:
            images.append(_backdrop(scene, one, shift, 4096 // across))
    arrays = {"xy": (xy, "<f4"), "counts": (counts, "<u4"), "kinds": (kinds, "u1"), "features": (features, "<u4")}
    arrays |= {"classes": (classes, "u1"), "overpasses": (overpasses, "<f4")}
    return {name: _packed(np.concatenate(parts), dtype) for name, (parts, dtype) in arrays.items()} | {
        "labels": labels,
        "images": images,
        "looks": [[name, look.colour] for name, look in LOOKS.items()] + [["no class", _NO_CLASS]],
        "bridge": BRIDGE,
    }


def write_report(
    target: Path, title: str, scores: Evaluation, comparisons: Sequence[Comparison], scenes: Sequence[Scene | None]
) -> None:
    fields = {
        "title": html.escape(title),
        "rows": "".join(
            "<tr><th>{}<small>{}</small></th><td>{}</td></tr>".format(*map(html.escape, (name, meaning, value)))
            for name, value, meaning in scores.rows()
        ),
        "classes": "".join(
            "<tr><th>{}</th><td>{}</td><td>{}</td><td>{}</td><td>{}</td></tr>".format(*map(html.escape, row))
            for row in scores.class_rows()
        ),
        # With no "<" in it, no name or attribute can end the script.
        "data": json.dumps(_map_data(comparisons, scenes, scores.buffer_m), separators=(",", ":")).replace(
            "<", "\\u003c"
        ),
    }
    page = re.sub(
        r"\{\{(\w+)\}\}", lambda found: fields[found[1]], Path(__file__).with_name("report.html").read_text("utf-8")
    )
    with staged(target) as file:
        file.write_text(page, "utf-8", errors="replace")
