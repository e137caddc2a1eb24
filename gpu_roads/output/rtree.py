"""A GeoPackage's spatial index, packed at once. SQLite would take longer to insert a box than to store its road.

The layout is that of SQLite's `ext/rtree/rtree.c`: a table of nodes, of which the first is the root, and two that give
the node of each row and the parent of each node.
"""

import sqlite3
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_CELLS = 51  # in a node, with pages of 2 KiB or more
_CELL = np.dtype([("number", ">i8"), ("box", ">f4", 4)])
_NODE = np.dtype([("depth", ">u2"), ("count", ">u2"), ("cells", _CELL, _CELLS)])


class Level(NamedTuple):
    """Boxes packed into nodes. A box is its least and most x, and then y."""

    nodes: NDArray[Any]  # their cells hold the boxes' positions
    bounds: NDArray[Any]  # (nodes, 4)
    node_of: NDArray[Any]  # of each box

    @classmethod
    def of(cls, boxes: NDArray[Any]) -> "Level":
        """Sort-tile-recursive packing (Leutenegger et al. 1997) of boxes (n, 4), which grow to the next floats."""
        count, outward = len(boxes), np.array([-np.inf, np.inf] * 2, np.float32)
        near = boxes.astype(np.float32)
        near = np.where((near - boxes) * np.sign(outward) < 0, np.nextafter(near, outward), near)
        # Nodes are filled evenly, as SQLite cannot delete below an inner one with a single cell.
        nodes = np.zeros(-(-count // _CELLS), _NODE)
        node = np.arange(count) * len(nodes) // count
        column, node_of = np.empty((2, count), np.int64)
        column[np.argsort(near[:, 0], kind="stable")] = node // int(len(nodes) ** 0.5 + 1)
        order, starts = np.lexsort((near[:, 2], column)), np.searchsorted(node, np.arange(len(nodes)))
        near, place = near[order], (node, np.arange(count) - starts[node])
        nodes["cells"]["number"][place], nodes["cells"]["box"][place] = order, near
        nodes["count"], node_of[order] = np.bincount(node), node
        bounds = np.where(outward < 0, np.minimum.reduceat(near, starts), np.maximum.reduceat(near, starts))
        return cls(nodes, bounds, node_of)


class Index:
    """Fills the empty R-tree `name`, leaves first. The caller fills `NAME_rowid`."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self.database, self.name, self.next_node = database, name, 2
        self._leaves: list[NDArray[Any]] = []

    def _store(self, nodes: NDArray[Any], first_number: int, first_node: int) -> None:
        nodes = nodes.copy()
        nodes["cells"]["number"] += first_number
        rows = enumerate(nodes.view(f"V{_NODE.itemsize}").tolist(), first_node)
        self.database.executemany(f"INSERT OR REPLACE INTO {self.name}_node VALUES (?, ?)", rows)

    def add(self, leaves: Level, first_row: int) -> None:
        """Store leaves as the nodes from `next_node` on."""
        self._store(leaves.nodes, first_row, self.next_node)
        self._leaves.append(leaves.bounds)
        self.next_node += len(leaves.nodes)

    def finish(self) -> None:
        bounds, first, depth = np.concatenate([np.zeros((0, 4)), *self._leaves]), 2, 0
        if len(bounds) == 1:  # a lone leaf is the root
            self.database.execute(f"UPDATE OR REPLACE {self.name}_node SET nodeno = 1 WHERE nodeno = 2")
            self.database.execute(f"UPDATE {self.name}_rowid SET nodeno = 1")
        while len(bounds) > 1:
            level, depth = Level.of(bounds), depth + 1
            is_root = len(level.nodes) == 1
            own = 1 if is_root else first + len(bounds)
            level.nodes["depth"] = depth * is_root
            self._store(level.nodes, first, own)
            parents = enumerate((own + level.node_of).tolist(), first)
            self.database.executemany(f"INSERT INTO {self.name}_parent VALUES (?, ?)", parents)
            bounds, first = level.bounds, own
