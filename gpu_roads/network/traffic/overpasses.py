"""Crossings on two levels: finding the junctions that are none, and parting their roads."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_roads.network.chains import Chains, edge_of
from gpu_roads.network.forming.junctions import crossing_edges
from gpu_roads.network.geometry import dot, group_means, least_in_group, near_pairs, norm, point_along, unit
from gpu_roads.network.graph import ORIENTATION, Graph
from gpu_roads.network.lines import Flags, Floats, Indices
from gpu_roads.network.traffic.classes import Classes
from gpu_roads.network.traffic.strokes import Arms

# An invented overpass cuts routes, so one road must be a motorway with the first probability. The second is enough if
# its dual crosses beside it, or the image shows one road's edges running over the other; the third if both roads are.
# They are chosen on the map of Rotterdam.
_CONFIDENT, _CONFIDENT_IF_BACKED, _CONFIDENT_OF_BOTH = 0.7, 0.2, 0.3
# The share of the gradients at a junction that must run along one road, beyond those across it, to be seen so.
_CLEAR_ORIENTATION = 0.35
# An arm belongs to the road along whose axis it lies within about 37 degrees.
_ALONG = 0.8
# The two roads' vertices move this far along their roads, so that they share none.
_APART_M = (1.9, 1.3)
# A bridge reaches this far to each side. Two that come nearer than the second number are one.
_SPAN_M, _ONE_BRIDGE_M = 12.0, 45.0
_SAME_PLACE_M = 10.0
# A stroke that ends on a road within two or three places has at least this feature.
_ENDS_NEAR = 0.35
_MOST_ALIKE = 0.95  # the cosine of the sharpest crossing, 18 degrees
# A cut keeps this share of its edge on either side.
_OFF_VERTEX = 0.02


class Known(NamedTuple):
    """Overpasses that an earlier run found: their places (n, 2), and the directions of their upper roads."""

    xy: Floats
    upper: Floats


class Crossings(NamedTuple):
    """Junctions at which two roads pass and nothing else meets. `arm` lists their arms."""

    arm: Indices
    crossing: Indices  # of each arm
    is_second: Flags  # whether each arm is of the second road
    vertex: Indices
    axes: Floats  # (2, crossings, 2): each road's direction

    @classmethod
    def of(cls, graph: Graph, arms: Arms) -> "Crossings":
        arm = np.flatnonzero(graph.degree[arms.vertex] >= 4)
        vertex, crossing = np.unique(arms.vertex[arm], return_inverse=True)
        heading, passes = arms.heading[arm], arms.onward[arm] >= 0
        through = np.where(passes[:, None], heading - arms.heading[arms.onward[arm]], heading)
        through /= np.linalg.norm(through, axis=1, keepdims=True) + 1e-12
        first = through[least_in_group(crossing, 1.0 * ~passes)]
        second = through[least_in_group(crossing, np.abs(dot(through, first[crossing])) + ~passes)]
        along = np.stack([dot(heading, axis[crossing]) for axis in (first, second)])
        is_second = np.abs(along[1]) > np.abs(along[0])
        own = np.where(is_second, along[1], along[0])
        sides = np.bincount(4 * crossing + 2 * is_second + (own > 0), minlength=4 * len(vertex)).reshape(-1, 4)
        is_plain = sides.all(axis=1) & (np.bincount(crossing, np.abs(own) < _ALONG, len(vertex)) == 0)
        is_plain &= np.abs(dot(first, second)) < _MOST_ALIKE
        return cls(arm, crossing, is_second, vertex, np.stack([first, second])).where(is_plain)

    def where(self, wanted: Flags) -> "Crossings":
        kept = wanted[self.crossing]
        crossing = (np.cumsum(wanted) - 1)[self.crossing[kept]]
        return Crossings(self.arm[kept], crossing, self.is_second[kept], self.vertex[wanted], self.axes[:, wanted])

    def by_road(self, values: Floats) -> Floats:
        """The mean of the arms' values for each road: (2, crossings)."""
        count = len(self.vertex)
        return group_means(self.crossing + count * self.is_second, values, 2 * count).reshape(2, count)


def as_orientation(direction: Floats) -> Floats:
    """A direction (..., 2) without its sign, as the complex number of twice its angle."""
    return np.asarray((direction[..., 0] + 1j * direction[..., 1]) ** 2)


def _first_is_seen_on_top(graph: Graph, crossings: Crossings, known: Known | None) -> tuple[Floats, Flags]:
    """From -1 to 1, how clearly the first road's edges run on over the second; and which crossings are known."""
    orientation = graph.marks.get(ORIENTATION, np.zeros(len(graph.xy), np.complex64))[crossings.vertex]
    is_known = np.zeros(len(orientation), bool)
    if known is not None:
        own, other = near_pairs(np.concatenate([graph.xy[crossings.vertex], known.xy]), _SAME_PLACE_M)
        is_pair = (own < len(orientation)) & (other >= len(orientation))
        own, other = own[is_pair], other[is_pair] - len(orientation)
        nearest = least_in_group(own, norm(graph.xy[crossings.vertex[own]] - known.xy[other]))
        is_known[own], orientation[own[nearest]] = True, as_orientation(known.upper[other[nearest]])
    first, second = (np.real(orientation * as_orientation(axis).conj()) for axis in crossings.axes)
    return (first - second) / 2, is_known


def part_levels(graph: Graph, classes: Classes, known: Known | None, *, find_new: bool) -> Graph:
    """Part the roads at each overpass, and give the upper one a bridge with the attribute `layer` 1."""
    shape, arms = classes.shape, classes.shape.strokes.arms
    crossings = Crossings.of(graph, arms)
    place = shape.strokes.place_of_arm[crossings.arm]
    # Without a ramp in reach, two long roads side by side may as well be a boulevard.
    has_ramp = (shape.far("fork") + shape.far("ends in a fork") > 0.01).astype(np.float32)
    np.maximum.at(has_ramp, shape.alongside[0], has_ramp[shape.alongside[1]])
    motorway = crossings.by_road((classes.motorway * has_ramp)[place])
    first_on_top, is_known = _first_is_seen_on_top(graph, crossings, known)
    is_seen = np.abs(first_on_top) > _CLEAR_ORIENTATION
    is_dual = crossings.by_road(shape.here("dual")[place]) >= 0.5
    # A ramp looks like its motorway, but it does meet the road at its foot, and ends there or just beyond.
    goes_on = crossings.by_road(shape.near("ends on a road")[place]) < _ENDS_NEAR
    is_ramp = crossings.by_road(1.0 * np.isin(Chains.of_end(arms.end[crossings.arm]), classes.ramps)) > 0
    needed = np.select([is_dual | is_seen, is_ramp], [_CONFIDENT_IF_BACKED, np.inf], _CONFIDENT)
    is_new = (goes_on & (motorway >= needed)).any(axis=0) | (goes_on & (motorway >= _CONFIDENT_OF_BOTH)).all(axis=0)
    wanted = is_known | (find_new & is_new)
    # Where the image does not tell, the motorway is put on top, as it is at two in three of Rotterdam's.
    second_on_top = np.where(is_seen, first_on_top < 0, motorway[1] > motorway[0])[wanted]
    return _parted(graph, arms, crossings.where(wanted), second_on_top) if wanted.any() else graph


def _parted(graph: Graph, arms: Arms, crossings: Crossings, second_on_top: Flags) -> Graph:
    chains, vertex, is_second = graph.chains, crossings.vertex, crossings.is_second
    # A vertex moves by less than its shortest edge is long, so that no road folds back.
    shortest = np.full(len(vertex), np.inf)
    np.minimum.at(shortest, crossings.crossing, graph.lengths[edge_of(arms.half[crossings.arm])])
    shifts = np.reshape(_APART_M, (2, 1, 1)) * np.minimum(shortest / (2 * max(_APART_M)), 1)[:, None] * crossings.axes
    parted, copies = graph.add_vertices(graph.xy[vertex] + shifts[1], vertex)
    xy, edges = parted.xy.copy(), graph.edges.copy()
    xy[vertex] += shifts[0]
    edges.ravel()[arms.half[crossings.arm[is_second]]] = copies[crossings.crossing[is_second]]

    # A bridge runs some way along each upper arm, and all the way if another bridge or the road's end is near.
    end = arms.end[crossings.arm[is_second == second_on_top[crossings.crossing]]]
    length = chains.lengths[Chains.of_end(end)]
    is_whole = length < np.where(np.isin(chains.far_end(end), end), _ONE_BRIDGE_M, 1.5 * _SPAN_M)
    span = np.zeros(2 * len(chains))
    span[end] = np.where(is_whole, np.inf, _SPAN_M)
    is_near = ~chains.beyond(end, span[end])
    start = np.arange(len(graph)) + chains.of_edge[chains.steps]
    layer = np.zeros(len(graph), np.int8)
    layer[chains.steps] = is_near[start] | is_near[start + 1]

    # The edge on which a bridge ends is cut there, and its outer piece is on the ground again.
    end = end[~is_whole]
    inner, outer = chains.places_around(end, _SPAN_M)
    edge = chains.steps[np.minimum(inner, outer) - Chains.of_end(end)]
    share = norm(chains.points_from_ends(end, _SPAN_M) - chains.xy[inner]) / np.maximum(graph.lengths[edge], 1e-9)
    is_backward = graph.edges[edge, 0] != chains.vertices[inner]
    parted = replace(parted, xy=xy, edges=edges, attributes=graph.attributes | {"layer": layer})
    parted, cuts = parted.split(edge, np.abs(is_backward - share.clip(_OFF_VERTEX, 1 - _OFF_VERTEX)))
    leaves_cut = np.isin(parted.edges[:, 1], cuts[is_backward]) | np.isin(parted.edges[:, 0], cuts[~is_backward])
    parted.attributes["layer"][leaves_cut] = 0
    return parted


def crossings_without_node(graph: Graph) -> Known:
    """The overpasses of a finished network. An upper road has the higher attribute `layer`; else its direction is 0."""
    first, second, fractions = crossing_edges(graph)
    layer = graph.attributes.get("layer", np.zeros(len(graph)))
    upper = np.where(layer[first] > layer[second], first, second)
    direction = unit(graph.vectors[upper]) * (layer[first] != layer[second])[:, None]
    return Known(point_along(graph.segments[first], fractions[0]), direction)
