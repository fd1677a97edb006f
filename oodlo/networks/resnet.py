"""ResNet-18 (He et al., 2016) as it is used on CIFAR: a 3×3 stem, and no pooling after it."""

from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.layers import Head, conv, norm_relu


class ResNet18(nn.Sequential):
    """Four groups of two basic blocks. The first has `width` channels, and each next one twice as many."""

    def __init__(self, channels: int, outputs: int, width: int = 64) -> None:
        if width < 1:
            raise OodloError(f"model.width must be 1 or more, not {width}.")

        def group(inputs: int, wide: int, stride: int) -> nn.Sequential:
            return nn.Sequential(BasicBlock(inputs, wide, stride), BasicBlock(wide, wide, 1))

        super().__init__(
            nn.Sequential(conv(channels, width), *norm_relu(width)),
            group(width, width, stride=1),
            group(width, 2 * width, stride=2),
            group(2 * width, 4 * width, stride=2),
            group(4 * width, 8 * width, stride=2),
            Head(8 * width, outputs),
        )


class BasicBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.residual = nn.Sequential(
            conv(inputs, outputs, stride=stride),
            *norm_relu(outputs),
            conv(outputs, outputs),
            nn.BatchNorm2d(outputs),
        )
        self.shortcut: nn.Module = nn.Identity()
        if stride != 1:
            self.shortcut = nn.Sequential(conv(inputs, outputs, size=1, stride=stride), nn.BatchNorm2d(outputs))

    def forward(self, features: Tensor) -> Tensor:
        return (self.residual(features) + self.shortcut(features)).relu_()
