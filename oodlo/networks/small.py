"""A plain five-layer network that trains in minutes on a CPU."""

from collections.abc import Sequence

from torch import nn

from oodlo.errors import OodloError
from oodlo.networks.features import Stages
from oodlo.networks.layers import Head, conv, is_count, norm_relu


class SmallCNN(Stages):
    """Five convolutions, with pooling after the first, third and fourth.

    Args:
        channels: of the images.
        outputs: the number of logits.
        width: they have 1, 2, 3, 4 and 4 times this many channels. It may also list all five.
    """

    def __init__(self, channels: int, outputs: int, width: int | Sequence[int] = 32) -> None:
        if isinstance(width, Sequence) and len(width) == 5 and all(map(is_count, width)):
            widths = list(width)
        elif is_count(width):
            widths = [factor * width for factor in (1, 2, 3, 4, 4)]
        else:
            raise OodloError(f"model.width must be a whole number of 1 or more, or a list of five, not {width!r}.")
        super().__init__(
            _stage(channels, widths[0], pool=True),
            _stage(widths[0], widths[1]),
            _stage(widths[1], widths[2], pool=True),
            _stage(widths[2], widths[3], pool=True),
            _stage(widths[3], widths[4]),
            Head(widths[4], outputs),
        )


def _stage(inputs: int, outputs: int, pool: bool = False) -> nn.Sequential:
    # Pooling first leaves a quarter of the values to normalise.
    pooling = [nn.MaxPool2d(2, ceil_mode=True)] if pool else []
    return nn.Sequential(conv(inputs, outputs), *pooling, *norm_relu(outputs))
