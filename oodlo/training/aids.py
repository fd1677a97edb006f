"""Aids to training that go with any loss: logits or features of one length, and an average of the weights."""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.ending import find_ending


def normalise_features(member: Classifier, example: Tensor, temperature: float) -> None:
    """T2FNorm (Regmi et al., 2024): in training, each final layer is given features of length 1 / `temperature`.

    Scoring leaves their length alone, as it tells strange images apart. The layer goes without its bias, so that
    the length cannot change the class.
    """
    run: Callable[[], Tensor] = partial(member.forward, example)
    modes = {module: module.training for module in member.modules()}
    member.eval()
    for end in member.parts()[1]:
        layer = find_ending(end, run).linear
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)
        layer.register_forward_hook(partial(_at_one_length, temperature))
    for module, mode in modes.items():
        module.training = mode


def _at_one_length(temperature: float, layer: nn.Linear, inputs: tuple[Tensor], output: Tensor) -> Tensor:
    if not layer.training:
        return output
    length = inputs[0].float().norm(dim=1, keepdim=True).clamp_min(1e-7)
    return (output if layer.bias is None else output - layer.bias) / (length * temperature)


def normalised_logits(logits: Tensor, temperature: float | None) -> Tensor:
    """LogitNorm (Wei et al., 2022): the loss sees logits of length 1 / `temperature`."""
    return logits if temperature is None else F.normalize(logits, dim=-1, eps=1e-7) / temperature


@torch.no_grad()
def update_average(average: nn.Module, member: nn.Module, decay: float, step: int) -> None:
    """An exponential moving average, of BatchNorm's statistics too. It forgets faster in the first steps."""
    share = 1 - min(decay, step / (step + 9))
    for mean, value in zip(average.state_dict().values(), member.state_dict().values(), strict=True):
        if mean.is_floating_point():
            mean.lerp_(value, share)
        else:
            mean.copy_(value)
