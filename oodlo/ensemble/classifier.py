"""One classifier of the ensemble, or all of them on a shared trunk."""

from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from oodlo.config.components import bind
from oodlo.config.sections import Component
from oodlo.config.settings import Architecture
from oodlo.ensemble.ending import find_ending
from oodlo.errors import OodloError


class Classifier(nn.Module):
    """Float (N, C, H, W) images in [0, 1] to the logits of one or more heads, side by side.

    Normalisation is the first step, so every image set meets the statistics of the training images, and
    ε is in pixel units. `head_classes` has the class of each logit of each head.
    """

    mean: Tensor
    deviation: Tensor
    kind: type[nn.Module]  # Of the network.

    def __init__(self, heads: Sequence[Sequence[int]], mean: Sequence[float], deviation: Sequence[float]) -> None:
        super().__init__()
        self.head_classes = tuple(map(tuple, heads))
        self.register_buffer("mean", torch.tensor(mean, dtype=torch.float32).view(-1, 1, 1))
        self.register_buffer("deviation", torch.tensor(deviation, dtype=torch.float32).view(-1, 1, 1))

    def normalised(self, images: Tensor) -> Tensor:
        return (images - self.mean) / self.deviation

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
    """K networks that have all but their classifier and their last `branch_depth` stages in common."""

    def __init__(
        self,
        networks: Sequence[nn.Module],
        branch_depth: int,
        heads: Sequence[Sequence[int]],
        mean: Sequence[float],
        deviation: Sequence[float],
        example: Tensor,
    ) -> None:
        super().__init__(heads, mean, deviation)
        self.kind = type(networks[0])
        stages = [_stages(network, branch_depth, example) for network in networks]
        cut = len(stages[0]) - 1 - branch_depth
        if cut < 1:
            raise OodloError(
                f"trunk.branch_depth={branch_depth} leaves no trunk: {self.kind.__name__} has {len(stages[0]) - 1} "
                f"stages. Choose {len(stages[0]) - 2} or less, or null for separate networks."
            )
        self.trunk = nn.Sequential(*stages[0][:cut])
        self.branches = nn.ModuleList(nn.Sequential(*each[cut:]) for each in stages)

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


def _stages(network: nn.Module, branch_depth: int, example: Tensor) -> list[nn.Module]:
    """Modules that make the network when they run one after the other. The last gives the logits."""
    if type(network).forward is nn.Sequential.forward:
        return list(cast(nn.Sequential, network))
    if branch_depth:
        raise OodloError(
            "Branches need a network that is a torch.nn.Sequential of stages and then a classifier, which "
            f"{type(network).__name__} is not. Make it one, or share all but its last layer: trunk.branch_depth=0."
        )
    last = find_ending(network.eval(), lambda: network(example)).linear
    if last is network:
        return [network]
    network.set_submodule(next(name for name, each in network.named_modules() if each is last), nn.Identity())
    return [network.train(), last.train()]


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("oodlo.networks.")


def split_heads(logits: Tensor, heads: Sequence[Sequence[int]]) -> list[Tensor]:
    """Each head's columns of a classifier's logits. All heads have equally many outputs that are no class."""
    extra = (logits.shape[1] - sum(map(len, heads))) // len(heads)
    return list(logits.split([len(classes) + extra for classes in heads], dim=1))


def build_network(model: Component, channels: int, outputs: int) -> nn.Module:
    network = bind(model.target, model.options, "model", supplied=2)(channels, outputs)
    if not isinstance(network, nn.Module):
        raise OodloError(f"{model.target} must return a torch.nn.Module, not a {type(network).__name__}.")
    return network


def build_classifier(
    architecture: Architecture, heads: Sequence[Sequence[int]], statistics: tuple[Sequence[float], Sequence[float]]
) -> Classifier:
    """`statistics` are the mean and deviation to normalise by. Without a `branch_depth` there is one head."""
    height, width, channels = architecture.image_shape
    networks = [build_network(architecture.model, channels, len(kept) + architecture.extra_outputs) for kept in heads]
    if architecture.branch_depth is None:
        return Member(networks[0], heads[0], *statistics)
    example = torch.zeros(1, channels, height, width)
    return SharedTrunk(networks, architecture.branch_depth, heads, *statistics, example)


def restore_classifier(
    architecture: Architecture, heads: Sequence[Sequence[int]], weights: Mapping[str, Tensor]
) -> Classifier:
    """A trained classifier, in evaluation mode."""
    channels = len(weights["mean"])
    # Building a network draws random numbers, which is no business of the caller's generator.
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        classifier = build_classifier(architecture, heads, ([0.0] * channels, [1.0] * channels))
        try:
            classifier.load_state_dict(weights)
        except RuntimeError as error:
            raise OodloError(
                f"The stored weights do not fit {architecture.model.target}. If its code has changed, restore it or "
                f"train again under another _target_. {error}"
            ) from error
    return classifier.eval()


def portable_weights(member: nn.Module) -> dict[str, Tensor]:
    """The state as safetensors wants it: on the CPU, contiguous, and with no memory shared."""
    return {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in member.state_dict().items()}
