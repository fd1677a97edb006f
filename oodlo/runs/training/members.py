"""A member before and after its training: its first weights, and its entry in the store."""

import hashlib
import os
import shutil
from typing import Any

import safetensors.torch
from torch import Tensor

from oodlo.code_digests import source_digest
from oodlo.config.settings import TRAINING_SECTIONS
from oodlo.data.images import channel_statistics, sample
from oodlo.ensemble.building import build_classifier
from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.encoder import Encoder
from oodlo.files import file_digest, write_bytes, write_json
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.pretraining import pretrained_state
from oodlo.runs.store import DIGEST_LENGTH, MEMBER_FORMAT
from oodlo.runs.trained import member_seeds
from oodlo.specs.components import targets_in
from oodlo.training.seeds import Stream
from oodlo.versions import versions


def new_member(ensemble: EnsemblePlan, index: int, encoder: Encoder | None = None) -> Classifier:
    settings = ensemble.settings
    if encoder:
        return encoder.new_heads(ensemble.heads(index))
    pretraining = ensemble.pretraining
    state = None
    if pretraining:
        statistics = list(pretraining.inputs.mean), list(pretraining.inputs.deviation)
        state = pretrained_state(settings.model, pretraining, settings.download.enabled) if pretraining.sha256 else None
    else:
        train = ensemble.dataset.train
        rows = ensemble.split[0]
        statistics = channel_statistics(train.images, rows[sample(len(rows), 2000)] if train.is_on_demand else rows)
    member_seeds(settings, index).seed_torch(Stream.WEIGHTS)
    return build_classifier(ensemble.architecture, ensemble.heads(index), statistics, state)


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
