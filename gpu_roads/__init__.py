"""Routable road networks from satellite, aerial and radar scenes.

Names load on first use, so that importing the package, and `gpu-roads --help`, cost next to nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpu_roads.errors import GpuRoadsError, InputError, RunError
from gpu_roads.support.version import __version__ as __version__

if TYPE_CHECKING:
    from gpu_roads.api import batch, changes, convert, evaluate, extract, info, read, train, update, vectorize
    from gpu_roads.output.road_network import RoadNetwork

__all__ = [
    "GpuRoadsError",
    "InputError",
    "RoadNetwork",
    "RunError",
    "batch",
    "changes",
    "convert",
    "evaluate",
    "extract",
    "info",
    "read",
    "train",
    "update",
    "vectorize",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'gpu_roads' has no attribute {name!r}")
    return getattr(
        importlib.import_module("gpu_roads.output.road_network" if name == "RoadNetwork" else "gpu_roads.api"), name
    )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
