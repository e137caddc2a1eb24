"""From all tiles' lines to one network on the map; from several scenes' networks to one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from gpu_roads.engine.settings import recorded
from gpu_roads.engine.tasks import TileResult
from gpu_roads.errors import InputError
from gpu_roads.methods.base import Method
from gpu_roads.network import forming, outline, twins
from gpu_roads.network.forming import NetworkParams
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Lines
from gpu_roads.network.roads import finish
from gpu_roads.output.road_network import RoadNetwork
from gpu_roads.scene.ground import joined_ground
from gpu_roads.scene.scene import Scene
from gpu_roads.support.version import __version__

# Two images of one place are seldom registered better than this.
TWIN_M = 8.0
_JOINING = NetworkParams(
    fuse_m=TWIN_M,
    gap_m=20.0,
    undershoot_m=TWIN_M,
    min_network_m=0.0,
    spur_m=TWIN_M,
    stub_m=20.0,
    smooth_passes=0,
    border_m=0.0,
)


def form(method: Method[Any], found: TileResult) -> Graph:
    """The clean network of one scene, in its frame and on its valid ground."""
    graph, ground = Graph.of(found.lines), joined_ground(found.ground, method.grid)
    if ground.is_empty:
        return Graph.of(Lines.empty())
    if len(graph):
        graph = method.connect(graph)
    if len(graph):
        graph = forming.clean(graph, method.network, ground)
    for area in (ground, method.scene.aoi):
        if area is not None and len(graph):
            graph = outline.clip(graph, area)
    return graph


def join(graphs: Sequence[Graph], area: Any, *, agree: bool) -> Graph:
    """One network from several in one frame, with no twins where they overlap."""
    graph = Graph.joined(
        [replace(one, marks={"source": np.full(len(one.xy), number)}) for number, one in enumerate(graphs)]
    )
    if not len(graph):
        return graph
    graph = forming.connect(twins.remove_twins(graph, TWIN_M, 30.0, agree=agree), _JOINING)
    return forming.clean(graph, _JOINING, area)


def _into(scene: Scene, other: Scene) -> Any:
    return lambda xy: scene.from_world(other.to_world(xy), other.georef.crs)


def _footprint_in(scene: Scene, other: Scene) -> Any:
    return shapely.make_valid(
        shapely.transform(shapely.segmentize(other.footprint(), max(other.extent_m) / 16), _into(scene, other))
    )


def require_overlap(scenes: Sequence[Scene]) -> None:
    first = scenes[0]
    for other in scenes[1:]:
        if (first.georef.crs is None) != (other.georef.crs is None):
            raise InputError(
                f"{first.name} and {other.name}: only one has a CRS, so they cannot be fused; give both one"
            )
        common = shapely.intersection(first.footprint(), _footprint_in(first, other))
        if shapely.buffer(common, -max(first.gsd, other.gsd)).is_empty:
            raise InputError(
                f"{first.name} and {other.name}: do not overlap, so they cannot be fused; use `gpu-roads batch`, "
                "with --merge for one network"
            )


def assemble(methods: Sequence[Method[Any]], graphs: Sequence[Graph]) -> RoadNetwork:
    """The network in the first scene's CRS. Several scenes are fused (Hoheisel 2003, section 6.6)."""
    scene, graph = methods[0].scene, graphs[0]
    if len(methods) > 1:
        moved = [
            one.moved(_into(scene, method.scene)(one.xy)) for method, one in zip(methods[1:], graphs[1:], strict=True)
        ]
        area = shapely.union_all([scene.footprint(), *(_footprint_in(scene, method.scene) for method in methods[1:])])
        graph = join([graph, *moved], area, agree=True)
    metadata = {
        "version": __version__,
        "scenes": [method.scene.name for method in methods],
        "configuration": [recorded(method) for method in methods],
    }
    name = "+".join(dict.fromkeys(method.name for method in methods))
    return RoadNetwork.of(
        finish(graph, scene.to_world, scene.georef.crs, geodesic=not scene.stated_gsd, method=name, metadata=metadata)
    )
