"""The networks that `train` makes, as tables that both PyTorch and the ONNX writer follow."""

from itertools import product
from typing import NamedTuple

# A network sees standardised values between these. Clouds and glints lie far beyond, and are clipped.
INPUT_RANGE = (-5.0, 7.0)
EPSILON = 1e-5  # of the batch norms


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


class Design(NamedTuple):
    """A whole network. Its last layer has a quarter of the input's resolution."""

    name: str
    layers: tuple[Layer, ...]
    stride: int  # the input's sides are multiples of this
    receptive_radius: int  # pixels farther away than this do not matter to an output pixel
    has_width: bool = True


# The network of the first release, whose models and checkpoints can still be trained on.
FIRST = Design(
    "first",
    (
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
    ),
    stride=16,
    receptive_radius=128,
    has_width=False,
)

# Plain convolutions only, and none finer than a quarter of the resolution: there, 8-bit arithmetic is fastest.
SMALL = Design(
    "small",
    (
        Layer("stem", 64, kernel=8, stride=4),
        Layer("mix4", 32, kernel=1),
        Layer("a4", 32, skip="mix4"),
        Layer("down8", 64, stride=2),
        Layer("a8", 64, skip="down8"),
        Layer("b8", 64, skip="a8"),
        Layer("down16", 128, stride=2),
        Layer("a16", 128, skip="down16"),
        Layer("b16", 128, dilation=2, skip="a16"),
        Layer("c16", 128, skip="b16"),
        Layer("up8", 64, kernel=1, skip="b8", up=True),
        Layer("c8", 64, skip="up8"),
        Layer("d8", 64, skip="c8"),
        Layer("up4", 32, kernel=1, skip="a4", up=True),
        Layer("b4", 32, skip="up4"),
        Layer("c4", 32, skip="b4"),
    ),
    stride=16,
    receptive_radius=160,
)


def _resnet_encoder() -> list[Layer]:
    """ResNet-18 (He et al. 2016, table 1) without its last stage, which has three quarters of the weights."""
    layers = [Layer("stem", 64, kernel=7, stride=2, pool=True, pretrained=("conv1", "bn1"))]
    for stage, block in product((1, 2, 3), (0, 1)):
        before, channels, name, stored = layers[-1], 32 << stage, f"{stage}{block}", f"layer{stage}.{block}."
        skip, stride = before.name, channels // before.channels
        if stride > 1:
            skip, parts = f"short{name}", (stored + "downsample.0", stored + "downsample.1")
            layers.append(Layer(skip, channels, kernel=1, stride=stride, relu=False, pretrained=parts))
        first, second = ((f"{stored}conv{number}", f"{stored}bn{number}") for number in (1, 2))
        layers.append(Layer(f"inner{name}", channels, stride=stride, source=before.name, pretrained=first))
        layers.append(Layer(f"block{name}", channels, skip=skip, pretrained=second))
    return layers


LARGE = Design(
    "large",
    (
        *_resnet_encoder(),
        Layer("mix16", 128, kernel=1),
        Layer("a16", 128, dilation=2, skip="mix16"),
        Layer("b16", 128, dilation=4, skip="a16"),
        Layer("c16", 128, skip="b16"),
        Layer("side8", 64, kernel=1, source="block21", relu=False),
        Layer("up8", 64, kernel=1, source="c16", skip="side8", up=True),
        Layer("a8", 64, skip="up8"),
        Layer("b8", 64, skip="a8"),
        Layer("side4", 32, kernel=1, source="block11", relu=False),
        Layer("up4", 32, kernel=1, source="b8", skip="side4", up=True),
        Layer("a4", 32, skip="up4"),
        Layer("b4", 32, skip="a4"),
    ),
    stride=16,
    receptive_radius=272,
)

DESIGNS = {design.name: design for design in (SMALL, LARGE, FIRST)}
