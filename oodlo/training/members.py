"""A member before and after its training: its first weights or a checkpoint's, and its entry in the store."""

import hashlib
import os
import shutil
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from oodlo.code_digests import source_digest
from oodlo.config.components import targets_in
from oodlo.config.settings import TRAINING_SECTIONS
from oodlo.data.images import channel_statistics
from oodlo.ensemble.building import build_classifier
from oodlo.ensemble.classifier import Classifier, Member, portable_weights
from oodlo.errors import OodloError
from oodlo.files import file_digest, write_bytes, write_json
from oodlo.networks.state_files import load_fitting, read_state
from oodlo.runs.ensemble import EnsemblePlan, versions
from oodlo.runs.pretraining import pretrained_state
from oodlo.runs.store import DIGEST_LENGTH, MEMBER_FORMAT
from oodlo.training.datamodule import Stream, generator


def new_member(ensemble: EnsemblePlan, index: int) -> Classifier:
    settings, pretraining, state = ensemble.settings, ensemble.pretraining, None
    if pretraining:
        statistics = list(pretraining.inputs.mean), list(pretraining.inputs.deviation)
        state = pretrained_state(settings.model, pretraining, settings.download.enabled) if pretraining.sha256 else None
    else:
        statistics = channel_statistics(ensemble.dataset.train.images, ensemble.split[0])
    torch.manual_seed(generator(settings, index, Stream.WEIGHTS).integers(2**63))
    return build_classifier(ensemble.architecture, ensemble.heads(index), statistics, state)


def store_member(
    ensemble: EnsemblePlan, index: int, weights: dict[str, Tensor], backbone: dict[str, Tensor], facts: dict[str, Any]
) -> dict[str, Any]:
    """The `backbone` is stored once for an ensemble and its folds. `facts` say how the weights came about."""
    settings, folder = ensemble.settings, ensemble.folder.member(index)
    content = safetensors.torch.save(weights)
    targets = targets_in([getattr(settings, name).plain() for name in TRAINING_SECTIONS])
    own_code = [name for name in targets if not name.startswith(("torch.", "torchvision."))]
    record = {
        "format": MEMBER_FORMAT,
        "kept": list(ensemble.known(index)),
        "left_out": [] if settings.trunk.shared else list(ensemble.parts[index]),
        **facts,
        "weights_sha256": hashlib.sha256(content).hexdigest(),
        "versions": versions(),
        "own_code": {name: source_digest(name, with_comments=True) for name in own_code},
    }
    write_bytes(folder.weights_path, content)
    if backbone:
        content = safetensors.torch.save(backbone)
        digest = hashlib.sha256(content).hexdigest()
        path = (ensemble.parent or ensemble).folder.path / f"backbone-{digest[:DIGEST_LENGTH]}.safetensors"
        if not path.exists() or file_digest(path) != digest:
            write_bytes(path, content)
        record["backbone"] = {"path": os.path.relpath(path, folder.path), "sha256": digest}
    write_json(folder.record_path, record)
    shutil.rmtree(folder.resume_path, ignore_errors=True)
    return record


def import_member(ensemble: EnsemblePlan, index: int) -> None:
    weights = portable_weights(checkpoint_member(ensemble, index))
    store_member(ensemble, index, weights, {}, {"epochs": 0, "chosen_epoch": 0, "validation": None, "imported": True})


def checkpoint_member(ensemble: EnsemblePlan, index: int) -> Member:
    checkpoint = ensemble.settings.checkpoint
    channels = 3 if ensemble.pretraining else ensemble.dataset.train.shape.channels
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
