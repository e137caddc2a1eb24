"""Small loops: bubbles on wide roads and knots at junctions go, and roundabouts become circles."""

from dataclasses import replace

import numpy as np

from gpu_roads.network.chains import other_half
from gpu_roads.network.faces import Faces, small_faces
from gpu_roads.network.geometry import as_complex, as_pairs
from gpu_roads.network.graph import ON_RING, Graph
from gpu_roads.network.lines import Flags

_LONGEST_BUBBLE_M, _ROUNDS = 150.0, 4
_STEP_M, _SLICE_M = 4.0, 8.0


def _bubbles(graph: Graph, width: float) -> tuple[Faces, Flags]:
    """The small faces, and which of their half edges lie around a bubble that is to go now."""
    faces = small_faces(graph)
    is_bubble = (2 * faces.area <= width * faces.perimeter) & (faces.perimeter <= 2 * _LONGEST_BUBBLE_M)
    is_bubble &= ~faces.is_roundabout
    # Bubbles side by side would pull each other into one point, so only the least of them goes in a round.
    area = np.full(2 * len(graph), np.inf)
    area[faces.half] = np.where(is_bubble, faces.area, np.inf)[faces.face]
    beside, own = area[other_half(faces.half)], area[faces.half]
    is_bubble[faces.face[beside < own]] = False
    return faces, is_bubble[faces.face]


def close_bubbles(graph: Graph, width: float) -> Graph:
    """Make one line of the two sides of each short face that is at most `width` wide on average."""
    for _ in range(_ROUNDS):
        faces, wanted = _bubbles(graph, width)
        if not wanted.any():
            break
        graph = graph.densified(_STEP_M, faces.edge[wanted])
        faces, wanted = _bubbles(graph, width)
        face, vertex = faces.face[wanted], faces.vertex[wanted]
        along = ((as_complex(graph.xy)[vertex] - faces.centre[face]) / faces.axis[face]).real
        _, first, piece = np.unique(face * 1024 + np.round(along / _SLICE_M), return_index=True, return_inverse=True)
        graph = graph.merge(vertex, vertex[first][piece])
    return graph


def round_roundabouts(graph: Graph) -> Graph:
    """Move the ring of each roundabout onto its circle. Its vertices get the mark `ON_RING`."""
    faces = small_faces(graph)
    if not faces.is_roundabout.any():
        return graph
    graph = graph.densified(_STEP_M, faces.edge[faces.is_roundabout[faces.face]])
    faces, xy = small_faces(graph), as_complex(graph.xy).copy()
    wanted = faces.is_roundabout[faces.face]
    face, vertex = faces.face[wanted], faces.vertex[wanted]
    xy[vertex] = faces.centre[face] + faces.radius[face] * np.exp(1j * np.angle(xy[vertex] - faces.centre[face]))
    return replace(graph, xy=as_pairs(xy)).marked(**{ON_RING: np.bincount(vertex, minlength=len(xy)) > 0})
