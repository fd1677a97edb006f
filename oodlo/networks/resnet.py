"""ResNet-18 (He et al., 2016) as it is used on CIFAR: a 3×3 stem, and no pooling after it."""

import re

from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.features import Stages
from oodlo.networks.layers import Head, conv, norm_relu

# The names in OpenOOD's ResNet18_32x32, and in most other CIFAR versions.
_USUAL_NAMES = {
    r"^conv1\.": "0.0.",
    r"^bn1\.": "0.1.",
    r"^(fc|linear)\.": "5.linear.",
    r"^layer": "",
    r"\.conv1\.": ".residual.0.",
    r"\.bn1\.": ".residual.1.",
    r"\.conv2\.": ".residual.3.",
    r"\.bn2\.": ".residual.4.",
}


class ResNet18(Stages):
    """Four groups of two basic blocks. The first has `width` channels, and each next one twice as many.

    Args:
        channels: of the images.
        outputs: the number of logits.
        width: the channels of the first group.
    """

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

    @staticmethod
    def own_name(key: str) -> str:
        """Our name for a key of a checkpoint from elsewhere."""
        for theirs, ours in _USUAL_NAMES.items():
            key = re.sub(theirs, ours, key)
        return key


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
        # With AVX2, torch crashes in the gradient of a strided 1×1 convolution over fewer than eight channels.
        self._step = stride if inputs < 8 else 1
        if stride != 1:
            projection = conv(inputs, outputs, size=1, stride=stride // self._step)
            self.shortcut = nn.Sequential(projection, nn.BatchNorm2d(outputs))

    def forward(self, features: Tensor) -> Tensor:
        skipped = features if self._step == 1 else features[:, :, :: self._step, :: self._step]
        return (self.residual(features) + self.shortcut(skipped)).relu_()
