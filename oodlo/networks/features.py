"""The one interface to a network's features: its stages, their patches, the penultimate vector and the logits.

A `FeatureModule` takes a `Features` as the second argument of `forward`, and writes into it what it computes on the
way. Each call has its own, so a network that several threads share holds no state.
"""

from dataclasses import dataclass, field
from math import isqrt
from typing import cast

import torch
from torch import Tensor, nn


@dataclass
class Features:
    """What one call found. The first three fields say what the caller wants.

    Attributes:
        with_stages: whether to fill `stages`, which costs a pass over each stage's output.
        with_patches: whether to fill `patches` too.
        differentiable: whether gradients flow through `stages`.
        stages: for each stage, (N, C, 2) with each channel's mean and standard deviation over the positions, or (N, C)
            if the stage gives a vector.
        patches: (N, H, W, C) for each stage that has positions.
        maps: (N, D, H, W), if the penultimate vector is the mean of some feature maps.
        penultimate: (N, D), the input of the final linear layer.
    """

    with_stages: bool = False
    with_patches: bool = False
    differentiable: bool = False
    stages: list[Tensor] = field(default_factory=list)
    patches: list[Tensor] = field(default_factory=list)
    maps: Tensor | None = None
    penultimate: Tensor | None = None

    def add_stage(
        self, output: object, channels_last: bool = False, aspect: float = 1.0, prefix_tokens: int | None = None
    ) -> None:
        """`output` is (N, C), (N, C, H, W), or the (N, T, C) tokens of an image with that ratio of height to width."""
        if not (self.with_stages and isinstance(output, Tensor) and output.ndim >= 2):
            return
        if not self.differentiable:
            output = output.detach()
        if output.ndim == 2:
            self.stages.append(output.to(torch.float32, copy=True))  # The next layer may work in place.
            return
        if not (channels_last or output.ndim == 3):
            output = output.movedim(1, -1)
        if self.with_patches:
            self.patches.append(_as_grid(output, aspect, prefix_tokens).to(torch.float32, copy=True))
        self.stages.append(_statistics(output.flatten(1, -2)))


def _statistics(positions: Tensor) -> Tensor:
    values = positions.to(torch.float32, copy=True)  # One copy, changed in place, stays in a CPU's cache.
    mean = values.mean(dim=1)
    variance = values.sub_(mean[:, None]).square_().mean(dim=1)
    if variance.requires_grad:
        variance = variance + 1e-12  # The root of zero has no gradient.
    return torch.stack([mean, variance.sqrt()], dim=2)


def _as_grid(output: Tensor, aspect: float, prefix_tokens: int | None) -> Tensor:
    """Class and register tokens come before the patches. If their number is not known, they are fewer than a row."""
    if output.ndim != 3:
        return output
    count = output.shape[1] - (prefix_tokens or 0)
    rows = isqrt(round(count * aspect))
    if prefix_tokens is not None:  # The patches fill a grid, whose sides were rounded.
        sides = [side for side in range(1, count + 1) if count % side == 0]
        rows = min(sides, key=lambda side: abs(side * side - count * aspect))
    columns = count // rows
    return output[:, -rows * columns :].reshape(-1, rows, columns, output.shape[2])


class FeatureModule(nn.Module):
    """A network, or a part of one, whose `forward(inputs, features=None)` fills in the `Features`."""

    def final_layer(self) -> nn.Linear:
        """The layer from the penultimate vector to the logits, if this part ends the network."""
        raise NotImplementedError


def declares_features(module: nn.Module) -> bool:
    """A user's subclass of one of our networks may have a `forward` of its own, which knows nothing of `Features`."""
    return isinstance(module, FeatureModule) and type(module).forward.__module__.startswith("oodlo.")


class Stages(FeatureModule, nn.Sequential):
    """Layers in order. The output of each is a stage, unless the layer declares features of its own."""

    def forward(self, inputs: Tensor, features: Features | None = None) -> Tensor:
        for layer in self:
            if declares_features(layer):
                inputs = layer(inputs, features)
            else:
                inputs = layer(inputs)
                if features:
                    features.add_stage(inputs)
        return inputs

    def final_layer(self) -> nn.Linear:
        return cast(FeatureModule, list(self)[-1]).final_layer()


class FinalLayer(FeatureModule, nn.Linear):
    """It scores in float32 even under autocast, because logits in 16 bits would tie many scores."""

    def forward(self, inputs: Tensor, features: Features | None = None) -> Tensor:
        if features:
            features.penultimate = inputs
        if self.training:
            return super().forward(inputs)
        with torch.autocast(inputs.device.type, enabled=False):
            return super().forward(inputs.float())

    def final_layer(self) -> nn.Linear:
        return self
