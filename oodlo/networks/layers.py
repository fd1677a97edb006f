"""The pieces that the networks share."""

import torch
from torch import Tensor, nn


def conv(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Conv2d:
    """A convolution without bias, with He's initialisation as the networks' authors use it."""
    layer = nn.Conv2d(inputs, outputs, size, stride, padding=size // 2, bias=False)
    nn.init.kaiming_normal_(layer.weight, mode="fan_out", nonlinearity="relu")
    return layer


def norm_relu(channels: int) -> tuple[nn.Module, nn.Module]:
    return nn.BatchNorm2d(channels), nn.ReLU(inplace=True)


class Head(nn.Module):
    """Global average pooling and a linear layer, in float32 even under autocast.

    Logits in bfloat16 have eight significant bits, which would tie many scores.
    """

    def __init__(self, channels: int, outputs: int) -> None:
        super().__init__()
        self.linear = nn.Linear(channels, outputs)
        nn.init.zeros_(self.linear.bias)

    def forward(self, features: Tensor) -> Tensor:
        with torch.autocast(features.device.type, enabled=False):
            pooled = features.mean(dim=(2, 3), dtype=torch.promote_types(features.dtype, torch.float32))
            return self.linear(pooled.to(self.linear.weight.dtype))
