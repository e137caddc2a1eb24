"""The ways of finding roads. A new method is one module and one line in `METHODS`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpu_roads.methods.base import Method

# Each method's module in this package, and its class there. A module loads only when its method is used.
METHODS = {
    "learned": ("learned.method", "Learned"),
    "spectral": ("spectral.method", "Spectral"),
    "footprint": ("footprint.method", "Footprint"),
    "ridge": ("lines.ridge", "Ridge"),
    "intermap": ("lines.intermap", "Intermap"),
    "tum": ("lines.tum", "Tum"),
    "vectorize": ("tracing.vectorize", "Vectorize"),
}


def method_class(name: str) -> "type[Method[Any]]":
    """The class of the method `name`, which is a key of `METHODS`."""
    module, class_name = METHODS[name]
    kind: type[Method[Any]] = getattr(importlib.import_module(f"{__name__}.{module}"), class_name)
    return kind
