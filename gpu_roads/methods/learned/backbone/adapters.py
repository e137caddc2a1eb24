"""Low-rank changes to the encoder's weights (Hu et al. 2022). They ship with the head, and cost nothing to run."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from gpu_roads.methods.learned.backbone.encoder import CHANNELS

_RANK, _BLOCKS = 16, 9  # the last ones
# The inputs and outputs of a block's linear layers: query, key, value, their projection, and its perceptron.
_SHAPES = (*[(CHANNELS, CHANNELS)] * 4, (CHANNELS, 4 * CHANNELS), (4 * CHANNELS, CHANNELS)) * _BLOCKS


class Adapters(nn.Module):
    """New ones change nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ParameterList(torch.randn(_RANK, inputs) / inputs**0.5 for inputs, _ in _SHAPES)
        self.up = nn.ParameterList(torch.zeros(_RANK, outputs) for _, outputs in _SHAPES)

    def _with_layers(self, model: nn.Module) -> Iterator[tuple[nn.Linear, Tensor, Tensor]]:
        """By their order, for their names differ between versions of the package transformers."""
        layers = [one for one in model.modules() if isinstance(one, nn.Linear)]
        return zip(layers[-len(_SHAPES) :], self.down, self.up, strict=True)

    @torch.no_grad()
    def merge_into(self, model: nn.Module) -> None:
        for layer, down, up in self._with_layers(model):
            layer.weight += (up.T @ down).to(layer.weight)

    def attach_to(self, model: nn.Module) -> None:
        """For training. Kept beside the weights, they spare the gradients of those."""
        for layer, down, up in self._with_layers(model):
            layer.register_forward_hook(lambda _, x, y, down=down, up=up: y + x[0] @ down.T @ up)
