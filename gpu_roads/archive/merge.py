"""The networks of neighbouring scenes as one, formed in blocks as a scene's network is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from gpu_roads.archive.regions import Region, lay_out
from gpu_roads.engine.execution.flow import Recipe
from gpu_roads.errors import InputError
from gpu_roads.maps.reading import read_map
from gpu_roads.network.blocks.lattice import BlockRoads, Lattice, cut_block, in_view, inside
from gpu_roads.network.forming import pipeline
from gpu_roads.network.forming.pipeline import NetworkParams
from gpu_roads.network.graph import OWNER, Graph
from gpu_roads.network.ground import Ground, polygons_of
from gpu_roads.network.highways import FAR_M
from gpu_roads.network.lines import Floats
from gpu_roads.network.roads import Placement
from gpu_roads.network.traffic.overpasses import Known, crossings_without_node
from gpu_roads.network.traffic.rules import for_routing
from gpu_roads.support import timing
from gpu_roads.support.crs import WGS84, is_on_earth
from gpu_roads.support.location import stamps
from gpu_roads.support.vectors.features import Bounds, Window
from gpu_roads.support.vectors.ogr import describe_lines
from gpu_roads.support.version import __version__

_EVERYWHERE = shapely.box(-1e8, -1e8, 1e8, 1e8)
# Long edges are cut to this, so that a block's view holds all of a road that it needs.
_LONGEST_EDGE_M = 64.0
# Rounding and reprojection leave a crack narrower than twice this between scenes that touch.
_CRACK_M = 0.5


@dataclass(frozen=True)
class _Source:
    """One scene's network."""

    file: Path
    crs: str
    extent: Bounds | None  # of its roads, in its own CRS
    region: Region
    bounds: Bounds  # of its roads and its ground, in the frame
    ground: Any  # in the frame; None if that of any of the networks is not known


def _outline(bounds: Any) -> Floats:
    box = shapely.box(*bounds)
    return shapely.get_coordinates(shapely.segmentize(box, box.length / 64) if box.length else box)


def _bounds_of(xy: Floats) -> Bounds:
    (left, top), (right, bottom) = xy.min(axis=0).tolist(), xy.max(axis=0).tolist()
    return left, top, right, bottom


def _roads_in(source: _Source, view: Bounds) -> tuple[Graph, Known]:
    """The source's roads in a block's view, and their overpasses. Only those are read from its file."""
    wanted = np.clip(np.reshape(view, (2, 2)), source.bounds[:2], source.bounds[2:]) + np.array([[-1], [1]])
    outline = source.region.out_of(_outline(wanted.ravel()), source.crs, source.extent and source.extent[0])
    roads = read_map(source.file, within=Window(_bounds_of(outline)))
    graph = roads.moved(partial(source.region.into, crs=source.crs)).graph()
    known = crossings_without_node(graph)
    # Classes and levels are decided anew, on the whole.
    graph = replace(graph, attributes={}).densified(_LONGEST_EDGE_M)
    return graph.keep(inside(graph.middles, view)), known


def _as_given(_: Any, source: _Source) -> _Source:
    return source


def _nothing(_: _Source) -> None:
    """There is nothing to tell of a source."""


def _ground_in(view: Bounds, sources: list[_Source]) -> Any:
    if sources[0].ground is None:
        return None
    grown = shapely.buffer([in_view(source.ground, view) for source in sources], _CRACK_M, join_style="mitre")
    return shapely.buffer(shapely.union_all(grown), -_CRACK_M, join_style="mitre")


def _form_block(
    shared: tuple[Placement, NetworkParams], lattice: Lattice, block: int, sources: list[_Source]
) -> tuple[BlockRoads, timing.Seconds]:
    (placement, params), view = shared, lattice.view(block)
    graphs, known = zip(*(_roads_in(source, view) for source in sources), strict=True)
    owned = [replace(graph, marks=graph.marks | {OWNER: lattice.block_at(graph.xy)}) for graph in graphs]
    kept, ground = Known._make(map(np.concatenate, zip(*known, strict=True))), _ground_in(view, sources)
    graph = pipeline.join(owned, _EVERYWHERE if ground is None else ground, agree=False)
    # Where the scenes' own borders are not known, the roads' extent stands for them.
    extent = shapely.box(*_bounds_of(graph.xy)) if len(graph) else _EVERYWHERE
    graph = for_routing(graph, in_view(extent if ground is None else ground, view), params, placement, kept)
    seen = None if ground is None else polygons_of(in_view(ground, lattice.cell(block)))
    return cut_block(graph, block, placement)._replace(ground=seen), {}


def plan_merge(files: Sequence[Path], methods: Sequence[str], params: NetworkParams) -> Recipe:
    """Lay out the merging of networks, in their CRS if they have one in common and else in degrees."""
    described, systems, has_ground = [], set[str](), True
    for file in files:
        crs, extent, record = describe_lines(file)
        if crs is None or not is_on_earth(crs):
            raise InputError(
                f"{file}: has no CRS, so it cannot be merged; georeference its scene, or leave out --merge"
            )
        systems.add(crs)
        ground = Ground.in_record(record)
        has_ground &= ground is not None
        area = shapely.Polygon() if ground is None else ground.area
        boxes = [box for box in (extent, None if area.is_empty else area.bounds) if box is not None]
        if boxes:
            described.append((file, crs, extent, area, _outline(_bounds_of(np.reshape(boxes, (-1, 2))))))
    outlines = [(outline, crs) for _, crs, _, _, outline in described]
    frame, regions = lay_out(outlines, systems.pop() if len(systems) == 1 else WGS84)
    sources = []
    for (file, crs, extent, area, outline), region in zip(described, regions, strict=True):
        into = partial(region.into, crs=crs)
        seen = shapely.make_valid(shapely.transform(area, into)) if has_ground else None
        sources.append(_Source(file, crs, extent, region, _bounds_of(into(outline)), seen))
    metadata = {"version": __version__, "merged": [file.name for file in files]}
    placement = Placement(frame.to_world, frame.crs, True, "+".join(sorted(set(methods))), metadata, params.speeds_kph)
    bounds = _bounds_of(np.reshape([source.bounds for source in sources] or np.zeros(4), (-1, 2)))
    return Recipe(
        lattice=Lattice.over(bounds, FAR_M, params.block_m),
        shared=(placement, params),
        tiles=[(source, source.bounds) for source in sources],
        find=_as_given,
        form=_form_block,
        tell=_nothing,
        placement=placement,
        identity={"run": metadata, "network": params.model_dump(), "files": stamps(map(str, files)), "frame": bounds},
    )
