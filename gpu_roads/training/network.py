"""The detector's layers, as one table that both PyTorch and the ONNX writer follow.

Nearly all arithmetic is at a quarter of the resolution or less, where a CPU does most per byte.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional


class Layer(NamedTuple):
    """Convolution, batch norm, doubling if `up`, the sum with the layer `skip`, then ReLU."""

    name: str
    channels: int
    kernel: int = 3
    stride: int = 1
    dilation: int = 1
    skip: str | None = None
    up: bool = False

    @property
    def padding(self) -> int:
        return (self.kernel - 1) * self.dilation // 2


LAYERS = (
    Layer("stem", 16, kernel=4, stride=2),
    Layer("down4", 32, stride=2),
    Layer("a4", 32, skip="down4"),
    Layer("down8", 64, stride=2),
    Layer("a8", 64, skip="down8"),
    Layer("down16", 96, stride=2),
    Layer("a16", 96, skip="down16"),
    Layer("b16", 96, dilation=2, skip="a16"),
    Layer("up8", 64, kernel=1, skip="a8", up=True),
    Layer("b8", 64, skip="up8"),
    Layer("c8", 64, skip="b8"),
    Layer("up4", 32, kernel=1, skip="a4", up=True),
    Layer("b4", 32, skip="up4"),
    Layer("c4", 32, skip="b4"),
)
# Input sides are multiples of this.
STRIDE = 16
# An output pixel depends on no input farther away than this.
RECEPTIVE_RADIUS = 128


class RoadNet(nn.Module):
    """Standardised RGB (n, 3, rows, columns) to road logits at half the resolution."""

    def __init__(self) -> None:
        super().__init__()
        self.convs, self.norms = nn.ModuleDict(), nn.ModuleDict()
        channels = 3
        for layer in LAYERS:
            self.convs[layer.name] = nn.Conv2d(
                channels, layer.channels, layer.kernel, layer.stride, layer.padding, layer.dilation, bias=False
            )
            self.norms[layer.name] = norm = nn.BatchNorm2d(layer.channels, momentum=0.02)
            nn.init.constant_(norm.weight, 0.3 if layer.skip and not layer.up else 1.0)
            channels = layer.channels
        self.head = nn.Conv2d(channels, 4, 3, padding=1)
        nn.init.constant_(self.head.bias, -2.5)  # type: ignore[arg-type]

    def forward(self, image: Tensor) -> Tensor:
        seen: dict[str, Tensor] = {}
        x = image.contiguous(memory_format=torch.channels_last)
        for layer in LAYERS:
            x = self.norms[layer.name](self.convs[layer.name](x))
            if layer.up:
                x = functional.interpolate(x, scale_factor=2.0)
            if layer.skip:
                x += seen[layer.skip]
            seen[layer.name] = x = functional.relu(x, inplace=True)
        return functional.pixel_shuffle(self.head(x), 2)
