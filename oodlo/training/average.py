"""A moving average of the weights."""

import torch
from torch import nn


@torch.no_grad()
def update_average(average: nn.Module, member: nn.Module, decay: float, step: int) -> None:
    """An exponential moving average, of BatchNorm's statistics too. It forgets faster in the first steps."""
    share = 1 - min(decay, step / (step + 9))
    for mean, value in zip(average.state_dict().values(), member.state_dict().values(), strict=True):
        if mean.is_floating_point():
            mean.lerp_(value, share)
        else:
            mean.copy_(value)
