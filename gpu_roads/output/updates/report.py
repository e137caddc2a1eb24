"""An update as one HTML page for review: each addition, best first, and each contradicted road, with a picture."""

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from PIL import Image, ImageDraw

from gpu_roads.maps.alignment import ShiftField
from gpu_roads.maps.updating.old_map import OldMap
from gpu_roads.output.preview import excerpt
from gpu_roads.output.style import CASING, STATUS_COLOURS
from gpu_roads.output.updates.updated_map import ADDED, CONTRADICTED, KEPT, UpdatedMap
from gpu_roads.scene.scene import Scene
from gpu_roads.support.crs import WGS84, reproject
from gpu_roads.support.files import staged
from gpu_roads.support.vectors.features import cells_of

_SIDE, _LEAST_VIEW_M, _AROUND = 240, 120.0, 1.3
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width">
<style>body {{font: 15px system-ui; margin: 2em}} ol {{display: flex; flex-wrap: wrap; gap: 1.2em; padding: 0}}
li {{display: block; width: {width}px}} img {{display: block; margin-bottom: .3em}} small {{color: #555}}</style>
<h1>{title}</h1><p>{summary} Each picture shows the scene alone, and then with the map over it.</p>
"""


def picture_of(line: Any, status: str, old: OldMap, others: Any, scene: Scene, shifts: ShiftField) -> Image.Image:
    """The scene around a line of the frame, twice. `others` is an index of all added lines."""
    middle, side = np.reshape(line.bounds, (2, 2)).mean(axis=0), np.ptp(np.reshape(line.bounds, (2, 2)), axis=0).max()
    side, crs = max(_AROUND * side, _LEAST_VIEW_M), old.frame.crs
    corner = scene.from_world(middle + shifts.at(middle[None]), crs)[0] - side / 2
    plain, corner = excerpt(scene, corner, side, _SIDE)
    drawn, view = plain.resize((2 * _SIDE,) * 2), shapely.box(*(middle - side), *(middle + side))
    pen, mapped = ImageDraw.Draw(drawn), old.graph(old.is_road, view).segments
    for lines, kind, width in (
        (shapely.linestrings(mapped), KEPT, 3),
        (others.geometries[others.query(view)], ADDED, 2),
        ([line], status, 6),
    ):
        for xy in map(shapely.get_coordinates, lines):
            points = ((scene.from_world(xy + shifts.at(xy), crs) - corner) * 2 * _SIDE / side).ravel().tolist()
            for colour, wider in ((CASING, 3),) * (width > 3) + ((STATUS_COLOURS[kind], 0),):
                pen.line(points, fill=colour, width=width + wider, joint="curve")
    sheet = Image.new("RGB", (2 * _SIDE + 2, _SIDE), "white")
    sheet.paste(plain)
    sheet.paste(drawn.reduce(2), (_SIDE + 2, 0))
    return sheet


def write_report(target: Path, updated: UpdatedMap, old: OldMap, views: Sequence[tuple[Scene, ShiftField]]) -> None:
    frame, about = old.frame, updated.to_dict()
    added, flagged = (np.flatnonzero(updated.status == one) for one in (ADDED, CONTRADICTED))
    lines = {
        name: shapely.transform(updated.geometries[rows], frame.mover(updated.crs))
        for name, rows in ((ADDED, added), (CONTRADICTED, flagged))
    }
    outlines = shapely.STRtree(
        [
            shapely.transform(one.footprint(), lambda xy, s=one: frame.into(s.to_world(xy), s.georef.crs))
            for one, _ in views
        ]
    )
    rows = zip(updated.highway, updated.length_m, updated.confidence, strict=True)
    cells = zip(*(cells_of(one[flagged]) for one in updated.columns.values()), strict=True)
    captions = {
        ADDED: [f"confidence {chance:.2f}, {highway}, {length:.0f} m" for highway, length, chance in rows],
        CONTRADICTED: [
            ", ".join(f"{name}: {cell}" for name, cell in zip(updated.columns, row, strict=True) if cell is not None)[
                :300
            ]
            for row in cells
        ],
    }
    summary = "{added} roads of {added_km:.2f} km are added, and the scene contradicts {contradicted} old ones.".format(
        **about
    )
    others = shapely.STRtree(lines[ADDED])
    with staged(target) as file, open(file, "w", encoding="utf-8", errors="replace") as page:
        page.write(_HEAD.format(title=escape(f"Update of {old.whole.name}"), summary=summary, width=2 * _SIDE + 2))
        for status, heading in ((ADDED, "Added, best first"), (CONTRADICTED, "Not seen, though the ground is open")):
            page.write(f"<h2>{heading}</h2><ol>\n")
            for number, (line, caption) in enumerate(zip(lines[status], captions[status], strict=True), 1):
                middle, content = line.interpolate(0.5, normalized=True), io.BytesIO()
                picture_of(line, status, old, others, *views[outlines.nearest(middle)]).save(
                    content, "JPEG", quality=70
                )
                [(lon, lat)] = reproject(shapely.get_coordinates(middle), str(frame.crs), WGS84)
                page.write(
                    f'<li><img alt="" src="data:image/jpeg;base64,{base64.b64encode(content.getvalue()).decode()}">'
                    f"{number}. {escape(caption)} <small>{lat:.5f}, {lon:.5f}</small>\n"
                )
            page.write("</ol>\n")
