"""A network that learns small images in a few epochs, after Keller Jordan's airbench (arXiv 2404.00498)."""

from collections.abc import Sequence
from math import sqrt

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.features import Features, Stages
from oodlo.networks.layers import Head, is_count

# airbench gives the biases and the last layer rates of their own. A parameter that is multiplied by g learns g² times
# as fast, so with these gains one rate serves the whole network, and any optimiser can train it.
_BIAS_GAIN = 15.0
_HEAD_GAIN = 4.7  # Over the root of the width.
_LEAST_VARIANCE = 0.0005


class FastCNN(Stages):
    """A frozen whitening layer, three stages of two convolutions each, and a global max pool.

    A `LeaveOutModule` fits the whitening to its first training batch. In a loop of your own, call
    `network.whitening.fit(oodlo.networks.fast.patch_moments(images))` before the first step.

    Args:
        channels: of the images, which may have any size from 2×2.
        outputs: the number of logits.
        width: the channels of the three stages.
    """

    def __init__(self, channels: int, outputs: int, width: Sequence[int] = (64, 256, 256)) -> None:
        if not (isinstance(width, Sequence) and len(width) == 3 and all(map(is_count, width))):
            raise OodloError(f"model.width must list three stages' channels, such as [32,128,128], not {width!r}.")
        whitening = Whitening(channels)
        # With fewer features, each moves the logits more, and biases that kept their pace would switch them all off.
        gain = _BIAS_GAIN * sqrt(min(1, width[2] / 128))
        super().__init__(
            nn.Sequential(whitening, nn.GELU(), *_stage(whitening.out_channels, width[0], gain)),
            nn.Sequential(*_stage(width[0], width[1], gain)),
            nn.Sequential(*_stage(width[1], width[2], gain)),
            MaxHead(width[2], outputs),
        )

    @property
    def whitening(self) -> "Whitening":
        return next(layer for layer in self.modules() if isinstance(layer, Whitening))


class Whitening(nn.Conv2d):
    """A 2×2 convolution that is fitted and not trained. Each filter has its negative, so that GELU loses nothing."""

    is_fitted: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__(channels, 8 * channels, kernel_size=2, bias=False)
        self.requires_grad_(False)
        self.register_buffer("is_fitted", torch.tensor(False))

    def forward(self, images: Tensor) -> Tensor:
        if min(images.shape[2:]) < 2:
            raise OodloError("model=fast needs images of at least 2×2 pixels. Use model=small.")
        return super().forward(images)

    def fit(self, moments: Tensor) -> None:
        """Give patches with these `patch_moments` a variance of one in every direction."""
        variances, directions = torch.linalg.eigh(moments.cpu().double())
        filters = (directions / (variances + _LEAST_VARIANCE).sqrt()).T
        self.weight.copy_(torch.cat([filters, -filters]).view(self.weight.shape))
        self.is_fitted.fill_(True)


def patch_moments(images: Tensor) -> Tensor:
    """(4C, 4C): the second moments of the 2×2 patches of (N, C, H, W) images."""
    patches = F.unfold(images.float(), kernel_size=2)
    return (patches @ patches.mT).mean(dim=0) / patches.shape[2]


class HalvingPool(nn.Module):
    """A 2×2 max pool that leaves a side of one pixel alone, so that tiny images pass."""

    def forward(self, maps: Tensor) -> Tensor:
        return F.max_pool2d(maps, [min(2, side) for side in maps.shape[2:]])


class Bias(nn.Module):
    """All that a BatchNorm learns here. Its scale stays 1."""

    def __init__(self, channels: int, gain: float) -> None:
        super().__init__()
        self.gain = gain
        self.bias = nn.Parameter(torch.zeros(channels))

    def forward(self, maps: Tensor) -> Tensor:
        return maps.add_(self.gain * self.bias.view(-1, 1, 1))


class MaxHead(Head):
    """Global max pooling, and a linear layer without bias whose logits start near zero."""

    def __init__(self, channels: int, outputs: int) -> None:
        super().__init__(channels, outputs, bias=False)
        self.gain = _HEAD_GAIN / sqrt(channels)
        nn.init.normal_(self.linear.weight, std=1 / (channels * self.gain))

    def forward(self, maps: Tensor, features: Features | None = None) -> Tensor:
        largest = maps.amax(dim=(2, 3), keepdim=True).to(torch.promote_types(maps.dtype, torch.float32))
        return super().forward(self.gain * largest, features)


def _stage(inputs: int, outputs: int, gain: float) -> list[nn.Module]:
    first = [_conv(inputs, outputs), HalvingPool(), *_norm_gelu(outputs, gain)]
    return [*first, _conv(outputs, outputs), *_norm_gelu(outputs, gain)]


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    """The first filters pass their inputs on unchanged. The norm is the one that Muon's rate was chosen for."""
    layer = nn.Conv2d(inputs, outputs, kernel_size=3, padding=1, bias=False)
    with torch.no_grad():
        nn.init.dirac_(layer.weight[:inputs])
        layer.weight.mul_(sqrt(outputs) / layer.weight.norm())
    return layer


def _norm_gelu(channels: int, gain: float) -> list[nn.Module]:
    # The weights move so fast that the statistics of more than the last few steps are stale.
    return [nn.BatchNorm2d(channels, momentum=0.4, affine=False), Bias(channels, gain), nn.GELU()]
