"""The networks of neighbouring scenes as one, formed in blocks as a scene's network is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from gpu_roads.engine.flow import Recipe
from gpu_roads.errors import InputError
from gpu_roads.network import forming
from gpu_roads.network.blocks import BlockRoads, Lattice, cut_block, in_view, inside
from gpu_roads.network.forming import NetworkParams
from gpu_roads.network.graph import OWNER, Graph
from gpu_roads.network.lines import Floats, Lines, line_numbers, step_starts
from gpu_roads.network.roads import Placement
from gpu_roads.network.traffic.overpasses import Known, crossings_without_node
from gpu_roads.network.traffic.rules import for_routing
from gpu_roads.network.traffic.shape import FAR_M
from gpu_roads.support import timing
from gpu_roads.support.crs import WGS84, is_geographic, is_on_earth, local_crs, reproject, wrap_longitude
from gpu_roads.support.files import stamps
from gpu_roads.support.vectors import LINES, Bounds, describe_lines, read_features
from gpu_roads.support.version import __version__

_EVERYWHERE = shapely.box(-1e8, -1e8, 1e8, 1e8)
# Long edges are cut to this, so that a block's view holds all of a road that it needs.
_LONGEST_EDGE_M = 64.0


@dataclass(frozen=True)
class _Frame:
    """A projection in true metres around the longitude `middle`, and the CRS of the merged network."""

    projection: str
    middle: float
    crs: str

    def to_world(self, xy: Floats) -> Floats:
        world = reproject(xy, self.projection, self.crs)
        return wrap_longitude(world, self.middle) if is_geographic(self.crs) else world


@dataclass(frozen=True)
class _Source:
    """One scene's network: its extent in its own CRS, and in the frame."""

    file: Path
    crs: str
    extent: Bounds
    bounds: Bounds


def _outline(bounds: Any) -> Floats:
    box = shapely.box(*bounds)
    return shapely.get_coordinates(shapely.segmentize(box, box.length / 64) if box.length else box)


def _bounds_of(xy: Floats) -> Bounds:
    (left, top), (right, bottom) = xy.min(axis=0).tolist(), xy.max(axis=0).tolist()
    return left, top, right, bottom


def _roads_in(source: _Source, view: Bounds, frame: _Frame) -> tuple[Graph, Known]:
    """The source's roads in a block's view, and their overpasses. Only those are read from its file."""
    wanted = np.clip(np.reshape(view, (2, 2)), source.bounds[:2], source.bounds[2:]) + np.array([[-1], [1]])
    outline = reproject(_outline(wanted.ravel()), frame.projection, source.crs)
    if is_geographic(source.crs):
        outline = wrap_longitude(outline, source.extent[0])
    roads = read_features(source.file, LINES, attributes=True, may_be_empty=True, within=_bounds_of(outline))
    lines = Lines.of_geometries(roads.geometries, roads.columns["width_m"], roads.columns["confidence"])
    lines = replace(lines, xy=reproject(lines.xy, source.crs, frame.projection))
    starts = step_starts(lines.offsets)
    # Networks of format version 1 have no layers.
    layer = roads.columns.get("layer", np.zeros(len(lines)))[line_numbers(lines.offsets)[starts]]
    vertex = np.unique(lines.xy @ (1, 1j), return_inverse=True)[1]
    xy = np.empty((vertex.max(initial=-1) + 1, 2))
    xy[vertex] = lines.xy
    steps = Graph(xy, np.column_stack([vertex[starts], vertex[starts + 1]]), layer, layer, traits={"layer": layer})
    graph = Graph.of(lines).densified(_LONGEST_EDGE_M)
    return graph.keep(inside(graph.middles, view)), crossings_without_node(steps)


def _as_given(_: Any, source: _Source) -> _Source:
    return source


def _nothing(_: _Source) -> None:
    """There is nothing to tell of a source."""


def _form_block(
    shared: tuple[_Frame, Placement, bool], lattice: Lattice, block: int, sources: list[_Source]
) -> tuple[BlockRoads, timing.Seconds]:
    frame, placement, overpasses = shared
    graphs, known = zip(*(_roads_in(source, lattice.view(block), frame) for source in sources), strict=True)
    owned = [replace(graph, marks=graph.marks | {OWNER: lattice.block_at(graph.xy)}) for graph in graphs]
    kept = Known._make(map(np.concatenate, zip(*known, strict=True)))
    graph = forming.join(owned, _EVERYWHERE, agree=False)
    # The scenes' own borders are not known here, so the roads' extent stands for them.
    extent = shapely.box(*_bounds_of(graph.xy)) if len(graph) else _EVERYWHERE
    graph = for_routing(graph, in_view(extent, lattice.view(block)), overpasses=overpasses, known=kept)
    return cut_block(graph, block, placement), {}


def plan_merge(files: Sequence[Path], methods: Sequence[str], params: NetworkParams) -> Recipe:
    """Lay out the merging of networks, in their CRS if they have one in common and else in degrees."""
    described = {}
    for file in files:
        crs, extent = describe_lines(file)
        if crs is None or not is_on_earth(crs):
            raise InputError(
                f"{file}: has no CRS, so it cannot be merged; georeference its scene, or leave out --merge"
            )
        described[file] = crs, extent
    systems = {crs for crs, _ in described.values()}
    with_roads = [(file, crs, extent) for file, (crs, extent) in described.items() if extent is not None]
    _, first_crs, first_extent = with_roads[0] if with_roads else (None, WGS84, (0.0, 0.0))
    corner = np.array(first_extent[:2])
    middle = float(reproject(corner[None], first_crs, WGS84)[0, 0])
    frame = _Frame(str(local_crs(corner, first_crs)), middle, systems.pop() if len(systems) == 1 else WGS84)
    sources = [
        _Source(file, crs, extent, _bounds_of(reproject(_outline(extent), crs, frame.projection)))
        for file, crs, extent in with_roads
    ]
    metadata = {"version": __version__, "merged": [file.name for file in files]}
    placement = Placement(frame.to_world, frame.crs, True, "+".join(sorted(set(methods))), metadata, params.speeds_kph)
    bounds = _bounds_of(np.reshape([source.bounds for source in sources] or np.zeros(4), (-1, 2)))
    return Recipe(
        lattice=Lattice.over(bounds, FAR_M, params.block_m),
        shared=(frame, placement, params.overpasses),
        tiles=[(source, source.bounds) for source in sources],
        find=_as_given,
        form=_form_block,
        tell=_nothing,
        nothing=placement.nothing(),
        identity={"run": metadata, "network": params.model_dump(), "files": stamps(map(str, files))},
    )
