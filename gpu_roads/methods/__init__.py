"""The ways of finding roads. A new method is one module and one line in `METHODS`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpu_roads.methods.base import Method

# The name of each method's module, and its class there.
METHODS = {
    "learned": "Learned",
    "spectral": "Spectral",
    "footprint": "Footprint",
    "ridge": "Ridge",
    "intermap": "Intermap",
    "tum": "Tum",
    "vectorize": "Vectorize",
}


def method_class(name: str) -> "type[Method[Any]]":
    kind: type[Method[Any]] = getattr(importlib.import_module(f"{__name__}.{name}"), METHODS[name])
    return kind
