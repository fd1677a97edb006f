"""The pieces that the networks share."""

from numbers import Integral
from typing import TypeGuard

import torch
from torch import Tensor, nn

from oodlo.networks.features import FeatureModule, Features


def is_count(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def conv(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Conv2d:
    """A convolution without bias, with He's initialisation as the networks' authors use it."""
    layer = nn.Conv2d(inputs, outputs, size, stride, padding=size // 2, bias=False)
    nn.init.kaiming_normal_(layer.weight, mode="fan_out", nonlinearity="relu")
    return layer


def norm_relu(channels: int) -> tuple[nn.Module, nn.Module]:
    return nn.BatchNorm2d(channels), nn.ReLU(inplace=True)


class Head(FeatureModule):
    """Global average pooling and a linear layer, in float32 even under autocast.

    Logits in bfloat16 have eight significant bits, which would tie many scores.
    """

    def __init__(self, channels: int, outputs: int, bias: bool = True) -> None:
        super().__init__()
        self.linear = nn.Linear(channels, outputs, bias)
        if bias:
            nn.init.zeros_(self.linear.bias)

    def forward(self, maps: Tensor, features: Features | None = None) -> Tensor:
        with torch.autocast(maps.device.type, enabled=False):
            pooled = maps.mean(dim=(2, 3), dtype=torch.promote_types(maps.dtype, torch.float32))
            if features:
                features.maps = maps
                features.penultimate = pooled
            return self.linear(pooled.to(self.linear.weight.dtype))

    def final_layer(self) -> nn.Linear:
        return self.linear


class PoolingWindow(nn.Module):
    """The part of their last map that the published DenseNet and wide ResNet pool: a fixed window of 8×8.

    That is the whole map of a 32×32 image. ODIN's crop sets are 36×36, so it drops their last row and column, and with
    them half of their black frame. Published figures depend on that. Any other map passes whole.
    """

    is_on = True

    def forward(self, maps: Tensor) -> Tensor:
        return maps[:, :, :8, :8] if self.is_on and maps.shape[2:] == (9, 9) else maps
