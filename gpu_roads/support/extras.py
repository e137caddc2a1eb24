"""The packages that only some users install."""

from typing import Any

from gpu_roads.errors import InputError


def geo_package(name: str) -> Any:
    try:
        return __import__(name)
    except ImportError:
        raise InputError(f"the package {name} is not installed; install gpu-roads[geo]") from None
