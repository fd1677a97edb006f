"""DenseNet-BC (Huang et al., 2017), in its CIFAR form."""

import torch
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.features import Stages
from oodlo.networks.layers import Head, PoolingWindow, conv, norm_relu
from oodlo.networks.state_files import renamed

_USUAL_MODULES = {
    "conv1": "0", "trans1.bn1": "1.1", "trans1.conv1": "1.3", "trans2.bn1": "2.1", "trans2.conv1": "2.3",
    "bn1": "3.1", "fc": "4.linear",
}  # fmt: skip
_USUAL_IN_BLOCK = {
    "bn1": "{block}.0.layers.{layer}.0",
    "conv1": "{block}.0.layers.{layer}.2",
    "bn2": "{block}.0.layers.{layer}.3",
    "conv2": "{block}.0.layers.{layer}.5",
}


class DenseNetBC(Stages):
    """Three dense blocks of bottleneck layers, with transitions that halve the channels.

    Args:
        channels: of the images.
        outputs: the number of logits.
        depth: the number of layers.
        growth: the channels that each layer adds.
    """

    def __init__(self, channels: int, outputs: int, depth: int = 100, growth: int = 12) -> None:
        if depth < 10 or (depth - 4) % 6 or growth < 1:
            raise OodloError(
                "DenseNet-BC needs model.depth = 6n + 4 (10, 16, ..., 100) and a positive model.growth, "
                f"not {depth} and {growth}."
            )
        layers = (depth - 4) // 6
        width = 2 * growth
        stages: list[nn.Module] = [conv(channels, width)]
        for block in range(3):
            dense = DenseBlock(width, layers, growth)
            width += layers * growth
            stage = nn.Sequential(dense, *norm_relu(width))
            if block < 2:
                stage.extend([conv(width, width // 2, size=1), nn.AvgPool2d(2, ceil_mode=True)])
                width //= 2
            else:
                stage.append(PoolingWindow())
            stages.append(stage)
        super().__init__(*stages, Head(width, outputs))

    @staticmethod
    def own_name(key: str) -> str:
        return renamed(key, _USUAL_MODULES, _USUAL_IN_BLOCK)


class DenseBlock(nn.Module):
    def __init__(self, inputs: int, layers: int, growth: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Sequential(
                *norm_relu(width),
                conv(width, 4 * growth, size=1),
                *norm_relu(4 * growth),
                conv(4 * growth, growth),
            )
            for width in range(inputs, inputs + layers * growth, growth)
        )

    def forward(self, features: Tensor) -> Tensor:
        for layer in self.layers:
            features = torch.cat([features, layer(features)], dim=1)
        return features
