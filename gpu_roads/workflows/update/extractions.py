"""The networks that an update extracts. They wait in files and are read a cell at a time, whatever the scene's size."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from gpu_roads.engine import run
from gpu_roads.engine.delivery import Destination
from gpu_roads.engine.settings import Settings
from gpu_roads.maps.alignment import LocalShift, ShiftField
from gpu_roads.maps.comparison import Frame
from gpu_roads.maps.matching import parallel_intervals
from gpu_roads.maps.reading import read_map
from gpu_roads.maps.updating.additions import unmapped
from gpu_roads.maps.updating.old_map import OldMap
from gpu_roads.network.blocks.lattice import inside
from gpu_roads.network.graph import SOURCE_ID, Graph
from gpu_roads.network.ground import Ground
from gpu_roads.network.highways import HIGHWAYS
from gpu_roads.network.lines import Floats, Lines
from gpu_roads.scene.sources.delivery import Source
from gpu_roads.support.vectors.features import Window
from gpu_roads.support.vectors.ogr import describe_lines

# The shift is sought in squares, and a cell has so many of those a side.
SQUARE_M, _SQUARES, _MARGIN_M = 800.0, 5, 200.0
_STEP_M = 20.0
# An old road is seen if a line runs this near it.
_SUPPORT_M, _SUPPORT_DEG = 12.0, 35.0


@contextmanager
def _only_warnings() -> Iterator[None]:
    logger = logging.getLogger("gpu_roads")
    level = logger.level
    logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)


@dataclass(frozen=True, eq=False)
class Extraction:
    """One scene's network."""

    file: Path
    frame: Frame

    @classmethod
    def made(cls, source: Source, settings: Settings, file: Path, frame: Frame, progress: Any = None) -> "Extraction":
        """An interrupted run may have left the file, or a part of its work."""
        if not file.exists():
            with _only_warnings():
                run.run([source], settings, Destination(file), progress=progress)  # type: ignore[list-item]
        return cls(file, frame)

    @cached_property
    def _described(self) -> Any:
        return describe_lines(self.file)

    @cached_property
    def ground(self) -> Any:
        """What was seen, in the frame."""
        ground = Ground.in_record(self._described[2])
        assert ground is not None
        area = shapely.make_valid(shapely.transform(ground.area, self.frame.mover(self._described[0])))
        shapely.prepare(area)
        return area

    def _cells(self, shifts: ShiftField | None = None) -> Iterator[tuple[Any, Graph]]:
        """Each cell, and the roads in and around it. With `shifts`, they are in the old map's position."""
        side, crs = SQUARE_M * _SQUARES, self._described[0]
        low, high = (np.reshape(self.ground.bounds, (2, 2)) + np.array([[-_MARGIN_M], [_MARGIN_M]])) // side
        for col, row in product(*map(np.arange, low, high + 1)) if not self.ground.is_empty else ():
            cell = shapely.box(col * side, row * side, (col + 1) * side, (row + 1) * side)
            if shapely.intersects(self.ground, around := _around(cell)):
                bounds = Window(around.bounds, self.frame.crs).in_crs(crs)
                roads = read_map(self.file, within=bounds and Window(bounds)).moved(self.frame.mover(crs))
                graph = roads.graph()
                code = (roads.tags.classes[:, None] == HIGHWAYS).argmax(axis=1)[graph.attributes[SOURCE_ID]]
                graph = replace(graph, attributes=graph.attributes | {"highway": code}).densified(_STEP_M)
                yield cell, graph if shifts is None or not len(graph) else graph.moved(graph.xy - shifts.at(graph.xy))

    def shifts(self, old: OldMap, limit: float) -> ShiftField:
        squares = {}
        for cell, roads in self._cells():
            mapped = old.graph(old.is_road, _around(cell))
            mapped = mapped.keep(np.arange(len(mapped))).densified(_STEP_M)
            sides = roads, mapped.keep(shapely.intersects_xy(self.ground, *mapped.middles.T))
            first = np.round(np.divide(cell.bounds[:2], SQUARE_M)).astype(int)
            for col, row in (first + np.mgrid[:_SQUARES, :_SQUARES].reshape(2, -1).T).tolist():
                bounds = col * SQUARE_M, row * SQUARE_M, (col + 1) * SQUARE_M, (row + 1) * SQUARE_M
                ours, theirs = (one.keep(inside(one.middles, bounds)) for one in sides)
                squares[col, row] = LocalShift.of(ours, theirs, limit)
        return ShiftField.of(squares or {(0, 0): LocalShift(np.zeros(2), np.zeros((2, 2)), 0.0)}, SQUARE_M)

    def unmapped(self, old: OldMap, shifts: ShiftField) -> Graph:
        parts = []
        for cell, roads in self._cells(shifts):
            if len(roads) and len(new := unmapped(roads, old, _around(cell))):
                parts.append(new.keep(inside(new.middles, cell.bounds)).lines())
        return Graph.of(Lines.joined(parts))

    def support(self, old: OldMap, shifts: ShiftField) -> tuple[Floats, Floats]:
        """The metres of each old way that lie on the ground, and those of them that a road runs along."""
        seen, found = np.zeros((2, len(old.ways)))
        for cell, roads in self._cells(shifts):
            mapped = old.graph(old.is_plain, cell)
            mapped = mapped.keep(np.arange(len(mapped))).densified(_STEP_M)
            mapped = mapped.keep(inside(mapped.middles, cell.bounds))
            if len(mapped):
                metres = mapped.lengths * shapely.intersects_xy(
                    self.ground, *(mapped.middles + shifts.at(mapped.middles)).T
                )
                share = parallel_intervals(mapped, roads, _SUPPORT_M, _SUPPORT_DEG).share(len(mapped))
                for total, values in ((seen, metres), (found, metres * share)):
                    np.add.at(total, mapped.attributes[SOURCE_ID], values)
        return seen, found


def _around(cell: Any) -> Any:
    return shapely.buffer(cell, _MARGIN_M, join_style="mitre")
