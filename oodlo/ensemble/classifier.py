"""One classifier of the ensemble, or all of them on a shared trunk."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from oodlo.method.turns import TURNS, TurnOutputs
from oodlo.networks.backbone import Backbone


class Classifier(nn.Module):
    """Float (N, C, H, W) images in [0, 1] to the logits of one or more heads, side by side.

    Normalisation is the first step, so every image set meets the statistics of the training images, and
    ε is in pixel units. `head_classes` has the class of each logit of each head.
    """

    mean: Tensor
    deviation: Tensor
    kind: type[nn.Module]  # Of the network.
    turns: TurnOutputs | None = None  # How its heads tell a picture's turn, if they do.

    def __init__(self, heads: Sequence[Sequence[int]], mean: Sequence[float], deviation: Sequence[float]) -> None:
        super().__init__()
        self.head_classes = tuple(map(tuple, heads))
        self.register_buffer("mean", torch.tensor(mean, dtype=torch.float32).view(-1, 1, 1))
        self.register_buffer("deviation", torch.tensor(deviation, dtype=torch.float32).view(-1, 1, 1))

    def normalised(self, images: Tensor) -> Tensor:
        # Spread over one image first. On channels-last images, a CPU would otherwise work three numbers at a time.
        blank = torch.zeros_like(images[:1])
        return (images - (blank + self.mean)) / (blank + self.deviation)

    def parts(self) -> tuple[nn.Module, list[nn.Module]]:
        """The layers that the heads share, and those of each head."""
        raise NotImplementedError

    def members(self) -> list["Member"]:
        """Each head as a whole network. They share this classifier's layers."""
        raise NotImplementedError


class Member(Classifier):
    """One network. Logit j is for the class `kept[j]`."""

    def __init__(
        self, network: nn.Module, kept: Sequence[int], mean: Sequence[float], deviation: Sequence[float]
    ) -> None:
        super().__init__([kept], mean, deviation)
        self.network, self.kind = network, type(network)
        self.kept = tuple(kept)

    def forward(self, images: Tensor) -> Tensor:
        return self.network(self.normalised(images))

    def parts(self) -> tuple[nn.Module, list[nn.Module]]:
        return nn.Sequential(), [self.network]

    def members(self) -> list["Member"]:
        return [self]


class SharedTrunk(Classifier):
    """K networks that have their first stages in common."""

    def __init__(
        self,
        trunk: nn.Sequential,
        branches: Sequence[nn.Sequential],
        kind: type[nn.Module],
        heads: Sequence[Sequence[int]],
        mean: Sequence[float],
        deviation: Sequence[float],
    ) -> None:
        super().__init__(heads, mean, deviation)
        self.trunk, self.branches, self.kind = trunk, nn.ModuleList(branches), kind

    def forward(self, images: Tensor) -> Tensor:
        shared = self.trunk(self.normalised(images))
        return torch.cat([branch(self.input_of_branch(shared)) for branch in self.branches], dim=1)

    def input_of_branch(self, shared: Tensor) -> Tensor:
        """A user's branch may begin by changing its input in place, which the next branch would see."""
        return shared if is_built_in(self.kind) else shared.clone()

    def parts(self) -> tuple[nn.Module, list[nn.Module]]:
        return self.trunk, list(self.branches)

    def members(self) -> list[Member]:
        statistics = self.mean.flatten().tolist(), self.deviation.flatten().tolist()
        return [
            Member(nn.Sequential(*self.trunk, *cast(nn.Sequential, branch)), kept, *statistics).train(self.training)
            for branch, kept in zip(self.branches, self.head_classes, strict=True)
        ]


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("oodlo.networks.") and not issubclass(kind, Backbone)


def split_heads(logits: Tensor, heads: Sequence[Sequence[int]], turns: TurnOutputs | None = None) -> list[Tensor]:
    """Each head's columns of a classifier's logits. All heads have equally many outputs that are no class."""
    blocks = TURNS if turns == "classes" else 1
    extra = (logits.shape[-1] // blocks - sum(map(len, heads))) // len(heads)
    return list(logits.split([blocks * (len(classes) + extra) for classes in heads], dim=-1))


def portable_weights(member: nn.Module) -> dict[str, Tensor]:
    """The state as safetensors wants it: on the CPU, contiguous, and with no memory shared."""
    return {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in member.state_dict().items()}
