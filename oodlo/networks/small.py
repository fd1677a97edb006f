"""A plain five-layer network that trains in minutes on a CPU."""

from torch import nn

from oodlo.errors import OodloError
from oodlo.networks.features import Stages
from oodlo.networks.layers import Head, conv, norm_relu


class SmallCNN(Stages):
    """Convolutions of 1, 2, 3, 4 and 4 times `width` channels, with pooling after the first, third and fourth."""

    def __init__(self, channels: int, outputs: int, width: int = 32) -> None:
        if width < 1:
            raise OodloError(f"model.width must be 1 or more, not {width}.")
        super().__init__(
            _stage(channels, width, pool=True),
            _stage(width, 2 * width),
            _stage(2 * width, 3 * width, pool=True),
            _stage(3 * width, 4 * width, pool=True),
            _stage(4 * width, 4 * width),
            Head(4 * width, outputs),
        )


def _stage(inputs: int, outputs: int, pool: bool = False) -> nn.Sequential:
    # Pooling first leaves a quarter of the values to normalise.
    pooling = [nn.MaxPool2d(2, ceil_mode=True)] if pool else []
    return nn.Sequential(conv(inputs, outputs), *pooling, *norm_relu(outputs))
