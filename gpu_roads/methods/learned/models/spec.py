"""The one description of a model, which training, the ONNX writer and our kernels all follow."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

MODEL_VERSION = 1
# The metadata that holds the layer table as JSON. The keys that users may set for any model stand beside it.
TABLE_KEY = "gpu_roads_layers"
_TABLE_FIELDS = ("name", "centreline_m", "has_width", "has_main")


class Layer(NamedTuple):
    """One step of a network: convolution, batch norm, doubling if `up`, the sum with `skip`, and ReLU if `relu`.

    With `pool`, maxima then halve the result. A layer reads the one before it, or the one named by `source`.
    `pretrained` names its convolution and its batch norm among the ImageNet weights.
    """

    name: str
    channels: int
    kernel: int = 3
    stride: int = 1
    dilation: int = 1
    skip: str | None = None
    up: bool = False
    source: str | None = None
    relu: bool = True
    pool: bool = False
    pretrained: tuple[str, str] | None = None

    @property
    def padding(self) -> int:
        return ((self.kernel - 1) * self.dilation + 2 - self.stride) // 2


@dataclass(frozen=True)
class ModelSpec:
    """All of a model but its weights. The defaults are what is assumed of anyone else's."""

    name: str = ""
    layers: tuple[Layer, ...] = ()  # the last has a quarter of the input's resolution
    resolution_m: float = 1.0  # the pixel size that it wants
    max_upsampling: float = math.inf  # a coarser scene is enlarged at most this many times
    centreline_m: float = 7.2  # the width of the band that it marks along a road's middle
    stride: int = 32  # the input's sides are multiples of this
    receptive_radius: int = 128  # pixels farther away than this do not matter to an output pixel
    has_width: bool = False
    has_main: bool = False  # whether, after the width, it gives how much a road looks like a main road

    def __post_init__(self) -> None:
        is_placed = 0 <= self.receptive_radius <= 1024 and 1 <= self.stride <= 256
        if not (is_placed and self.max_upsampling >= 1 and min(self.resolution_m, self.centreline_m) > 0):
            raise ValueError("out of range")

    @property
    def is_chain(self) -> bool:
        """Whether each layer reads the one before and ends in ReLU, as our own kernels need."""
        return bool(self.layers) and all(one.relu and not one.pool and one.source is None for one in self.layers)

    @property
    def main_source(self) -> Layer:
        """The layer that the head for main roads reads. The later ones know only where a road is."""
        return self.layers[max(number for number, layer in enumerate(self.layers) if layer.up) - 1]

    def resolution_for(self, gsd: float, wanted_m: float | None = None) -> float:
        """The pixel size at which it sees a scene of `gsd` metres."""
        return max(wanted_m or self.resolution_m, gsd / self.max_upsampling)

    def table(self) -> dict[str, Any]:
        layers = [layer._replace(pretrained=None)._asdict() for layer in self.layers]
        return {key: getattr(self, key) for key in _TABLE_FIELDS} | {"layers": layers}

    def metadata(self) -> dict[str, str]:
        """All but the table."""
        keys = ("resolution_m", "max_upsampling", "receptive_radius", "stride")
        return {"gpu_roads_format": str(MODEL_VERSION), **{key: str(getattr(self, key)) for key in keys}}

    @classmethod
    def of_metadata(cls, metadata: Mapping[str, str]) -> "ModelSpec":
        """Raises ValueError, TypeError or KeyError where the metadata is wrong."""
        kinds = {"resolution_m": float, "max_upsampling": float, "receptive_radius": int, "stride": int}
        values: dict[str, Any] = {key: kind(metadata[key]) for key, kind in kinds.items() if key in metadata}
        if TABLE_KEY in metadata:
            table = json.loads(metadata[TABLE_KEY])
            values |= {key: ({"has_main": False} | table)[key] for key in _TABLE_FIELDS}
            values["layers"] = tuple(Layer(**layer) for layer in table["layers"])
        return cls(**values)


def json_in(content: bytes, key: str) -> str | None:
    """A model's metadata under `key`, if that is a JSON object that we wrote.

    The packages that read ONNX take longer to import than a small scene takes to run. Metadata lies at the end of the
    file, and a value follows its key within a few bytes.
    """
    if (at := content.rfind(key.encode())) < 0 or (start := content.find(b'{"', at, at + len(key) + 8)) < 0:
        return None
    text = content[start:].decode("latin-1")
    try:
        return text[: json.JSONDecoder().raw_decode(text)[1]]
    except (ValueError, RecursionError):
        return None
