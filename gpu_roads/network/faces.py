"""The faces of a planar graph: the pieces of ground that its roads enclose."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_roads.network.chains import edge_of, other_half, pair_at_plain_vertices
from gpu_roads.network.geometry import as_complex, group_means, groups_of
from gpu_roads.network.graph import Graph
from gpu_roads.network.lines import Flags, Floats, Indices

# A roundabout's ring has a radius between these metres, and strays from its circle by under this share of that. A
# square strays by 0.11.
_RADIUS_M, _OUT_OF_ROUND, _LEAST_ARMS = (6.0, 50.0), 0.075, 3


@dataclass(frozen=True, eq=False)
class Faces:
    """Those of a limited size. `half` lists the half edges around them, which run with a positive sense of turning.

    Points are complex numbers. A dead end that reaches into a face is no part of its rim.
    """

    graph: Graph
    half: Indices
    face: Indices  # of each of those
    area: Floats

    def __len__(self) -> int:
        return len(self.area)

    @classmethod
    def of(cls, graph: Graph, largest: float) -> "Faces":
        vertex, xy = graph.edges.ravel(), as_complex(graph.xy)
        turned = pair_at_plain_vertices(graph.edges, graph.degree == 2)
        at_node = np.flatnonzero(turned < 0)
        at_node = at_node[
            np.lexsort((np.angle(xy[vertex[other_half(at_node)]] - xy[vertex[at_node]]), vertex[at_node]))
        ]
        place = np.arange(len(at_node))
        is_first = np.diff(vertex[at_node], prepend=-1) != 0
        turned[at_node] = at_node[place - 1 + is_first * graph.degree[vertex[at_node]]]
        half = np.arange(len(vertex))
        count, face = groups_of(len(half), half, turned[other_half(half)])
        origin = np.empty(count, complex)  # near the face, for coordinates may be large
        origin[face] = xy[vertex]
        start, end = (xy[vertex[one]] - origin[face] for one in (half, other_half(half)))
        area = np.bincount(face, (start.conj() * end).imag, count) / 2
        is_wanted = (area > 1e-6) & (area <= largest)
        half = np.flatnonzero(is_wanted[face] & (face != face[other_half(half)]))
        return cls(graph, half, (np.cumsum(is_wanted) - 1)[face[half]], area[is_wanted])

    @cached_property
    def edge(self) -> Indices:
        return edge_of(self.half)

    @cached_property
    def vertex(self) -> Indices:
        """The one that each half edge leaves."""
        return self.graph.edges.ravel()[self.half]

    @cached_property
    def perimeter(self) -> Floats:
        return np.bincount(self.face, self.graph.lengths[self.edge], len(self))

    def mean(self, values: Floats) -> Floats:
        """Along each rim, of real or complex values for the half edges."""
        if np.iscomplexobj(values):
            return self.mean(values.real) + 1j * self.mean(values.imag)
        return group_means(self.face, values, len(self), self.graph.lengths[self.edge])

    @cached_property
    def centre(self) -> Floats:
        return self.mean(as_complex(self.graph.middles)[self.edge])

    @cached_property
    def _spokes(self) -> Floats:
        """From the centre to the start, the middle and the end of each edge: (3, half edges)."""
        start, end = as_complex(self.graph.segments)[self.edge].T - self.centre[self.face]
        return np.stack([start, (start + end) / 2, end])

    def _over_rim(self, values: Floats) -> Floats:
        return self.mean((values[0] + 4 * values[1] + values[2]) / 6)  # Simpson's rule

    @cached_property
    def axis(self) -> Floats:
        """The direction in which each face is longest."""
        return np.asarray(np.exp(0.5j * np.angle(self._over_rim(self._spokes**2))))

    @cached_property
    def radius(self) -> Floats:
        return self._over_rim(np.abs(self._spokes))

    @cached_property
    def is_roundabout(self) -> Flags:
        strays = np.sqrt(self._over_rim((np.abs(self._spokes) - self.radius[self.face]) ** 2))
        arms = np.bincount(self.face, self.graph.degree[self.vertex] - 2, len(self))
        is_round = (strays < _OUT_OF_ROUND * self.radius) & (self.area > 0.8 * np.pi * self.radius**2)
        return np.asarray(
            is_round & (self.radius >= _RADIUS_M[0]) & (self.radius <= _RADIUS_M[1]) & (arms >= _LEAST_ARMS)
        )


def small_faces(graph: Graph) -> Faces:
    """Those up to the size of the largest roundabout."""
    return Faces.of(graph, np.pi * _RADIUS_M[1] ** 2)
