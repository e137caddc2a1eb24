"""The networks that `train` makes. Each takes pixels of 1 m, unless `train` is told another size."""

from itertools import product

from gpu_roads.methods.learned.models.spec import Layer, ModelSpec

# A network sees standardised values between these. Clouds and glints lie far beyond, and are clipped.
INPUT_RANGE = (-5.0, 7.0)
EPSILON = 1e-5  # of the batch norms
# What lies below the mean of a square of this side is deepened so many times, which keeps carriageways apart.
VALLEY_SIDE, DEEPENING = 5, 3


def _architecture(name: str, layers: tuple[Layer, ...], *, receptive_radius: int, has_width: bool = True) -> ModelSpec:
    return ModelSpec(
        name, layers, max_upsampling=4.0, stride=16, receptive_radius=receptive_radius, has_width=has_width
    )


# The network of the first release, whose models and checkpoints can still be trained on.
FIRST = _architecture(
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
    receptive_radius=128,
    has_width=False,
)

# Plain convolutions only, and none finer than a quarter of the resolution: there, 8-bit arithmetic is fastest.
SMALL = _architecture(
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


LARGE = _architecture(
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
    receptive_radius=272,
)

ARCHITECTURES = {spec.name: spec for spec in (SMALL, LARGE, FIRST)}
