"""The networks that `train` makes, as tables that both PyTorch and the ONNX writer follow."""

from typing import Literal, NamedTuple

# A network sees standardised values between these. Clouds and glints lie far beyond, and are clipped.
INPUT_RANGE = (-5.0, 7.0)


class Layer(NamedTuple):
    """One step of a network: convolution, batch norm, doubling if `up`, the sum with `skip`, and the activation.

    A layer reads the one before it, or the one named by `source`. `pretrained` names its convolution and its
    batch norm among the ImageNet weights.
    """

    name: str
    channels: int
    kernel: int = 3
    stride: int = 1
    dilation: int = 1
    skip: str | None = None
    up: bool = False
    source: str | None = None
    depthwise: bool = False
    activation: Literal["relu", "relu6", "none"] = "relu"
    pretrained: tuple[str, str] | None = None

    @property
    def padding(self) -> int:
        return ((self.kernel - 1) * self.dilation + 2 - self.stride) // 2

    @property
    def epsilon(self) -> float:
        """That of the batch norm: TensorFlow's for the pretrained weights, which were made there."""
        return 1e-3 if self.pretrained else 1e-5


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

# EfficientNet-Lite0 (Tan and Le 2019, table 1) without its last stage: kernel, stride, expansion, channels, blocks.
_LITE0_STAGES = (
    (3, 1, 1, 16, 1),
    (3, 2, 6, 24, 2),
    (5, 2, 6, 40, 2),
    (3, 2, 6, 80, 3),
    (5, 1, 6, 112, 3),
    (5, 2, 6, 192, 2),
)


def _lite0_encoder() -> list[Layer]:
    layers = [Layer("stem", 32, stride=2, activation="relu6", pretrained=("_conv_stem", "_bn0"))]
    number = 0
    for kernel, stride, expansion, channels, blocks in _LITE0_STAGES:
        for block in range(blocks):
            before, stored = layers[-1], f"_blocks.{number}."
            inner = before.channels * expansion
            expand = Layer(f"expand{number}", inner, kernel=1, activation="relu6")
            spatial = Layer(
                f"spatial{number}", inner, kernel, 1 if block else stride, depthwise=True, activation="relu6"
            )
            project = Layer(
                f"block{number}", channels, kernel=1, skip=before.name if block else None, activation="none"
            )
            if expansion > 1:
                layers.append(expand._replace(pretrained=(stored + "_expand_conv", stored + "_bn0")))
            layers.append(spatial._replace(pretrained=(stored + "_depthwise_conv", stored + "_bn1")))
            layers.append(project._replace(pretrained=(stored + "_project_conv", stored + "_bn2")))
            number += 1
    return layers


LARGE = Design(
    "large",
    (
        *_lite0_encoder(),
        Layer("side16", 128, kernel=1, source="block10", activation="none"),
        Layer("up16", 128, kernel=1, source="block12", skip="side16", up=True),
        Layer("a16", 128, skip="up16"),
        Layer("b16", 128, dilation=2, skip="a16"),
        Layer("side8", 64, kernel=1, source="block4", activation="none"),
        Layer("up8", 64, kernel=1, source="b16", skip="side8", up=True),
        Layer("a8", 64, skip="up8"),
        Layer("b8", 64, skip="a8"),
        Layer("side4", 32, kernel=1, source="block2", activation="none"),
        Layer("up4", 32, kernel=1, source="b8", skip="side4", up=True),
        Layer("a4", 32, skip="up4"),
        Layer("b4", 32, skip="a4"),
    ),
    stride=32,
    receptive_radius=256,
)

DESIGNS = {design.name: design for design in (SMALL, LARGE, FIRST)}
