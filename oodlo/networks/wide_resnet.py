"""The wide residual network (Zagoruyko and Komodakis, 2016)."""

from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.features import Stages
from oodlo.networks.layers import Head, PoolingWindow, conv, norm_relu
from oodlo.networks.state_files import renamed

_USUAL_IN_BLOCK = {
    "bn1": "{block}.{layer}.activate.0",
    "conv1": "{block}.{layer}.residual.0",
    "bn2": "{block}.{layer}.residual.1",
    "conv2": "{block}.{layer}.residual.4",
    "convShortcut": "{block}.{layer}.shortcut",
}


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
