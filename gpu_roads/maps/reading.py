"""The one reader of road maps: a vector file of anyone's, geometry in Python, or a network of ours."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import shapely
from pyproj.exceptions import CRSError

from gpu_roads.config import MapOptions
from gpu_roads.errors import InputError
from gpu_roads.maps.classes import ROADS, Choice
from gpu_roads.maps.tags import Tags
from gpu_roads.maps.topology import Crossings, Vertices, join_ends
from gpu_roads.network.forming.outline import clip
from gpu_roads.network.graph import DIRECTION, SOURCE_ID, Graph
from gpu_roads.network.ground import Ground
from gpu_roads.network.lines import Flags, Floats, Lines, Marks
from gpu_roads.network.roads import Roads, road_columns
from gpu_roads.support.crs import WGS84, is_on_earth, is_pixel_crs, parse_crs, pixel_crs
from gpu_roads.support.vectors.features import (
    LINES,
    POLYGONS,
    Features,
    Window,
    are_no_degrees,
    likely_crs,
    require_degrees,
)
from gpu_roads.support.vectors.reading import read_features

PLAIN_METRES = "metres"
_LEAST_EDGE_M = 1e-6
_MOST_LISTED = 5

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class RoadMap(Features):
    """Roads as their maker drew them. A road's source id is its row in `geometries` and in each of the `columns`."""

    optional: Choice | None = None  # the classes that count neither way
    ignored: tuple[Any, ...] = ()  # polygons of ground that it says nothing of
    is_traced: bool = False  # from a mask or from road surfaces
    left_out: Counter[str] = field(default_factory=Counter)  # the lines of each class that are no roads
    crossings: int = 0  # that have no node, and are no bridges either

    @classmethod
    def of(cls, features: Features) -> "RoadMap":
        return cls(**{name: getattr(features, name) for name in features.__dataclass_fields__})

    @cached_property
    def xy(self) -> Floats:
        return shapely.get_coordinates(self.geometries)

    @cached_property
    def tags(self) -> Tags:
        return Tags(self.columns, len(self))

    @cached_property
    def ground(self) -> Ground | None:
        """What was seen, if it is a network of ours that recorded it."""
        return Ground.in_record(self.record)

    @property
    def speed_kph(self) -> Floats | None:
        return self.tags.speed_kph

    @property
    def holds_surfaces(self) -> bool:
        return len(self) > 0 and shapely.get_dimensions(self.geometries[0]) == POLYGONS

    @property
    def recorded_gsd(self) -> float | None:
        """The pixel size that was stated for its scene, if it is a network of ours."""
        found = self.record.get("configuration")
        found = found[0] if isinstance(found, list) and found else found
        return gsd if isinstance(found, dict) and isinstance(gsd := found.get("gsd"), int | float) and gsd > 0 else None

    @cached_property
    def is_optional(self) -> Flags:
        """Whether finding a road is neither asked nor wrong. No image shows one in a tunnel."""
        return self.tags.flags("optional") | self.tags.is_tunnel | self.is_among(self.optional)

    def is_among(self, choice: Choice | None) -> Flags:
        held = [name for name in set(self.tags.classes) if choice is not None and choice.holds(name)]
        return np.isin(self.tags.classes, held)

    def redrawn(self, geometries: Any, **others: Any) -> Self:
        """With other geometries for the same roads."""
        found = replace(self, geometries=geometries, **others)
        vars(found)["tags"] = self.tags  # they are slow to parse
        return found

    def moved(self, move: Callable[[Floats], Floats]) -> Self:
        ignored = tuple(shapely.transform(one, move) for one in self.ignored)
        return self.redrawn(shapely.transform(self.geometries, move), ignored=ignored)

    def _lines(self, order: Any) -> Lines:
        attributes: Marks = {
            SOURCE_ID: np.arange(len(self)),
            DIRECTION: np.ones(len(self), np.int8),
            "layer": self.tags.level,
            **({} if self.speed_kph is None else {"speed_kph": self.speed_kph.astype(np.float32)}),
        }
        width, confidence = (np.nan_to_num(self.tags.numbers(name), nan=1) for name in ("width_m", "confidence"))
        lines = Lines.of_geometries(self.geometries[order], width[order], confidence[order])
        return replace(lines, attributes={name: values[order] for name, values in attributes.items()})

    def graph(self, area: Any = None) -> Graph:
        """Its roads within `area`, in metres. They connect where they share a vertex, unless one passes over another.

        Of roads that are drawn twice, the faster counts. Edges have a source id, a direction, the attribute `layer`
        and, if the map tells it, `speed_kph`.
        """
        lines = self._lines(slice(None) if self.speed_kph is None else np.argsort(-self.speed_kph, kind="stable"))
        if (level := lines.attributes["layer"]).any():
            lines = replace(lines, marks={"source": Vertices.of(lines.xy, lines.offsets, level).storey})
        return _within(Graph.of(lines).with_marks(), area)

    def unconnected_graph(self, area: Any = None) -> Graph:
        """The same with each road on its own, so that none is lost to another that is drawn over it."""
        graph = Graph.unconnected(self._lines(slice(None)))
        return _within(graph.merge(*graph.edges[graph.lengths <= _LEAST_EDGE_M].T), area)


def _within(graph: Graph, area: Any) -> Graph:
    if area is None or not len(graph):
        return graph
    return graph.keep(np.zeros(len(graph), bool)) if area.is_empty else clip(graph, area)


def read_map(source: Any, *, within: Window | None = None) -> RoadMap:
    """All its lines as they are or, if it has none, its polygons. None stands for a result that is missing."""
    if source is None:
        return RoadMap(np.empty(0, object), {}, None, "no file")
    if isinstance(source, Roads):
        return RoadMap(source.geometries(), road_columns(source), source.crs, "the network", source.metadata)
    if isinstance(source, RoadMap):
        return source
    found = RoadMap.of(read_features(source, LINES, POLYGONS, attributes=True, may_be_empty=True, within=within))
    if found.columns.keys() >= {"osmid", "reversed"}:  # OSMnx lists a two-way road once each way
        found = found.where(
            np.sort(np.unique(shapely.to_wkb(shapely.normalize(found.geometries)), return_index=True)[1])
        )
    if (is_line := shapely.get_dimensions(found.geometries) == LINES).all():
        return found
    is_ignored = ~is_line & found.tags.is_ignored
    return replace(found.where(is_line if is_line.any() else ~is_ignored), ignored=tuple(found.geometries[is_ignored]))


def crs_of(features: Features, options: MapOptions, beside: str | None = None) -> str | None:
    """Its own CRS, or that which the options give. `beside` is that of what it is used with."""
    crs, assumed = features.crs, options.crs
    if assumed is not None and assumed.lower() == PLAIN_METRES:
        return None if is_on_earth(crs) else crs
    try:
        assumed = assumed and (assumed if parse_crs(assumed) else None)
    except CRSError:
        raise InputError(f"--crs {assumed}: is no coordinate system; write it as EPSG:32633") from None
    if is_on_earth(crs) and not ((assumed or options.gsd) and are_no_degrees(features, crs)):
        require_degrees(features, crs)
        return crs
    if assumed is not None:
        require_degrees(features, assumed)
        return assumed
    if is_pixel_crs(crs):
        return crs
    if gsd := options.gsd or RoadMap.of(features).recorded_gsd:
        return pixel_crs(gsd)
    if not len(features) or is_pixel_crs(beside):
        return beside
    if features.is_bare and (likely := likely_crs(features, beside) or (not are_no_degrees(features, WGS84) and WGS84)):
        logger.info(
            "%s: has no CRS, and is taken to be in %s (--crs overrides that)", features.name, parse_crs(likely).name
        )
        return likely
    if features.in_pixels:
        raise InputError(f"{features.name}: is in pixels; give their size with --gsd, or their scene with --image")
    raise InputError(
        f"{features.name}: has no CRS; name it with --crs EPSG:CODE, or pass --crs {PLAIN_METRES} for plain coordinates"
    )


def only_roads(found: RoadMap, options: MapOptions) -> RoadMap:
    """The lines of the chosen classes."""
    choice, optional = Choice.of("--classes", options.classes or ROADS), Choice.of("--optional", options.optional)
    for one in [choice] * bool(options.classes) + [optional] * bool(options.optional):
        if len(found) and not any(found.tags.classes):
            raise InputError(
                f"{found.name}: has no column of classes, such as highway; add one, or leave out {one.option}"
            )
        one.require_known(found.tags.classes)
    wanted = found.is_among(choice) | found.is_among(optional)
    if wanted.all() and not options.optional:
        return found
    return replace(found.where(wanted), optional=optional, left_out=Counter(found.tags.classes[~wanted].tolist()))


def connected(found: RoadMap, options: MapOptions) -> RoadMap:
    """With a common vertex wherever its roads meet, and without lines that have no length."""
    if len(found):
        found = found.redrawn(join_ends(found.geometries, found.tags.level, found.crs, options.snap))
    if not (has_length := shapely.length(found.geometries) > 0).all():
        found = found.where(has_length)
    if not len(found):
        return found
    crossings = Crossings(found.geometries, found.tags.level, found.crs)
    if options.join_crossings:
        return found.redrawn(crossings.joined())
    return found.redrawn(found.geometries, crossings=int((~found.tags.has_nodes[crossings.lines]).any(axis=0).sum()))


def listed(counts: Counter[str]) -> str:
    named = [f"{count} {name or 'with no class'}" for name, count in counts.most_common(_MOST_LISTED)]
    return ", ".join(named) + (" and others" if len(counts) > _MOST_LISTED else "")


def require_roads(found: RoadMap) -> None:
    if found.left_out and not len(found):
        raise InputError(f"{found.name}: holds no roads, but {listed(found.left_out)}; choose those with --classes")
    if not len(found) and found.is_partial:
        raise InputError(f"{found.name}: has no road near the ground in question; check the place and CRS of both")
    if not len(found):
        raise InputError(f"{found.name}: holds no {'roads' if found.record else 'lines'}; give a map that has some")


class Notes:
    """What a user should know of the maps of one file or folder, to be told in one line each."""

    def __init__(self, maps: Iterable[RoadMap] = ()) -> None:
        self.left_out, self.crossings, self.optional = Counter[str](), 0, 0
        for one in maps:
            self.add(one)

    def add(self, found: RoadMap) -> None:
        self.left_out += found.left_out
        self.crossings += found.crossings
        self.optional += int(found.is_optional.sum())

    def tell(self, name: object, *, of_topology: bool = True, of_optional: bool = False) -> None:
        if self.left_out:
            logger.info("%s: left out %s (--classes chooses what counts)", name, listed(self.left_out))
        if self.optional and of_optional:
            logger.info("%s: %d roads are optional or in tunnels, and count neither way", name, self.optional)
        if self.crossings and of_topology:
            logger.warning(
                "%s: its roads cross in %d places with no common vertex, which are taken as bridges; "
                "if they are junctions, pass --join-crossings",
                *(name, self.crossings),
            )
