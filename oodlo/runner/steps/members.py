"""A member's first weights, new or from a checkpoint, and its entry in the store."""

import hashlib
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

import safetensors.torch
import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from oodlo.data.images import channel_statistics, sample
from oodlo.errors import OodloError
from oodlo.features.encoder import Encoder
from oodlo.networks.architecture import Architecture
from oodlo.networks.assembly import build_classifier
from oodlo.networks.backbone import Backbone
from oodlo.networks.classifier import Classifier, Member, Statistics, portable_weights
from oodlo.networks.state_files import load_fitting, read_states, renamed_by_order
from oodlo.runner.config.settings import TRAINING_SECTIONS
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.pretraining import pretrained_state
from oodlo.runner.steps.ensembles import member_seeds
from oodlo.runner.store.folders import DIGEST_LENGTH, MEMBER_FORMAT, EnsembleFolder, MemberFolder
from oodlo.system.code_digests import source_digest
from oodlo.system.components import targets_in
from oodlo.system.files import file_digest, write_bytes, write_json
from oodlo.system.provenance import versions
from oodlo.training.batches import Stream


def new_member(ensemble: EnsemblePlan, index: int, encoder: Encoder | None = None) -> Classifier:
    settings = ensemble.settings
    if encoder:
        return encoder.new_heads(ensemble.heads(index))
    pretraining = ensemble.pretraining
    state = None
    start = None
    if settings.checkpoint.path:
        start = _starting_point(ensemble, index)
        statistics = start.statistics
    elif pretraining:
        statistics = list(pretraining.inputs.mean), list(pretraining.inputs.deviation)
        state = pretrained_state(settings.model, pretraining, settings.download.enabled) if pretraining.sha256 else None
    else:
        train = ensemble.dataset.train
        rows = ensemble.split[0]
        statistics = channel_statistics(train.images, rows[sample(len(rows), 2000)] if train.is_on_demand else rows)
    member_seeds(settings, index).seed_torch(Stream.WEIGHTS)
    member = build_classifier(ensemble.architecture, ensemble.heads(index), statistics, state, start)
    for layer in member.modules():
        if isinstance(layer, _BatchNorm) and not settings.recipe.learning_rate:  # Then nothing is to move.
            layer.momentum = 0.0
    return member


def _starting_point(ensemble: EnsemblePlan, index: int) -> Member:
    """The checkpoint as one whole network. One of our own members has its classes in the record beside it."""
    checkpoint = ensemble.settings.checkpoint
    index %= len(checkpoint.path or ())
    classes = ensemble.checkpoint_order
    whole: dict[str, Any] = {"extra_outputs": 0, "turns": None, "branch_depth": None}
    folder = MemberFolder(checkpoint.files[index].parent) if checkpoint.files else None
    record = folder.unchecked_record() if folder and checkpoint.files[index] == folder.weights_path else None
    if folder and record:
        classes = record["kept"]
        with suppress(FileNotFoundError):
            config = EnsembleFolder(folder.path.parent).record()["config"]
            whole |= {"extra_outputs": config["loss"]["extra_outputs"], "turns": config["turns"]["outputs"]}
    return cast(Member, checkpoint_member(ensemble, index, ensemble.architecture.model_copy(update=whole), classes)[0])


def store_member(
    ensemble: EnsemblePlan, index: int, weights: dict[str, Tensor], backbone: dict[str, Tensor], facts: dict[str, Any]
) -> dict[str, Any]:
    """The `backbone` is stored once for an ensemble and its folds. `facts` say how the weights came about."""
    settings = ensemble.settings
    folder = ensemble.folder.member(index)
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
        "git": settings.git,
        "own_code": {name: source_digest(name, with_comments=True) for name in own_code},
    }
    write_bytes(folder.weights_path, content)
    if backbone:
        content = safetensors.torch.save(backbone)
        digest = hashlib.sha256(content).hexdigest()
        home = ensemble.fold.parent if ensemble.fold else ensemble
        path = home.folder.path / f"backbone-{digest[:DIGEST_LENGTH]}.safetensors"
        if not path.exists() or file_digest(path) != digest:
            write_bytes(path, content)
        record["backbone"] = {"path": os.path.relpath(path, folder.path), "sha256": digest}
    write_json(folder.record_path, record)
    shutil.rmtree(folder.resume_path, ignore_errors=True)
    return record


def import_member(ensemble: EnsemblePlan, index: int) -> None:
    member, taken = (_zero_shot(ensemble), {}) if ensemble.settings.is_zero_shot else checkpoint_member(ensemble, index)
    facts = {"epochs": 0, "chosen_epoch": 0, "validation": None, "imported": True, **taken}
    store_member(ensemble, index, portable_weights(member), {}, facts)


def _zero_shot(ensemble: EnsemblePlan) -> Classifier:
    member = new_member(ensemble, 0)
    network: Any = member.heads[0]
    network.learn_prompts(ensemble.pretraining, *ensemble.prompts, ensemble.settings.download.enabled)
    return member


def checkpoint_member(
    ensemble: EnsemblePlan, index: int, architecture: Architecture | None = None, classes: Sequence[int] = ()
) -> tuple[Classifier, Mapping[str, object]]:
    """The member, and which of the file's weights it has. By default it has the plan's architecture and classes."""
    settings = ensemble.settings
    pretraining = ensemble.pretraining
    taken = {}
    if settings.checkpoint.is_published and pretraining:
        state = pretrained_state(settings.model, pretraining, settings.download.enabled)
        title = f"{pretraining.name} has no published classifier for these {len(ensemble.dataset.classes)} classes"
    else:
        path = settings.checkpoint.files[index]
        state, name, others = read_states(path, settings.checkpoint.weights)
        title = f"{path} does not fit model={settings.model.name}"
        taken = {"entry": name, "other_entries": others}
    statistics = None
    if {key for key in state if not key.startswith("network.")} == {"mean", "deviation"}:  # One of our own members.
        state = dict(state)
        statistics = state.pop("mean").flatten().tolist(), state.pop("deviation").flatten().tolist()
    if statistics is None or settings.checkpoint.mean:
        statistics = _statistics(ensemble)
    with torch.random.fork_rng(devices=[]):
        heads = [classes] if classes else ensemble.heads(index)
        member = build_classifier(architecture or ensemble.architecture, heads, statistics)
    (network,) = member.heads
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
