"""The ways of an old map near some scenes, in metres."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from gpu_roads.maps.classes import KEY_OF
from gpu_roads.maps.comparison import Frame
from gpu_roads.maps.reading import RoadMap
from gpu_roads.network.graph import SOURCE_ID, Graph
from gpu_roads.network.lines import Flags, Indices, Lines

_PATHS = ("footway", "path", "cycleway", "bridleway", "steps", "sidewalk", "platform", "raceway", "bus_guideway")
# No new street meets these on their level.
_CLOSED = ("motorway", "motorway_link")
# What a map lacks are lesser roads, and often whole estates. An image shows few of the faint ones.
_GREAT = tuple(name + link for name in ("motorway", "trunk", "primary", "secondary") for link in ("", "_link"))
_FAINT = ("service", "track", "pedestrian", "busway")
_HIDDEN_SHARE, _IN_ESTATES, _ESTATE_M = 0.2, 0.6, 150.0
_NEAR_M, _TOUCHING_M = 200.0, 0.1


@dataclass(frozen=True, eq=False)
class OldMap:
    """`ways` are in the frame, and are the `rows` of `whole`. Those that are hidden count as not mapped."""

    whole: RoadMap
    rows: Indices
    ways: RoadMap
    frame: Frame
    is_hidden: Flags

    @classmethod
    def near(cls, whole: RoadMap, area: Any, frame: Frame) -> "OldMap":
        moved = whole.moved(lambda xy: np.nan_to_num(frame.into(xy, whole.crs), posinf=1e12, neginf=-1e12))
        rows = np.sort(shapely.STRtree(moved.geometries).query(shapely.buffer(area, _NEAR_M), "intersects"))
        return cls(whole, rows, moved.where(rows), frame, np.zeros(len(rows), bool))

    def _are(self, names: Any) -> Flags:
        return np.isin(self.ways.tags.classes, list(names))

    @cached_property
    def is_road(self) -> Flags:
        """One that is being built counts, for it is mapped."""
        return ~self._are(KEY_OF.keys() - {"construction"}) & ~self.is_hidden

    @cached_property
    def is_plain(self) -> Flags:
        """Whether it is a road that an image should show."""
        return self.is_road & ~self._are((*_FAINT, "construction")) & ~self.ways.is_optional

    @cached_property
    def is_joinable(self) -> Flags:
        return self.is_road & (self.ways.tags.level == 0) & ~self._are((*_CLOSED, "construction"))

    @cached_property
    def landings(self) -> Indices:
        """The vertices of `steps` where a bridge or a tunnel ends, and no road of the map goes on."""
        roads = self.graph(self.is_road)
        tips = np.flatnonzero(roads.degree[roads.edges.ravel()] == 1)
        is_off_ground = (self.ways.tags.level != 0) & ~self._are((*_CLOSED, "construction"))
        vertex = roads.edges.ravel()[tips[is_off_ground[roads.attributes[SOURCE_ID][tips // 2]]]]
        ways = shapely.STRtree(self.ways.geometries[self.is_road])
        met = ways.query(shapely.points(roads.xy[vertex]), "dwithin", _TOUCHING_M)[0]
        return np.asarray(vertex[np.bincount(met, minlength=len(vertex)) == 1])

    @cached_property
    def is_path(self) -> Flags:
        return self._are(_PATHS) & ~self.ways.tags.is_tunnel

    @cached_property
    def is_rail_or_water(self) -> Flags:
        """Trams share the street."""
        others = [name for name, key in KEY_OF.items() if key in ("railway", "waterway") and name != "tram"]
        return self._are(others) & ~self.ways.tags.is_tunnel

    @cached_property
    def steps(self) -> Graph:
        """Its vertices are the ways' coordinates, in their order."""
        lines = Lines.of_geometries(self.ways.geometries)
        graph = Graph.unconnected(replace(lines, attributes={SOURCE_ID: np.arange(len(lines))}))
        return graph.only(np.flatnonzero(graph.lengths > 1e-6))

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.linestrings(self.steps.segments))

    def graph(self, wanted: Flags, near: Any = None) -> Graph:
        """The steps of the `wanted` ways; only those whose boxes meet that of a geometry `near`, if that is given."""
        edges = np.arange(len(self.steps)) if near is None else np.sort(self._index.query(near))
        return self.steps.only(edges[wanted[self.steps.attributes[SOURCE_ID][edges]]])

    def with_some_hidden(self, area: Any, seed: int) -> "OldMap":
        """As if a fifth of the lesser roads in `area` had never been mapped: some by estates, and some alone."""
        lines, rng = self.ways.geometries, np.random.default_rng(seed)
        middles = shapely.line_interpolate_point(lines, 0.5, normalized=True)
        may_go = self.is_road & ~self._are(_GREAT) & (self.ways.tags.level == 0) & shapely.intersects(area, middles)
        lengths, index = shapely.length(lines) * (may_go & self.is_plain), shapely.STRtree(middles)
        is_hidden, left = np.zeros(len(lines), bool), (wanted := _HIDDEN_SHARE * lengths.sum())
        for way in rng.permutation(np.flatnonzero(lengths)):
            if left <= 0:
                break
            ways = index.query(middles[way], "dwithin", _ESTATE_M) if left > (1 - _IN_ESTATES) * wanted else way[None]
            ways = ways[may_go[ways] & ~is_hidden[ways]]
            is_hidden[ways], left = True, left - lengths[ways].sum()
        other = replace(self, is_hidden=is_hidden)
        vars(other).update(steps=self.steps, _index=self._index)
        return other
