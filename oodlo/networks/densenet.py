"""DenseNet-BC (Huang et al., 2017), in its CIFAR form."""

import torch
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.features import Stages
from oodlo.networks.layers import Head, conv, norm_relu


class DenseNetBC(Stages):
    """Three dense blocks of bottleneck layers, with transitions that halve the channels."""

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
            stages.append(stage)
        super().__init__(*stages, Head(width, outputs))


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
