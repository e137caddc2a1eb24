"""A table of layers as a PyTorch module."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from gpu_roads.methods.learned.models.architectures import EPSILON
from gpu_roads.methods.learned.models.spec import ModelSpec
from gpu_roads.training.models.pretrained import imagenet_weights

# About one pixel in twelve is road, and a usual road is about 8 m wide.
_FIRST_LOGIT, _FIRST_LOG_WIDTH_M = -2.5, 2.0
# A residual branch starts weak, so that a deep network starts out near a shallow one.
_RESIDUAL_GAIN = 0.3


class Prediction(NamedTuple):
    """What a network says of images (n, 3, rows, columns)."""

    logits: Tensor  # (n, 1, rows / 2, columns / 2), of lying near a centreline
    log_width: Tensor | None  # (n, 1, rows / 4, columns / 4), of the road's width in pixels
    penalty: Tensor | None = None  # a term of its own for the loss


class Trainable(nn.Module):
    spec: ModelSpec

    def inner_weights(self) -> list[Tensor]:
        """The filters of all convolutions but the first and the last."""
        raise NotImplementedError


class RoadNet(Trainable):
    """The network that `spec` describes, for standardised red, green and blue."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        self.convs, self.norms = nn.ModuleDict(), nn.ModuleDict()
        channels_of = {layer.name: layer.channels for layer in spec.layers}
        channels = 3
        for layer in spec.layers:
            channels = channels_of[layer.source] if layer.source else channels
            conv = nn.Conv2d(
                channels, layer.channels, layer.kernel, layer.stride, layer.padding, layer.dilation, bias=False
            )
            norm = nn.BatchNorm2d(layer.channels, eps=EPSILON, momentum=0.02)
            nn.init.constant_(norm.weight, _RESIDUAL_GAIN if layer.skip and not layer.up else 1.0)
            # The pretrained stem stays as it is. Gradients through its maxima would take much of a step on a CPU.
            self.convs[layer.name] = conv.requires_grad_(not layer.pool)
            self.norms[layer.name] = norm.requires_grad_(not layer.pool)
            channels = layer.channels
        self.head = _head(channels, 4, 3, _FIRST_LOGIT)
        self.width = _head(channels, 1, 1, _FIRST_LOG_WIDTH_M - math.log(spec.resolution_m)) if spec.has_width else None
        # This one is fitted to the finished layers, and takes no part in their training.
        self.main = _head(spec.main_source.channels, 1, 1, 0.0) if spec.has_main else None

    def inner_weights(self) -> list[Tensor]:
        return [self.convs[layer.name].get_parameter("weight") for layer in self.spec.layers[1:]]

    def forward(self, image: Tensor, seen: dict[str, Tensor] | None = None) -> Prediction:
        """`seen` gets each layer's output."""
        seen = {} if seen is None else seen
        x = image.contiguous(memory_format=torch.channels_last)
        for layer in self.spec.layers:
            x = seen[layer.source] if layer.source else x
            x = self.norms[layer.name](self.convs[layer.name](x))
            if layer.up:
                x = functional.interpolate(x, scale_factor=2.0)
            if layer.skip:
                x += seen[layer.skip]
            if layer.relu:
                x = x.relu_()
            if layer.pool:
                x = functional.max_pool2d(x, 3, 2, 1)
            seen[layer.name] = x
        logits = functional.pixel_shuffle(self.head(x).float(), 2)
        return Prediction(logits, None if self.width is None else self.width(x).float())

    def blend(self, other: "RoadNet") -> None:
        """Average the weights with those of a network that this was fine-tuned from, or into (Wortsman et al. 2022)."""
        for own, theirs in zip(self.state_dict().values(), other.state_dict().values(), strict=True):
            if own.is_floating_point():
                own.lerp_(theirs, 0.5)

    def folded(self) -> "RoadNet":
        """Fold the batch norms into the convolutions, which leaves a faster network that can no longer learn."""
        self.eval()
        for name, conv in self.convs.items():
            self.convs[name] = nn.utils.fuse_conv_bn_eval(conv, self.norms[name])  # type: ignore[arg-type, type-var]
            self.norms[name] = nn.Identity()
        return self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def load_pretrained(self) -> None:
        """Fill the encoder with its ImageNet weights, if the spec has any."""
        names = {layer.name: layer.pretrained for layer in self.spec.layers if layer.pretrained}
        if not names:
            return
        stored = imagenet_weights()
        for name, prefixes in names.items():
            for module, prefix in zip((self.convs[name], self.norms[name]), prefixes, strict=True):
                module.load_state_dict({key: stored[f"{prefix}.{key}"] for key in module.state_dict()})


def _head(channels: int, outputs: int, kernel: int, bias: float) -> nn.Conv2d:
    head = nn.Conv2d(channels, outputs, kernel, padding=kernel // 2)
    assert head.bias is not None
    nn.init.constant_(head.bias, bias)
    return head
