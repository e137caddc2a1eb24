"""What a detector finds in a tile."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

# These say what an array holds; its precision varies with where it came from.
Floats = NDArray[Any]
Indices = NDArray[Any]
Flags = NDArray[np.bool_]
Marks = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Lines:
    """Polylines in metres: line i is `xy[offsets[i]:offsets[i + 1]]`.

    `marks` hold a method's values per vertex, and `attributes` a road's values per line.
    """

    xy: Floats
    offsets: Indices
    width: Floats
    confidence: Floats
    marks: Marks = field(default_factory=dict)
    attributes: Marks = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.width)

    @classmethod
    def of_segments(cls, ends: Floats, width: Floats, confidence: Floats, marks: Marks | None = None) -> "Lines":
        """From `ends` (n, 2, 2); marks have a row for each end."""
        offsets = 2 * np.arange(len(ends) + 1)
        return cls(ends.reshape(-1, 2), offsets, width.astype(np.float32), confidence.astype(np.float32), marks or {})

    @classmethod
    def of_geometries(cls, lines: NDArray[Any], width: Any = 1.0, confidence: Any = 1.0) -> "Lines":
        offsets = np.concatenate([[0], np.cumsum(shapely.get_num_coordinates(lines))]).astype(np.int64)
        return cls(
            shapely.get_coordinates(lines),
            offsets,
            np.full(len(lines), width, np.float32),
            np.full(len(lines), confidence, np.float32),
        )

    @property
    def starts(self) -> Floats:
        """The first vertex (n, 2) of each line."""
        return self.xy.take(self.offsets[:-1], axis=0)

    def where(self, wanted: Flags) -> "Lines":
        """Only the `wanted` lines."""
        if wanted.all():
            return self
        counts = np.diff(self.offsets)
        kept = np.flatnonzero(np.repeat(wanted, counts))
        marks = {name: values.take(kept, axis=0) for name, values in self.marks.items()}
        offsets = np.concatenate([[0], np.cumsum(counts[wanted])])
        attributes = {name: values[wanted] for name, values in self.attributes.items()}
        return Lines(
            self.xy.take(kept, axis=0), offsets, self.width[wanted], self.confidence[wanted], marks, attributes
        )

    @classmethod
    def empty(cls) -> "Lines":
        return cls.of_segments(np.zeros((0, 2, 2)), np.zeros(0), np.zeros(0))

    @classmethod
    def joined(cls, parts: Sequence["Lines"]) -> "Lines":
        parts = [part for part in parts if len(part)]
        if not parts:
            return cls.empty()
        counts = np.concatenate([np.diff(part.offsets) for part in parts])
        xy, width, confidence = (
            np.concatenate([getattr(p, name) for p in parts]) for name in ("xy", "width", "confidence")
        )
        marks = {name: np.concatenate([part.marks[name] for part in parts]) for name in parts[0].marks}
        attributes = {name: np.concatenate([part.attributes[name] for part in parts]) for name in parts[0].attributes}
        return cls(xy, np.concatenate([[0], np.cumsum(counts)]), width, confidence, marks, attributes)


def line_numbers(offsets: Indices) -> Indices:
    """The line of each vertex."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def step_starts(offsets: Indices) -> Indices:
    """The vertices that have a next one in their line."""
    has_next = np.ones(offsets[-1], bool)
    has_next[offsets[1:] - 1] = False
    return np.flatnonzero(has_next)
