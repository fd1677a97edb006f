"""One classifier of the ensemble, or all of them on a shared trunk."""

import copy
from collections.abc import Sequence
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from oodlo.networks.adapter import Adapter, adapt_classifier, as_logits, evaluating
from oodlo.networks.backbone import Backbone
from oodlo.networks.features import FeatureModule, Features, Stages, declares_features
from oodlo.networks.rotations import RotationOutputs

M = TypeVar("M", bound=nn.Module)
Statistics = tuple[Sequence[float], Sequence[float]]  # Each channel's mean and standard deviation.


class Classifier(nn.Module):
    """Float (N, C, H, W) images in [0, 1] to the logits of one or more heads, side by side.

    Normalisation is the first step, so every image set meets the statistics of the training images, and
    ε is in pixel units. `head_classes` has the class of each logit of each head.
    """

    mean: Tensor | None
    deviation: Tensor | None
    kind: type[nn.Module]  # Of the network.
    rotations: RotationOutputs | None = None  # How its heads predict an image's rotation, if they do.
    keeps_layout = False  # Whether its code may rely on the usual layout in memory, as `view` does.
    input_shape: tuple[int, ...] | None = None  # That of one input of its network, if it is not (C, H, W).

    def __init__(self, heads: Sequence[Sequence[int]], statistics: Statistics | None) -> None:
        super().__init__()
        self.head_classes = tuple(map(tuple, heads))
        self.adapters: dict[int, Adapter] = {}  # For the heads that do not declare their features.
        self._example: Tensor | None = None
        mean, std = statistics or ((), ())
        self.register_buffer("mean", _per_channel(mean))
        self.register_buffer("deviation", _per_channel(std))

    @property
    def statistics(self) -> Statistics:
        return self.get_buffer("mean").flatten().tolist(), self.get_buffer("deviation").flatten().tolist()

    @property
    def heads(self) -> list[nn.Module]:
        """The layers that each head has to itself."""
        raise NotImplementedError

    def forward(self, images: Tensor, features: Sequence[Features] | None = None) -> Tensor:
        """`features` has one for each head."""
        shared = self.run_trunk(images)
        logits = [self.run_head(at, shared, features[at] if features else None) for at in range(len(self.heads))]
        return torch.cat(logits, dim=1) if len(logits) > 1 else logits[0]

    def run_trunk(self, images: Tensor, features: Features | None = None) -> Tensor:
        """What the heads share."""
        if self.keeps_layout:  # `contiguous` would leave a grey image's strides, which a convolution follows.
            images = images.clone(memory_format=torch.contiguous_format)
        if self.mean is None or self.deviation is None:
            return images.reshape(-1, *self.input_shape) if self.input_shape else images
        # Spread over one image first. On channels-last images, a CPU would otherwise work three numbers at a time.
        blank = torch.zeros_like(images[:1])
        return (images - (blank + self.mean)) / (blank + self.deviation)

    def run_head(self, index: int, shared: Tensor, features: Features | None = None) -> Tensor:
        if index in self.adapters:  # A user's head may change its input in place, which the next head would see.
            output = self.adapters[index].run(self.heads[index], shared.clone(), features)
            return as_logits(output, len(self.head_classes[index]))
        return self.heads[index](shared, features)

    def final_layers(self) -> list[nn.Linear]:
        return [
            self.adapters[at].final_layer(head) if at in self.adapters else cast(FeatureModule, head).final_layer()
            for at, head in enumerate(self.heads)
        ]

    def adapt(self, example: Tensor, feature_layer: str | None = None) -> Self:
        """Give an `Adapter` to each head that needs one. `example` is a small batch of inputs."""
        self._example = example.detach().clone()
        foreign = {at: head for at, head in enumerate(self.heads) if not declares_features(head)}
        if foreign:
            with evaluating(self), torch.no_grad():
                shared = self.run_trunk(self.example())
            self.adapters = {at: adapt_classifier(head, shared.clone(), feature_layer) for at, head in foreign.items()}
        return self

    @property
    def has_example(self) -> bool:
        return self._example is not None

    @property
    def is_adapted(self) -> bool:
        """Whether its features can be read."""
        return self.has_example or all(map(declares_features, self.heads))

    def example(self) -> Tensor:
        """The inputs that it was adapted to."""
        assert self._example is not None
        return self._example.clone()

    def members(self) -> list["Member"]:
        """Each head as a whole network. They share this classifier's layers."""
        raise NotImplementedError


class Member(Classifier):
    """One network. Logit j is for the class `kept[j]`. Without a `mean` and `std`, its inputs are not normalised."""

    def __init__(
        self, network: nn.Module, kept: Sequence[int], mean: Sequence[float] = (), std: Sequence[float] = ()
    ) -> None:
        super().__init__([kept], (mean, std))
        self.network = network
        self.kind = type(network)
        self.kept = tuple(kept)

    @property
    def heads(self) -> list[nn.Module]:
        return [self.network]

    def forward(self, images: Tensor, features: Sequence[Features] | None = None) -> Tensor:
        if features:
            return super().forward(images, features)
        return as_logits(self.network(self.run_trunk(images)), len(self.kept))

    def members(self) -> list["Member"]:
        return [self]


class SharedTrunk(Classifier):
    """K networks that have their first stages in common. Without `statistics`, its inputs are not normalised."""

    def __init__(
        self,
        trunk: Stages,
        branches: Sequence[nn.Module],
        kind: type[nn.Module],
        heads: Sequence[Sequence[int]],
        statistics: Statistics | None,
    ) -> None:
        super().__init__(heads, statistics)
        self.trunk = trunk
        self.branches = nn.ModuleList(branches)
        self.kind = kind

    @property
    def heads(self) -> list[nn.Module]:
        return list(self.branches)

    def run_trunk(self, images: Tensor, features: Features | None = None) -> Tensor:
        return self.trunk(super().run_trunk(images), features)

    def members(self) -> list[Member]:
        members = []
        for branch, kept in zip(self.branches, self.head_classes, strict=True):
            network = nn.Sequential(*self.trunk, *cast(nn.Sequential, branch))
            members.append(Member(network, kept, *self.statistics).train(self.training))
        return members


def _per_channel(values: Sequence[float]) -> Tensor | None:
    return torch.tensor(values, dtype=torch.float32).view(-1, 1, 1) if values else None


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("oodlo.networks.") and not issubclass(kind, Backbone | Classifier)


def portable_weights(member: nn.Module) -> dict[str, Tensor]:
    """The state as safetensors wants it: on the CPU, contiguous, and with no memory shared."""
    return {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in member.state_dict().items()}


def copy_of(network: M) -> M:
    """torch refuses to copy a tensor that a pass has left on a module, such as features that it keeps."""
    memo: dict[int, Any] = {}
    for module in network.modules():
        for value in vars(module).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach()
        if trainer := vars(module).get("_trainer"):  # A LightningModule would bring all its data along.
            memo[id(trainer)] = None
    return copy.deepcopy(network, memo)
