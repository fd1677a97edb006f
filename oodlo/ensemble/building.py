"""From an architecture to a classifier, new or trained."""

from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from oodlo.config.components import bind
from oodlo.config.sections import Component
from oodlo.config.settings import Architecture
from oodlo.ensemble.classifier import Classifier, Member, SharedTrunk
from oodlo.ensemble.ending import find_ending
from oodlo.ensemble.frozen_trunk import FrozenTrunk
from oodlo.errors import OodloError
from oodlo.method.turns import output_count
from oodlo.networks.backbone import Backbone


def build_network(model: Component, channels: int, outputs: int) -> nn.Module:
    network = bind(model.target, model.options, "model", supplied=2)(channels, outputs)
    if not isinstance(network, nn.Module):
        raise OodloError(f"{model.target} must return a torch.nn.Module, not a {type(network).__name__}.")
    return network


def build_classifier(
    architecture: Architecture,
    heads: Sequence[Sequence[int]],
    statistics: tuple[Sequence[float], Sequence[float]],
    pretrained: Mapping[str, Tensor] | None = None,
) -> Classifier:
    """`statistics` are the mean and deviation to normalise by, and `pretrained` the weights of a `Backbone`."""
    classifier = _assembled(architecture, heads, statistics, pretrained)
    classifier.turns = architecture.turns
    return classifier


def _assembled(
    architecture: Architecture,
    heads: Sequence[Sequence[int]],
    statistics: tuple[Sequence[float], Sequence[float]],
    pretrained: Mapping[str, Tensor] | None,
) -> Classifier:
    height, width, channels = architecture.image_shape
    model, extra, depth = architecture.model, architecture.extra_outputs, architecture.branch_depth
    networks = [
        build_network(model, channels, output_count(len(kept) + extra, architecture.turns))
        for kept in heads[: 1 if architecture.frozen else None]
    ]
    for network in networks if pretrained else ():
        assert isinstance(network, Backbone)
        network.load_body(pretrained or {}, f"model.weights does not fit model={model.name}")
    if architecture.frozen:
        return FrozenTrunk.on(cast(Backbone, networks[0]).body, architecture.frozen, heads, extra, statistics)
    if depth is None:
        return Member(networks[0], heads[0], *statistics)
    stages = [_stages(network, depth, torch.zeros(1, channels, height, width)) for network in networks]
    kind, cut = type(networks[0]), len(stages[0]) - 1 - depth
    if cut < 1:
        raise OodloError(
            f"trunk.branch_depth={depth} leaves no trunk: {kind.__name__} has {len(stages[0]) - 1} "
            f"stages. Choose {len(stages[0]) - 2} or less, or null for separate networks."
        )
    branches = [nn.Sequential(*each[cut:]) for each in stages]
    return SharedTrunk(nn.Sequential(*stages[0][:cut]), branches, kind, heads, *statistics)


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
