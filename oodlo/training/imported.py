"""A network that was trained elsewhere becomes a member, with no training."""

import safetensors.torch
import torch

from oodlo.ensemble.building import build_classifier
from oodlo.ensemble.classifier import Member, portable_weights
from oodlo.errors import OodloError
from oodlo.networks.state_files import load_fitting, read_state
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.training.record import store_member


def import_member(ensemble: EnsemblePlan, index: int) -> None:
    weights = safetensors.torch.save(portable_weights(checkpoint_member(ensemble, index)))
    store_member(ensemble, index, weights, {"epochs": 0, "chosen_epoch": 0, "validation": None, "imported": True})


def checkpoint_member(ensemble: EnsemblePlan, index: int) -> Member:
    checkpoint, channels = (
        ensemble.settings.checkpoint,
        3 if ensemble.pretraining else ensemble.dataset.train.shape.channels,
    )
    assert checkpoint.path
    mean, deviation = checkpoint.mean or [], checkpoint.deviation or []
    if ensemble.pretraining and not (mean or deviation):
        mean, deviation = list(ensemble.pretraining.inputs.mean), list(ensemble.pretraining.inputs.deviation)
    # Any guess could be wrong, and would then give plausible figures that are false.
    if not {len(mean), len(deviation)} <= {1, channels}:
        raise OodloError(
            f"A checkpoint needs the normalisation that it was trained with, for pixels in [0, 1] and {channels} "
            "channels, as in 'checkpoint.mean=[0.49,0.48,0.45]' 'checkpoint.deviation=[0.25,0.24,0.26]'. "
            "If there was none, give checkpoint.mean=0 checkpoint.deviation=1."
        )
    statistics = mean * (channels // len(mean)), deviation * (channels // len(deviation))
    with torch.random.fork_rng(devices=[]):
        member = build_classifier(ensemble.architecture, ensemble.heads(index), statistics)
    assert isinstance(member, Member)
    path = checkpoint.path[index]
    rename = getattr(member.network, "own_name", None)
    load_fitting(member.network, read_state(path), f"{path} does not fit model={ensemble.settings.model.name}", rename)
    return member
