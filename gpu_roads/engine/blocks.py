"""What a worker does with a block: from its tiles' lines to its share of the network. Several scenes are fused."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
import shapely

from gpu_roads.engine.settings import recorded
from gpu_roads.engine.tasks import TileResult
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Method
from gpu_roads.network.blocks.lattice import BlockRoads, Lattice, cut_block, in_view, inside
from gpu_roads.network.forming import outline, pipeline
from gpu_roads.network.forming.pipeline import NetworkParams
from gpu_roads.network.graph import LOOKS_MAIN, OWNER, Graph
from gpu_roads.network.ground import polygons_of
from gpu_roads.network.lines import Floats, Lines
from gpu_roads.network.roads import Placement
from gpu_roads.network.traffic.prominence import NO_LOOKS, Looks
from gpu_roads.network.traffic.rules import for_routing
from gpu_roads.scene.scene import Scene
from gpu_roads.scene.validity.valid_area import joined_ground
from gpu_roads.support import timing
from gpu_roads.support.vectors.features import Bounds
from gpu_roads.support.version import __version__

_BENT_STEP_M = 10.0
_RIM_M = 100.0  # keeps the cut of a view clear of a scene's own border


def into_frame_of(scene: Scene, other: Scene) -> Callable[[Floats], Floats]:
    """The map of points from the frame of `other` to that of `scene`."""
    return (lambda xy: xy) if other is scene else lambda xy: scene.from_world(other.to_world(xy), other.georef.crs)


def in_frame_of(scene: Scene, other: Scene, area: Any) -> Any:
    """An area in the frame of `other`, in that of `scene`."""
    if other is scene:
        return area
    curved = shapely.segmentize(area, max(other.extent_m) / 16)
    return shapely.make_valid(shapely.transform(curved, into_frame_of(scene, other)))


def whole_area(scenes: Sequence[Scene]) -> Any:
    """The ground under any of the scenes, in the first one's frame."""
    return shapely.union_all([in_frame_of(scenes[0], scene, scene.footprint()) for scene in scenes])


def require_overlap(scenes: Sequence[Scene]) -> None:
    first = scenes[0]
    for other in scenes[1:]:
        if (first.georef.crs is None) != (other.georef.crs is None):
            raise InputError(
                f"{first.name} and {other.name}: only one has a CRS, so they cannot be fused; give both one"
            )
        common = shapely.intersection(first.footprint(), in_frame_of(first, other, other.footprint()))
        if shapely.buffer(common, -max(first.gsd, other.gsd)).is_empty:
            raise InputError(
                f"{first.name} and {other.name}: do not overlap, so they cannot be fused; use `gpu-roads batch`, "
                "with --merge for one network"
            )


def placement_of(methods: Sequence[Method[Any]]) -> Placement:
    """The network goes in the first scene's CRS, with a record of all that made it."""
    scene = methods[0].scene
    metadata = {
        "version": __version__,
        "scenes": [method.scene.name for method in methods],
        "configuration": [recorded(method) for method in methods],
    }
    name = "+".join(dict.fromkeys(method.name for method in methods))
    speeds, calibration = methods[0].network.speeds_kph, methods[0].calibration if len(methods) == 1 else None
    return Placement(scene.to_world, scene.georef.crs, not scene.stated_gsd, name, metadata, speeds, calibration)


def _ground_in(view: Bounds, scene: Scene, method: Method[Any], found: list[TileResult]) -> Any:
    """The valid ground of the method's scene in a block's view, which is in the frame of `scene`."""
    ground = joined_ground([tile.ground for tile in found], [tile.core for tile in found], method.grid)
    if np.isinf(view).all():
        return ground
    seen = in_view(shapely.buffer(in_frame_of(scene, method.scene, method.scene.footprint()), _RIM_M).envelope, view)
    return shapely.buffer(shapely.intersection(ground, in_frame_of(method.scene, scene, seen)), 0)


def in_block_view(methods: Sequence[Method[Any]], lattice: Lattice, block: int, tile: TileResult) -> TileResult:
    """What a block needs of a tile."""
    lines = tile.lines
    if lattice.shape != (1, 1):
        starts = into_frame_of(methods[0].scene, methods[tile.scene].scene)(lines.starts)
        lines = lines.where(inside(starts, lattice.view(block)))
    return TileResult(tile.core, lines, tile.ground, scene=tile.scene)


def _graph_of(lattice: Lattice, to_frame: Callable[[Floats], Floats], found: list[TileResult]) -> Graph:
    """The tiles' lines, with each vertex's owner."""
    graph = Graph.of(Lines.joined([tile.lines for tile in found]))
    return graph if lattice.shape == (1, 1) else graph.marked(**{OWNER: lattice.block_at(to_frame(graph.xy))})


class _Share(NamedTuple):
    """A scene's part in a block, in its own frame."""

    method: Method[Any]
    rated: Graph
    ground: Any
    weight: float


def _cleaned(graph: Graph, network: NetworkParams, ground: Any, aoi: Any) -> Graph:
    """The network on its valid ground, and within the area of interest."""
    if len(graph):
        graph = pipeline.clean(graph, network, ground)
    for area in (ground, aoi):
        if area is not None and len(graph):
            graph = outline.clip(graph, area)
    return graph


def _weighted(graph: Graph, share: _Share, scene: Scene) -> Graph:
    """A graph of the share as it enters the fusion, which is in the frame of `scene`."""
    moved = graph.moved(into_frame_of(scene, share.method.scene)(graph.xy))
    return replace(moved, confidence=graph.confidence * np.float32(share.weight))


def _own_network(share: _Share, scene: Scene) -> Graph:
    method, graph = share.method, share.rated
    if len(graph):
        graph = method.weigh(method.connect(graph), share.ground)
        graph = _cleaned(graph, method.network, share.ground, method.scene.aoi)
    return _weighted(graph, share, scene)


def _common_network(shares: Sequence[_Share], scene: Scene) -> Graph:
    """Hoheisel 2003, section 6.6.1: fuse the rated lines and connect them once, so that weak ones can be saved."""
    lead = max((share.method for share in shares), key=lambda method: method.line_fusion)
    graph = pipeline.fuse([_weighted(share.rated, share, scene) for share in shares], lead.network, agree=True)
    if not len(graph):
        return graph
    seen = [share for share in shares if not share.ground.is_empty]
    ground = shapely.union_all([in_frame_of(scene, share.method.scene, share.ground) for share in seen])
    aois = [in_frame_of(scene, one.method.scene, one.method.scene.aoi) for one in seen if one.method.scene.aoi]
    return _cleaned(lead.connect(graph), lead.network, ground, shapely.union_all(aois) if aois else None)


def _seen(share: _Share, scene: Scene) -> Any:
    """The ground on which the share's roads were looked for, in the frame of `scene`."""
    own, ground = share.method.scene, shapely.make_valid(share.ground)
    return in_frame_of(scene, own, polygons_of(ground if own.aoi is None else shapely.intersection(ground, own.aoi)))


def _looks(shares: Sequence[_Share], scene: Scene) -> Looks:
    found = [
        Looks(into_frame_of(scene, share.method.scene)(share.rated.xy), share.rated.marks[LOOKS_MAIN])
        for share in shares
        if LOOKS_MAIN in share.rated.marks
    ]
    return Looks._make(map(np.concatenate, zip(NO_LOOKS, *found, strict=True)))


def form_block(
    methods: Sequence[Method[Any]], lattice: Lattice, block: int, found: list[TileResult]
) -> tuple[BlockRoads, timing.Seconds]:
    """Form a block from the tiles in its view. Several scenes are fused in the first one's frame."""
    scene, network, shares = methods[0].scene, methods[0].network, []
    with timing.recording() as seconds, timing.timed("network"):
        for number, (method, weight) in enumerate(
            zip(methods, chain(network.fusion_weights, repeat(1.0)), strict=False)
        ):
            own = [tile for tile in found if tile.scene == number and not tile.ground.is_empty]
            graph = _graph_of(lattice, into_frame_of(scene, method.scene), own)
            ground = _ground_in(lattice.view(block), scene, method, own) if own else shapely.Polygon()
            shares.append(_Share(method, method.rate(graph) if len(graph) else graph, ground, weight))
        of_lines = [share for share in shares if share.method.line_fusion]
        if len(of_lines) > 1:
            graphs = [_own_network(share, scene) for share in shares if not share.method.line_fusion]
            graphs.append(_common_network(of_lines, scene))
        else:
            graphs = [_own_network(share, scene) for share in shares]
        area = whole_area([method.scene for method in methods])
        graph = pipeline.join(graphs, area, agree=True, given=network) if len(graphs) > 1 else graphs[0]
        placement = placement_of(methods)
        graph = for_routing(graph, in_view(area, lattice.view(block)), network, placement, looks=_looks(shares, scene))
        if scene.georef.is_spline:  # a straight line in the frame is bent on the map
            graph = graph.densified(_BENT_STEP_M)
        formed = cut_block(graph, block, placement)
        seen = in_view(shapely.union_all([_seen(share, scene) for share in shares]), lattice.cell(block))
    return formed._replace(ground=polygons_of(seen)), seconds
