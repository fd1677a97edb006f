"""From an architecture to a classifier, new or trained."""

import pickle
import warnings
from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.adapter import adapt_classifier, example_images
from oodlo.networks.architecture import AUTO, OUTERMOST, Architecture
from oodlo.networks.backbone import Backbone
from oodlo.networks.classifier import Classifier, Member, SharedTrunk, Statistics, copy_of
from oodlo.networks.features import Stages, declares_features
from oodlo.networks.frozen_trunk import FrozenTrunk, StageVectors
from oodlo.networks.layers import PoolingWindow
from oodlo.networks.rotations import output_count
from oodlo.networks.tiled import Tiled
from oodlo.system.components import Component, bind

C = TypeVar("C", bound=Classifier)


def build_network(model: Component, channels: int, outputs: int) -> nn.Module:
    network = bind(model.target, model.options, "model", supplied=2)(channels, outputs)
    if not isinstance(network, nn.Module):
        raise OodloError(f"{model.target} must return a torch.nn.Module, not a {type(network).__name__}.")
    return network


def build_classifier(
    architecture: Architecture,
    heads: Sequence[Sequence[int]],
    statistics: Statistics,
    pretrained: Mapping[str, Tensor] | None = None,
    start: Member | None = None,
) -> Classifier:
    """`statistics` are what to normalise by, `pretrained` the weights of a `Backbone`, and `start` one to train on."""

    classifier: Classifier
    if architecture.frozen:
        backbone = build_backbone(architecture, pretrained)
        return build_heads(architecture, heads, backbone.shapes, statistics).with_backbone(backbone)
    networks = [_new_network(architecture, _output_count(architecture, kept), pretrained) for kept in heads]
    for network, kept in zip(networks, heads, strict=True):
        if start:
            _take_over(network, kept, start)
    if architecture.branch_depth is None:
        classifier = Member(networks[0], heads[0], *statistics)
    else:
        trunk, branches = _trunk_and_branches(networks, architecture.branch_depth, architecture.image_shape)
        classifier = SharedTrunk(trunk, branches, type(networks[0]), heads, statistics)
    return _adapted(classifier, architecture)


@torch.no_grad()
def _take_over(network: nn.Module, kept: Sequence[int], start: Member) -> None:
    """All its weights, and of its last layer the rows of the `kept` classes. Any further rows stay as they are."""
    if lacking := sorted(set(kept) - set(start.kept)):
        raise OodloError(
            f"A member keeps the class numbered {lacking[0]}, which its checkpoint has left out. Start from a plain "
            "network, or give the split and the split.seed that the checkpoint has."
        )
    state = start.network.state_dict()
    own = network.state_dict()
    if tuple(kept) != start.kept or any(own[key].shape != state[key].shape for key in state):
        (layer,) = start.final_layers()
        rows = [start.kept.index(label) for label in kept]
        for key, weights in start.network.named_parameters():
            if any(weights is each for each in layer.parameters()):
                state[key] = torch.cat([weights[rows], own[key][len(rows) :]])
    network.load_state_dict(state)


def build_backbone(architecture: Architecture, pretrained: Mapping[str, Tensor] | None = None) -> StageVectors:
    """What a frozen trunk's heads stand on."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of a last layer without outputs.
        network = _new_network(architecture, 0, pretrained)
    return StageVectors(cast(Backbone, network).body)


def build_heads(
    architecture: Architecture, heads: Sequence[Sequence[int]], shapes: Sequence[torch.Size], statistics: Statistics
) -> FrozenTrunk:
    """A frozen trunk without its backbone, whose stages have these `shapes`."""
    assert architecture.frozen
    # The backbone has no last layer here. Its draws still come before the heads', or a seed would give other weights.
    nn.Linear(shapes[-1].numel(), _output_count(architecture, heads[0]))
    trunk = FrozenTrunk(shapes, architecture.frozen, heads, architecture.extra_outputs, statistics)
    return _adapted(trunk, architecture)


def _output_count(architecture: Architecture, kept: Sequence[int]) -> int:
    return output_count(len(kept) + architecture.extra_outputs, architecture.turns)


def _new_network(architecture: Architecture, outputs: int, pretrained: Mapping[str, Tensor] | None) -> nn.Module:
    model = architecture.without_tiles().model
    network = build_network(model, architecture.image_shape[2], outputs)
    if not isinstance(network, Backbone):
        return network
    if architecture.feature_layer:
        network.body.prefix_tokens = getattr(network.body.network, "num_prefix_tokens", None)
    if pretrained:
        network.load_body(pretrained, f"model.weights does not fit model={model.name}")
    network.body.spatial_only = architecture.frozen is not None
    if architecture.tiling:
        network[0] = Tiled(network.body, architecture.tiling)
    return network


def _adapted(classifier: C, architecture: Architecture) -> C:
    classifier.rotations = architecture.turns
    classifier.keeps_layout = not architecture.model.target.startswith("oodlo.")
    _pool_own_images_whole(classifier, architecture)
    height, width, channels = architecture.image_shape
    is_whole_and_foreign = isinstance(classifier, Member) and not declares_features(classifier.network)
    if architecture.feature_layer not in (None, AUTO, OUTERMOST) and not is_whole_and_foreign:
        raise OodloError(
            "scoring.feature_layer is for a network of your own, without a shared trunk. "
            "This one declares its features itself, so leave the key out."
        )
    feature_layer = architecture.feature_layer if is_whole_and_foreign else None
    return classifier.adapt(example_images(channels, height, width), feature_layer)


def restore_classifier(
    architecture: Architecture,
    heads: Sequence[Sequence[int]],
    weights: Mapping[str, Tensor],
    live: nn.Module | None = None,
) -> Classifier:
    """A trained classifier, in evaluation mode. If the architecture `is_live`, it has a copy of that network."""
    # Building a network draws random numbers, which is no business of the caller's generator.
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        if live is None:
            channels = len(weights["mean"])
            classifier = build_classifier(architecture, heads, ([0.0] * channels, [1.0] * channels))
        else:
            classifier = live_member(live, heads[0], architecture.input_shape)
            _pool_own_images_whole(classifier, architecture)
        try:
            classifier.load_state_dict(weights)
        except RuntimeError as error:
            if live is not None:
                raise OodloError(f"The stored weights do not fit that model. Give the same network. {error}") from error
            raise OodloError(
                f"The stored weights do not fit {architecture.model.target}. If its code has changed, restore it or "
                f"train again under another _target_. {error}"
            ) from error
        if live is not None:
            height, width, channels = architecture.image_shape
            classifier.adapt(example_images(channels, height, width), architecture.feature_layer)
    return classifier.eval()


def live_member(network: nn.Module, kept: Sequence[int], input_shape: tuple[int, ...] | None = None) -> Member:
    """A float32 copy on the CPU, which takes its inputs as they are."""
    if not isinstance(network, nn.Module):
        raise OodloError(f"model must be a torch.nn.Module, not a {type(network).__name__}.")
    if isinstance(network, nn.DataParallel | nn.parallel.DistributedDataParallel):
        network = network.module
    network = getattr(network, "_orig_mod", network)  # From torch.compile.
    try:
        member = Member(copy_of(network), kept)
    except (TypeError, RuntimeError, pickle.PicklingError) as error:
        raise OodloError(f"The model cannot be copied: {error}. Give the network alone, as a plain module.") from error
    member.keeps_layout = True
    member.input_shape = input_shape
    return member.cpu().float().eval()


def _pool_own_images_whole(classifier: Classifier, architecture: Architecture) -> None:
    """The published window is for a network of 32×32 images. It must not cut the edge off a user's 35×35 ones."""
    for layer in classifier.modules():
        if isinstance(layer, PoolingWindow):
            layer.is_on = architecture.image_shape[:2] == (32, 32)


def _trunk_and_branches(
    networks: Sequence[nn.Module], depth: int, image_shape: tuple[int, int, int]
) -> tuple[Stages, list[nn.Module]]:
    """The first network's early stages, and each network's last `depth` stages with its classifier."""
    layers = [_layers(network, depth, image_shape) for network in networks]
    stage_count = len(layers[0]) - 1
    cut = stage_count - depth
    if cut < 1:
        raise OodloError(
            f"trunk.branch_depth={depth} leaves no trunk: {type(networks[0]).__name__} has {stage_count} "
            f"stages. Choose {stage_count - 1} or less, or null for separate networks."
        )
    branch = Stages if declares_features(networks[0]) else nn.Sequential
    return Stages(*layers[0][:cut]), [branch(*each[cut:]) for each in layers]


def _layers(network: nn.Module, branch_depth: int, image_shape: tuple[int, int, int]) -> list[nn.Module]:
    """Modules that make the network when they run one after the other. The last gives the logits."""
    if type(network).forward in (nn.Sequential.forward, Stages.forward):
        return list(cast(nn.Sequential, network))
    if branch_depth:
        raise OodloError(
            "Branches need a network that is a torch.nn.Sequential of stages and then a classifier, which "
            f"{type(network).__name__} is not. Make it one, or share all but its last layer: trunk.branch_depth=0."
        )
    height, width, channels = image_shape
    adapter = adapt_classifier(network, example_images(channels, height, width))
    last = adapter.final_layer(network)
    if last is network:
        return [network]
    network.set_submodule(str(adapter.last), nn.Identity())
    return [network, last]
