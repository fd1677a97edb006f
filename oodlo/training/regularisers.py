"""Regularisers that go with any loss: logits or features of one length, and an average of the weights."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.ensemble.classifier import Classifier
from oodlo.networks.features import Features


def logits_of_normalised_features(member: Classifier, images: Tensor, temperature: float) -> Tensor:
    """T2FNorm (Regmi et al., 2024): in training, each final layer is given features of length 1 / `temperature`.

    Scoring leaves their length alone, as it tells OOD images apart. The layer goes without its bias, so that the length
    cannot change the class.
    """
    layers = member.final_layers()
    found = [Features() for _ in layers]
    heads = member(images, found).split([layer.out_features for layer in layers], dim=1)
    scaled = []
    for logits, layer, features in zip(heads, layers, found, strict=True):
        assert features.penultimate is not None
        length = features.penultimate.float().norm(dim=1, keepdim=True).clamp_min(1e-7)
        scaled.append((logits if layer.bias is None else logits - layer.bias) / (length * temperature))
    return torch.cat(scaled, dim=1)


def clear_biases(member: Classifier) -> None:
    """Before training with T2FNorm."""
    for layer in member.final_layers():
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)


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
