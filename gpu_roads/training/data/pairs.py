"""Matching images with their centrelines or masks, and holding some out."""

from dataclasses import dataclass
from pathlib import Path

from gpu_roads.errors import InputError
from gpu_roads.scene.sources.rasters import RASTER_SUFFIXES
from gpu_roads.support.vectors import VECTOR_SUFFIXES

_HOLD_OUT_EVERY = 20


@dataclass(frozen=True)
class Pair:
    image: Path
    roads: Path
    road: str | None = None  # the road's class or colour, where `roads` is a mask


def find_pairs(images: Path, roads: Path, road: str | None = None) -> list[Pair]:
    """`images` is a raster or a folder; `roads` is one file for all, or a folder matched by name."""
    for path in (images, roads):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder; check the path")
    scenes = sorted(p for p in images.iterdir() if p.suffix.lower() in RASTER_SUFFIXES) if images.is_dir() else [images]
    if not scenes:
        raise InputError(f"{images}: holds no raster; give a folder of images")
    if not roads.is_dir():
        return [Pair(scene, roads, road) for scene in scenes]
    labels = {path.stem: path for path in sorted(roads.iterdir()) if path.suffix.lower() in RASTER_SUFFIXES}
    labels |= {path.stem: path for path in sorted(roads.iterdir()) if path.suffix.lower() in VECTOR_SUFFIXES}
    for scene in scenes:
        if scene.stem not in labels:
            raise InputError(
                f"{scene}: has no centrelines or mask in {roads}; add one of its name, or remove the image"
            )
    return [Pair(scene, labels[scene.stem], road) for scene in scenes]


def hold_out(sets: list[list[Pair]]) -> tuple[list[list[Pair]], list[Pair]]:
    """Set every twentieth scene aside for validation; of a few scenes, the last; of one, none."""
    held = [pair for pairs in sets for pair in pairs[_HOLD_OUT_EVERY - 1 :: _HOLD_OUT_EVERY]]
    largest = max(sets, key=len)
    if not held and len(largest) > 2:
        held = largest[-1:]
    return [[pair for pair in pairs if pair not in held] for pairs in sets], held
