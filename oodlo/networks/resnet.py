"""The residual networks of the CIFAR benchmarks: OpenOOD's ResNet-18, and the paper's wide one."""

import re

from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.features import Stages
from oodlo.networks.layers import Head, PoolingWindow, conv, norm_relu
from oodlo.networks.state_files import renamed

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
_USUAL_IN_BLOCK = {
    "bn1": "{block}.{layer}.activate.0",
    "conv1": "{block}.{layer}.residual.0",
    "bn2": "{block}.{layer}.residual.1",
    "conv2": "{block}.{layer}.residual.4",
    "convShortcut": "{block}.{layer}.shortcut",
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


class WideResNet(Stages):
    """WRN-`depth`-`width`: three groups of pre-activation blocks, with dropout inside each block.

    Args:
        channels: of the images.
        outputs: the number of logits.
        depth: the number of layers.
        width: the factor by which it is wider than a ResNet.
        dropout: its probability.
    """

    def __init__(self, channels: int, outputs: int, depth: int = 28, width: int = 10, dropout: float = 0.3) -> None:
        if depth < 10 or (depth - 4) % 6 or width < 1 or not 0 <= dropout < 1:
            raise OodloError(
                "A wide ResNet needs model.depth = 6n + 4 (10, 16, 22, 28, ...), a positive model.width "
                f"and model.dropout in [0, 1), not {depth}, {width} and {dropout}."
            )

        def group(inputs: int, wide: int, stride: int) -> nn.Sequential:
            first = WideBlock(inputs, wide, stride, dropout)
            return nn.Sequential(first, *(WideBlock(wide, wide, 1, dropout) for _ in range((depth - 10) // 6)))

        super().__init__(
            conv(channels, 16),
            group(16, 16 * width, stride=1),
            group(16 * width, 32 * width, stride=2),
            group(32 * width, 64 * width, stride=2).extend([*norm_relu(64 * width), PoolingWindow()]),
            Head(64 * width, outputs),
        )
        self._usual_modules = {"conv1": "0", "bn1": f"3.{(depth - 4) // 6}", "fc": "4.linear"}

    def own_name(self, key: str) -> str:
        return renamed(key, self._usual_modules, _USUAL_IN_BLOCK)


class WideBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, dropout: float) -> None:
        super().__init__()
        self.activate = nn.Sequential(*norm_relu(inputs))
        self.residual = nn.Sequential(
            conv(inputs, outputs, stride=stride),
            *norm_relu(outputs),
            nn.Dropout(dropout),
            conv(outputs, outputs),
        )
        reshapes = inputs != outputs or stride != 1
        self.shortcut = conv(inputs, outputs, size=1, stride=stride) if reshapes else None

    def forward(self, features: Tensor) -> Tensor:
        activated = self.activate(features)
        return self.residual(activated).add_(features if self.shortcut is None else self.shortcut(activated))
