"""The steps from loose lines to a clean network, in order. All methods share them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from gpu_roads.config import Params
from gpu_roads.network.forming import carriageways, cleaning, duplicates, gaps, junctions, loops, outline, smoothing
from gpu_roads.network.graph import ON_RING, Graph
from gpu_roads.network.highways import FAR_M, SPEEDS_KPH

if TYPE_CHECKING:
    Highway = str
else:
    Highway = Literal[tuple(SPEEDS_KPH)]
Speed = Annotated[float, Field(ge=1, le=300)]
Weight = Annotated[float, Field(ge=0, le=1)]


class NetworkParams(Params):
    """A length of 0 turns its step off. Each method has its own defaults."""

    twin_m: float = Field(0.0, ge=0, le=100, description="lines side by side within this become one")
    fuse_m: float = Field(0.0, ge=0, le=100, description="ends within this are joined")
    gap_m: float = Field(20.0, ge=0, le=500, description="the longest gap between ends in line that is bridged")
    gap_cone_deg: float = Field(15.0, ge=0, le=90, description="how far off an end's heading the other may lie")
    gap_turn_deg: float = Field(45.0, ge=0, le=90, description="how far the headings of bridged ends may differ")
    undershoot_m: float = Field(12.0, ge=0, le=200, description="ends run on this far to meet a road")
    touch_m: float = Field(
        0.0, ge=0, le=100, description="ends and sharp bends this near each other or a junction are linked"
    )
    junction_m: float = Field(5.0, ge=0, le=100, description="junctions within this become one")
    junction_widths: float = Field(1.2, ge=0, le=10, description="the same, in road widths")
    spur_m: float = Field(10.0, ge=0, le=500, description="shorter dead ends go")
    spur_widths: float = Field(1.2, ge=0, le=20, description="the same, in widths of the road that they leave")
    stub_m: float = Field(30.0, ge=0, le=500, description="shorter dead ends go if they hug another road")
    stub_deg: float = Field(25.0, ge=0, le=90, description="the angle under which a dead end hugs a road")
    rung_m: float = Field(0.0, ge=0, le=100, description="shorter faint links between roads side by side go")
    bubble_m: float = Field(0.0, ge=0, le=30, description="the two sides of a short loop this narrow become one road")
    pinch_m: float = Field(0.0, ge=0, le=200, description="a road is neither one line nor two for less than this")
    min_network_m: float = Field(30.0, ge=0, le=100_000, description="connected parts shorter in all go")
    border_m: float = Field(4.0, ge=0, le=100, description="ends this near the border, plus their width, run on to it")
    smooth_passes: int = Field(2, ge=0, le=50, description="rounds of smoothing")
    wave_m: float = Field(0.0, ge=0, le=100, description="shorter waves in a road are evened out")
    simplify_m: float = Field(0.3, ge=0, le=20, description="vertices that change a road by less go")
    overpasses: bool = Field(True, description="false makes a junction of every crossing")
    driving_side: Literal["auto", "left", "right", "unknown"] = Field(
        "auto", description="for one-way roads; auto goes by the scene's place, and unknown leaves all two-way"
    )
    main_roads_only: bool = Field(False, description="keep only tertiary roads and greater ones")
    speeds_kph: dict[Highway, Speed] = Field({}, description="speeds by class, in place of the usual ones")
    fusion_m: float = Field(8.0, gt=0, le=100, description="lines of fused scenes within this are one road")
    fusion_deg: float = Field(30.0, ge=0, le=90, description="if they run alike within this angle")
    fusion_weights: tuple[Weight, ...] = Field((), description="from 0 to 1, in the order of the scenes; else 1")
    block_m: float | None = Field(
        None, ge=128, le=1e7, description="the side of the blocks in which the network is formed; by default 4096"
    )

    @property
    def reach_m(self) -> float:
        """How far off a line can still change what these steps make of a place."""
        linking = max(self.gap_m, self.undershoot_m, self.fuse_m) + 2 * max(self.spur_m, self.stub_m)
        return max(FAR_M, self.min_network_m + linking)


_SMOOTH_STEP_M = 12.0
_ONE_PLACE_M = 4.0  # about a lane's width
_OWN_DUPLICATE_DEG = 20.0  # one image's duplicates run more nearly alike than two images'
_JOIN_GAP_M = 20.0  # what two networks may both have left out at their seam


def connect(graph: Graph, params: NetworkParams) -> Graph:
    """End point fusion, gap bridging and intersections (Zhang 2006, sections 5.1 to 5.3)."""
    if params.twin_m and len(graph):
        graph = duplicates.remove_duplicates(graph, params.twin_m, _OWN_DUPLICATE_DEG)
    if params.fuse_m and len(graph):
        graph = gaps.fuse_ends(graph, params.fuse_m)
    if params.gap_m and len(graph):
        graph = gaps.bridge_gaps(graph, params.gap_m, params.gap_cone_deg, params.gap_turn_deg)
    if params.undershoot_m and len(graph):
        graph = gaps.extend_undershoots(graph, params.undershoot_m)
    if len(graph):
        graph = junctions.node_crossings(graph)
    return junctions.join_touching(graph, params.touch_m) if params.touch_m and len(graph) else graph


def prune(graph: Graph, params: NetworkParams, area: Any) -> Graph:
    """Remove spurs and stubs. A road that the border of `area` cuts short is no spur."""
    for _ in range(2):
        cut_short = outline.near_border(graph, area, params.border_m)
        before = len(graph)
        graph = cleaning.prune_spurs(
            graph, params.spur_m, params.spur_widths, params.stub_m, params.stub_deg, cut_short
        )
        if len(graph) == before:
            break
    return graph


def _without_rungs(graph: Graph, params: NetworkParams) -> Graph:
    return cleaning.drop_rungs(graph, params.rung_m) if params.rung_m and len(graph) else graph


def clean(graph: Graph, params: NetworkParams, area: Any) -> Graph:
    """Cleaning (section 5.5), one node to a crossing, and smooth lines that reach the border of `area`."""
    graph = cleaning.drop_small_networks(graph, params.min_network_m / 3)
    graph = prune(graph, params, area)
    if params.touch_m and params.undershoot_m and len(graph):  # ends that only a spur had kept from their road
        graph = gaps.extend_undershoots(graph, min(params.touch_m, params.undershoot_m))
    if params.smooth_passes and len(graph):  # before the steps that would make polygons of them
        graph = loops.round_roundabouts(graph)
    if params.bubble_m and len(graph):
        graph = loops.close_bubbles(graph, params.bubble_m)
    if params.pinch_m and len(graph):
        is_cut = outline.near_border(graph, area, params.border_m)
        graph = carriageways.end_blind_halves(graph, params.pinch_m, is_cut)
        graph = carriageways.part_carriageways(graph.densified(_SMOOTH_STEP_M), params.pinch_m)
    # Merging would shrink a short rung, and so cross its two roads. It also lays bare those that a pinhole had doubled.
    graph = junctions.merge_junctions(_without_rungs(graph, params), params.junction_m, params.junction_widths)
    graph = _without_rungs(graph, params)
    graph = prune(graph, params, area)
    graph = cleaning.drop_small_networks(graph, params.min_network_m, outline.near_border(graph, area, params.border_m))
    if not len(graph):
        return graph
    if params.smooth_passes:
        graph = junctions.straighten_junctions(graph.densified(_SMOOTH_STEP_M))
        # Straightening brings the two halves of a slanted crossing together.
        graph = junctions.untangle(graph, min(params.junction_m, _ONE_PLACE_M))
        graph = smoothing.smooth(graph, params.smooth_passes)
        if ON_RING in graph.marks:
            graph = loops.round_roundabouts(graph)
    if params.wave_m:
        graph = smoothing.even_out(graph, params.wave_m / 2)
    if params.border_m:
        graph = outline.reach_border(graph, area, params.border_m)
    # Moved vertices may have carried a road across its neighbour, and only an overpass may cross with no node.
    return junctions.node_crossings(smoothing.simplify(graph, params.simplify_m))


def fuse(graphs: Sequence[Graph], params: NetworkParams, *, agree: bool) -> Graph:
    """The lines of several scenes in one frame, each road once. The mark `scene` tells whose line has stayed."""
    numbered = [one.marked(scene=np.full(len(one.xy), number)) for number, one in enumerate(graphs)]
    graph = Graph.joined(numbered)
    return (
        duplicates.remove_duplicates(graph, params.fusion_m, params.fusion_deg, agree=agree, by="scene")
        if len(graph)
        else graph
    )


def join(graphs: Sequence[Graph], area: Any, *, agree: bool, given: NetworkParams | None = None) -> Graph:
    """One network from several in one frame, single where they overlap. See `remove_duplicates` for `agree`."""
    given = given or NetworkParams()
    graph = fuse([one.with_marks() for one in graphs], given, agree=agree)
    if not len(graph):
        return graph
    params = NetworkParams(
        fuse_m=given.fusion_m,
        gap_m=_JOIN_GAP_M,
        undershoot_m=given.fusion_m,
        min_network_m=0.0,
        spur_m=given.fusion_m,
        stub_m=_JOIN_GAP_M,
        smooth_passes=0,
        border_m=0.0,
    )
    return clean(connect(graph, params), params, area)
