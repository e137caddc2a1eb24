"""What is new, missing, moved or unchanged against an old map (the outlook of Zhang 2006, chapter 7)."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from gpu_roads.maps.alignment import estimate_shift
from gpu_roads.maps.comparison import Comparison
from gpu_roads.maps.matching import nearest_places, parallel_intervals
from gpu_roads.maps.stretches import Stretches, cut
from gpu_roads.network.chains import Chains
from gpu_roads.network.graph import SOURCE_ID, Graph
from gpu_roads.network.ground import polygons_of
from gpu_roads.network.lines import Flags
from gpu_roads.support.crs import is_pixel_crs
from gpu_roads.support.tables import TABLE_SUFFIXES, Layer, check_output, write_layers
from gpu_roads.support.vectors.geodata import as_geodataframe
from gpu_roads.support.version import __version__

CHANGES_VERSION = 1
KINDS = ("new", "missing", "moved", "unchanged")
_ANGLE, _SLACK_M = 35.0, 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """The stretches of road that `changes` returns, in the old map's CRS.

    `geometries` is an array (stretches,) of LineStrings. `columns` has `change`, `length_m` and the old map's
    attributes, each with a row for every stretch.

    Example:
        >>> found = gpu_roads.changes("roads.gpkg", "old_map.gpkg")
        >>> found.geometries[found.columns["change"] == "new"]
    """

    geometries: NDArray[Any]
    columns: dict[str, NDArray[Any]]
    crs: str | None
    shift_m: tuple[float, float]  # east and north, from the old map to the roads
    _inputs: tuple[str, ...] = ()  # the files that were compared, which `write` never replaces

    def __repr__(self) -> str:
        return f"<Changes: {', '.join(f'{km:.2f} km {kind}' for kind, km in self.km.items())}>"

    @property
    def km(self) -> dict[str, float]:
        """The kilometres of each kind of change."""
        return {
            kind: round(float(self.columns["length_m"][self.columns["change"] == kind].sum()) / 1000, 6)
            for kind in KINDS
        }

    def to_dict(self) -> dict[str, float]:
        """The figures that `--json` prints."""
        return {f"{kind}_km": km for kind, km in self.km.items()} | {
            "shift_east_m": self.shift_m[0],
            "shift_north_m": self.shift_m[1],
        }

    def to_geopandas(self) -> Any:
        """Return a GeoDataFrame with a row for each stretch."""
        return as_geodataframe(self.geometries, self.columns, self.crs)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the layer `changes`, in the vector format that the suffix names."""
        metadata = {"format_version": CHANGES_VERSION, "version": __version__, **self.to_dict()}
        layer = Layer("changes", "LineString", self.geometries, self.columns)
        target = check_output(path, overwrite=overwrite, inputs=self._inputs, suffixes=TABLE_SUFFIXES)
        write_layers(target, [layer], self.crs, metadata)


def matched(own: Graph, other: Graph, distance: float, shortest: float, *, scraps_match: bool) -> tuple[Graph, Flags]:
    """Cut `own` by its match. Scraps under `shortest` join the side that `scraps_match` names."""
    graph, is_matched = cut(own, parallel_intervals(own, other, distance, _ANGLE, _SLACK_M, on_surface=True))
    runs = Stretches.of(graph, is_matched.astype(int))
    scrap = (runs.chains.lengths < shortest) & (runs.kind != scraps_match)
    # A whole short feature is no scrap, unless it lies on the other network at an angle.
    alone = np.flatnonzero(scrap & (graph.degree[runs.chains.ends] == 1).all(axis=1))
    middles = runs.chains.points_from_ends(Chains.first_end(alone), runs.chains.lengths[alone] / 2)
    scrap[np.delete(alone, nearest_places(other, middles, distance)[0]) if scraps_match else alone] = False
    return graph, is_matched ^ scrap[runs.chains.of_edge]


def find_changes(
    comparison: Comparison, *, buffer: float, moved: float, max_shift: float, inputs: tuple[str, ...]
) -> Changes:
    old_map = comparison.reference
    old, roads = (one.unconnected_graph(comparison.area) for one in (old_map, comparison.roads))
    shift = estimate_shift(roads, old, max_shift)
    roads = roads.moved(roads.xy - shift)
    old_near, roads_near = old, roads
    if comparison.area is not None:  # the scene showed the old map's ground less the shift
        shifted = shapely.make_valid(shapely.transform(comparison.area, lambda xy: xy - shift))
        seen = polygons_of(shapely.intersection(comparison.area, shifted))
        aligned = old_map, comparison.roads.moved(lambda xy: xy - shift)
        old, roads = (one.unconnected_graph(seen) for one in aligned)
        # A road along the edge of that ground may have its match just beyond it.
        around = shapely.buffer(shapely.envelope(seen), 2 * buffer, join_style="mitre")
        old_near, roads_near = (one.unconnected_graph(around) for one in aligned)

    old_cut, is_unchanged = matched(old, roads_near, buffer, 2 * buffer, scraps_match=True)
    roads_cut, is_known = matched(roads, old_near, buffer, 2 * buffer, scraps_match=True)
    lost, gained = old_cut.keep(~is_unchanged), roads_cut.keep(~is_known)
    lost_cut, has_moved = matched(lost, gained, moved, 2 * buffer, scraps_match=False)
    gained_cut, came_from_old = matched(gained, lost, moved, 2 * buffer, scraps_match=False)

    geometries, kinds, lengths, rows = [], [], [], []
    parts = (
        gained_cut.keep(~came_from_old),
        lost_cut.keep(~has_moved),
        gained_cut.keep(came_from_old),
        old_cut.keep(is_unchanged),
    )
    for kind, graph in zip(KINDS, parts, strict=True):
        chains, _, source_id = Stretches.of(graph, np.zeros(len(graph), int))
        if kind in ("new", "moved"):
            source_id = np.full(len(chains), -1)
        if kind == "moved":
            stretch, edge, _ = nearest_places(
                lost, chains.points_from_ends(Chains.first_end(np.arange(len(chains))), chains.lengths / 2), 2 * moved
            )
            source_id[stretch] = lost.attributes[SOURCE_ID][edge]
        if len(chains):
            geometries.append(
                shapely.linestrings(comparison.frame.out_of(chains.xy, old_map.crs), indices=chains.of_place)
            )
        kinds.append(np.full(len(chains), kind, object))
        lengths.append(chains.lengths)
        rows.append(source_id)
    row = np.concatenate(rows)
    columns: dict[str, NDArray[Any]] = {
        "change": np.concatenate(kinds),
        "length_m": np.concatenate(lengths).astype(float).round(3),
    }
    for name, values in old_map.columns.items():
        while name.lower() in ("fid", "geom", "geometry", "bbox", *map(str.lower, columns)):
            name = f"old_{name}"
        columns[name] = np.ma.masked_array(values[row], np.ma.getmaskarray(values)[row] | (row < 0))
    return Changes(
        np.concatenate([np.empty(0, object), *geometries]),
        columns,
        None if is_pixel_crs(old_map.crs) else old_map.crs,
        (round(float(shift[0]), 3), round(float(shift[1]), 3)),
        inputs,
    )
