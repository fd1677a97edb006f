"""A network that was trained elsewhere becomes a member, with no training."""

from collections.abc import Mapping

import torch

from oodlo.ensemble.building import build_classifier
from oodlo.ensemble.classifier import Classifier, Statistics, portable_weights
from oodlo.errors import OodloError
from oodlo.networks.backbone import Backbone
from oodlo.networks.state_files import load_fitting, read_states, renamed_by_order
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.pretraining import pretrained_state
from oodlo.runs.training.members import store_member


def import_member(ensemble: EnsemblePlan, index: int) -> None:
    member, taken = checkpoint_member(ensemble, index)
    facts = {"epochs": 0, "chosen_epoch": 0, "validation": None, "imported": True, **taken}
    store_member(ensemble, index, portable_weights(member), {}, facts)


def checkpoint_member(ensemble: EnsemblePlan, index: int) -> tuple[Classifier, Mapping[str, object]]:
    """The member, and which of the file's weights it has."""
    settings = ensemble.settings
    pretraining = ensemble.pretraining
    with torch.random.fork_rng(devices=[]):
        member = build_classifier(ensemble.architecture, ensemble.heads(index), _statistics(ensemble))
    (network,) = member.heads
    taken = {}
    if settings.checkpoint.is_published and pretraining:
        state = pretrained_state(settings.model, pretraining, settings.download.enabled)
        title = f"{pretraining.name} has no published classifier for these {len(ensemble.dataset.classes)} classes"
    else:
        path = settings.checkpoint.files[index]
        state, name, others = read_states(path, settings.checkpoint.weights)
        title = f"{path} does not fit model={settings.model.name}"
        taken = {"entry": name, "other_entries": others}
    if settings.checkpoint.by_order:
        load_fitting(network, [renamed_by_order(network, state, title)], title)
    elif isinstance(network, Backbone):
        network.load_whole(state, title)
    else:
        load_fitting(network, [state], title, getattr(network, "own_name", None))
    return member, taken


def _statistics(ensemble: EnsemblePlan) -> Statistics:
    checkpoint = ensemble.settings.checkpoint
    pretraining = ensemble.pretraining
    channels = 3 if pretraining else ensemble.dataset.train.shape.channels
    mean = checkpoint.mean or []
    std = checkpoint.deviation or []
    if pretraining and (pretraining.is_named or checkpoint.is_published) and not (mean or std):
        mean = list(pretraining.inputs.mean)
        std = list(pretraining.inputs.deviation)
    # Any guess could be wrong, and would then give plausible figures that are false.
    if not {len(mean), len(std)} <= {1, channels}:
        by_tag = (
            f" If it is that of published weights, name them: model.architecture={pretraining.name}."
            if pretraining
            else ""
        )
        raise OodloError(
            f"A checkpoint needs the normalisation that it was trained with, for pixels in [0, 1] and {channels} "
            "channels, as in 'checkpoint.mean=[0.49,0.48,0.45]' 'checkpoint.deviation=[0.25,0.24,0.26]'. "
            f"If there was none, give checkpoint.mean=0 checkpoint.deviation=1.{by_tag}"
        )
    return mean * (channels // len(mean)), std * (channels // len(std))
