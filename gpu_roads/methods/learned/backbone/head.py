"""The head on the encoder's features. They say what is road, and the image says where exactly."""

from torch import Tensor, nn
from torch.nn import functional

from gpu_roads.methods.learned.backbone.adapters import Adapters
from gpu_roads.methods.learned.backbone.encoder import CHANNELS, LAYERS

PIXEL_M, WINDOW = 0.5, 384
OUTPUT_STRIDE = 4
_FIRST_LOGIT, _DROPOUT = -2.5, 0.15


def _layer(inputs: int, outputs: int, kernel: int = 3, stride: int = 1, dilation: int = 1) -> nn.Sequential:
    padding = ((kernel - 1) * dilation + 2 - stride) // 2
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, stride, padding, dilation, bias=False), nn.BatchNorm2d(outputs)
    )


class Head(nn.Module):
    """Its layers are named after the metres of their pixels."""

    def __init__(self) -> None:
        super().__init__()
        self.image2, self.image4 = _layer(3, 32, 8, 4), _layer(32, 64, stride=2)
        self.features8 = _layer(len(LAYERS) * CHANNELS, 128, 1)
        self.blocks8 = nn.ModuleList(_layer(128, 128, dilation=dilation) for dilation in (1, 2, 1))
        self.up4, self.blocks4 = _layer(128, 64, 1), nn.ModuleList(_layer(64, 64) for _ in range(2))
        self.up2, self.blocks2 = _layer(64, 32, 1), nn.ModuleList(_layer(32, 32) for _ in range(1))
        self.road = nn.Conv2d(32, 1, 3, padding=1)
        nn.init.constant_(self.road.get_parameter("bias"), _FIRST_LOGIT)
        self.adapters = Adapters()  # which the encoder applies

    def forward(self, image: Tensor, features: Tensor) -> Tensor:
        """The logits (n, 1, rows / 4, columns / 4) of lying near a centreline."""
        fine = self.image2(image).relu()
        x = self.features8(functional.dropout2d(features, _DROPOUT, self.training)).relu()
        stages = (None, None, self.blocks8), (self.up4, self.image4(fine), self.blocks4), (self.up2, fine, self.blocks2)
        for up, skip, blocks in stages:
            if up is not None and skip is not None:
                x = (functional.interpolate(up(x), scale_factor=2.0) + skip).relu()
            for block in blocks:
                x = (x + block(x)).relu()
        return self.road(x).float()
