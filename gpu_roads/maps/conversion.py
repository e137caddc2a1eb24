"""A map as a network: its lines are cut at their junctions, and get nodes, lengths and times."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_roads.maps.classes import KEY_OF, ROAD_SPEEDS_KPH, UNCLASSIFIED, WALKING_KPH
from gpu_roads.maps.reading import RoadMap
from gpu_roads.maps.tags import Tags
from gpu_roads.maps.topology import Vertices, unit_metres
from gpu_roads.network.geometry import norm, ranks_within
from gpu_roads.network.lines import Floats, Indices, Lines, line_numbers, step_starts
from gpu_roads.network.pieces import components
from gpu_roads.network.roads import FORMAT_VERSION, Roads, kinds_of_nodes
from gpu_roads.support.crs import is_on_earth, is_pixel_crs, step_lengths
from gpu_roads.support.vectors.features import Columns, cells_of
from gpu_roads.support.version import __version__

_OWN_COLUMNS = ("id", "from_node", "to_node", "length_m", "travel_time_s", "travel_s")
_NUMBER_COLUMNS = ("width_m", "confidence", "speed_kph")
_TAKEN = (*_OWN_COLUMNS, *_NUMBER_COLUMNS, "highway", "layer", "fid", "geom", "geometry", "bbox")


def usual_speeds(classes: NDArray[Any]) -> Floats:
    return np.array([ROAD_SPEEDS_KPH.get(name, WALKING_KPH if name in KEY_OF else 25.0) for name in classes], float)


def _is_ours(found: RoadMap) -> bool:
    return found.columns.keys() >= {"from_node", "to_node", "length_m"}


def _attributes(found: RoadMap) -> Columns:
    """The map's own columns. One whose name is taken gets the prefix `source_`, unless ours says the same."""
    tags, attributes = found.tags, Columns()
    is_read = {name: values.dtype.kind in "iuf" for name, values in found.columns.items() if name in _NUMBER_COLUMNS}
    is_read |= dict.fromkeys(_OWN_COLUMNS, _is_ours(found))
    is_read["highway"] = tags.class_column == "highway" or not any(tags.texts("highway"))
    is_read["layer"] = not (np.isnan(tags.stated_level) & (tags.texts("layer") != "")).any()
    for name, values in found.columns.items():
        if is_read.get(name.lower()) or (name in _NUMBER_COLUMNS and not any(cells_of(values))):
            continue
        while name.lower() in (*_TAKEN, *map(str.lower, attributes)) or name.lower() == "method" != name:
            name = f"source_{name}"
        attributes[name] = values
    if "oneway" not in map(str.lower, attributes) and tags.oneway.any():
        attributes["oneway"] = np.array(["no", "yes", "-1"], object)[tags.oneway]
    return attributes


def _cut(found: RoadMap) -> tuple[Floats, Indices, Indices, Indices]:
    """The vertices and offsets of the roads between nodes, each one's row of the map, and its two nodes."""
    lines = Lines.of_geometries(found.geometries)
    number = Vertices.of(lines.xy * unit_metres(lines.xy, found.crs), lines.offsets, found.tags.level).number
    line, xy = line_numbers(lines.offsets), lines.xy[np.unique(number, return_index=True)[1]][number]
    is_new = (np.diff(number, prepend=-1) != 0) | (np.diff(line, prepend=-1) != 0)
    xy, number, line = xy[is_new], number[is_new], line[is_new]
    is_end = (np.diff(line, prepend=-1) != 0) | (np.diff(line, append=-1) != 0)
    cuts = np.flatnonzero(is_end | (np.bincount(number)[number] > 1))
    first, last = (places[line[cuts[:-1]] == line[cuts[1:]]] for places in (cuts[:-1], cuts[1:]))
    counts = last - first + 1
    nodes = np.unique(np.column_stack([number[first], number[last]]), return_inverse=True)[1].reshape(-1, 2)
    return xy[np.repeat(first, counts) + ranks_within(counts)], np.r_[0, np.cumsum(counts)], line[first], nodes


def _as_stored(nodes: Indices, tags: Tags, row: Indices) -> Indices:
    """The numbers that a file of ours gave its nodes, unless edits have changed which roads meet."""
    stored = np.column_stack([tags.numbers("from_node"), tags.numbers("to_node")])[row]
    if np.isnan(stored).any():
        return nodes
    ranks = np.unique(stored, return_inverse=True)[1].reshape(-1, 2)
    pairs = len(np.unique(nodes * ranks.size + ranks))
    return ranks if pairs == nodes.max(initial=-1) + 1 == ranks.max(initial=-1) + 1 else nodes


def _lengths(xy: Floats, offsets: Indices, crs: str | None) -> Floats:
    steps = step_lengths(xy, str(crs)) if is_on_earth(crs) else norm(np.diff(xy * unit_metres(xy, crs), axis=0))
    starts = step_starts(offsets)
    return np.bincount(line_numbers(offsets)[starts], steps[starts], len(offsets) - 1).astype(float)


def as_network(found: RoadMap, kind: type[Any] = Roads) -> Any:
    """An instance of `kind`. An unedited network of ours keeps its numbers."""
    if _is_ours(found):  # a FlatGeobuf has an order of its own
        found = found.where(np.argsort(found.tags.numbers("id"), kind="stable"))
    tags, (xy, offsets, row, nodes) = found.tags, _cut(found)
    nodes, lengths = _as_stored(nodes, tags, row), _lengths(xy, offsets, found.crs)
    if found.recorded_gsd:  # its lengths follow that, whatever its coordinates say
        ratios = tags.numbers("length_m") / np.bincount(row, lengths, len(found)).clip(1e-9)
        lengths *= np.nanmedian(ratios) if np.isfinite(ratios).any() else 1
    node_xy, degree = np.zeros((nodes.max(initial=-1) + 1, 2)), np.bincount(nodes.ravel())
    node_xy[nodes] = xy[np.column_stack([offsets[:-1], offsets[1:] - 1])]
    highway, speeds = np.where(tags.classes == "", UNCLASSIFIED, tags.classes), tags.stated_speeds()
    attributes = _attributes(found)
    methods = set(cells_of(attributes.get("method", np.empty(0))))
    method = str(attributes.pop("method")[0]) if len(methods) == 1 and None not in methods else "convert"
    # In a network of `footprint`, any other node between two roads marks a corner.
    ends_bridge = np.bincount(nodes.ravel(), tags.level[row].repeat(2), len(degree)) == 1
    is_ring = np.bincount(nodes[nodes[:, 0] == nodes[:, 1], 0], minlength=len(degree)) > 0
    attributes = {name: values[row] for name, values in attributes.items()}
    if _is_ours(found) and "component" in attributes:  # edits may have joined or parted pieces
        attributes["component"] = components(nodes, lengths.round(3))
    return kind(
        xy=xy,
        offsets=offsets,
        from_node=nodes[:, 0],
        to_node=nodes[:, 1],
        length_m=lengths.round(3),
        width_m=tags.numbers("width_m", "width", "width:estimate", "widthmeters")[row],
        confidence=tags.numbers("confidence")[row],
        method=method,
        node_xy=node_xy,
        node_degree=degree,
        node_kind=kinds_of_nodes(degree, ~ends_bridge & ~is_ring & (method == "footprint")),
        crs=None if is_pixel_crs(found.crs) else found.crs,
        metadata=(found.record or {"version": __version__, "converted": found.name})
        | {"format_version": FORMAT_VERSION},
        highway=highway[row],
        speed_kph=np.where(np.isnan(speeds), usual_speeds(highway), speeds.round(2))[row],
        layer=tags.level[row],
        attributes=attributes,
    )
