"""Train one member to the end, from its checkpoint if it has one."""

import logging
from typing import Any

import torch
from torch import Tensor

from oodlo import pipeline
from oodlo.data.readers import Request
from oodlo.errors import OodloError
from oodlo.evaluation.observers import quiet_lightning
from oodlo.features.encoder import Encoder
from oodlo.features.on_pixels import PixelTraining, State
from oodlo.features.trained import TrainedEnsemble, TrainedMember
from oodlo.networks.classifier import portable_weights
from oodlo.networks.state_files import state_digest
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.steps.building import build_data, build_module, module_class
from oodlo.runner.steps.checkpoints import EpochCheckpoint
from oodlo.runner.steps.ensembles import read_options, trained_ensemble
from oodlo.runner.steps.history import History
from oodlo.runner.steps.lightning_trainer import build_trainer, check_limits, explaining_monitors
from oodlo.runner.steps.members import new_member, store_member
from oodlo.runner.store.own_code import record_code, training_code
from oodlo.runner.tracking.tracker import Tracker
from oodlo.system.devices import device_name
from oodlo.system.machine import same_threads
from oodlo.training.epoch_selection import EpochSelection

log = logging.getLogger(__name__)


def train_member(ensemble: EnsemblePlan, index: int, encoder: Encoder | None, tracker: Tracker, rank: int = 0) -> None:
    """Into the store. The caller holds the member's lock, and calls this in one process for each device."""
    settings = ensemble.settings
    folder = ensemble.folder.member(index)
    if rank == 0 and not folder.checkpoint_path.exists():
        record_code(folder, training_code(settings))
    with same_threads(folder.resume_path):
        weights, facts = _trained(ensemble, index, encoder, tracker, rank)
    if rank > 0:
        return
    record = store_member(ensemble, index, weights, encoder.weights if encoder else {}, facts)
    tracker.member(folder, record)
    if record["epochs"]:
        log.info("%s is done, and keeps epoch %d of %d.", folder.path.name, record["chosen_epoch"], record["epochs"])


def train_in_memory(ensemble: EnsemblePlan, encoder: Encoder | None) -> TrainedEnsemble:
    """All its members, in this process. No record and no checkpoint is written."""
    members = []
    for index in range(ensemble.settings.member_count):
        own, _ = _trained(ensemble, index, encoder, Tracker(), rank=0, is_resumable=False)
        whole = own | (encoder.weights if encoder else {})
        members.append(TrainedMember(ensemble.heads(index), state_digest(own), whole.copy))
    return trained_ensemble(ensemble, members, encoder)


def _trained(
    ensemble: EnsemblePlan, index: int, encoder: Encoder | None, tracker: Tracker, rank: int, is_resumable: bool = True
) -> tuple[State, dict[str, Any]]:
    """The chosen epoch's weights, without an encoder's, and how they came about."""
    settings = ensemble.settings
    folder = ensemble.folder.member(index)
    options = read_options(settings, settings.trainer.precision, rank)
    member = new_member(ensemble, index, encoder)
    inputs = pipeline.encode(member, encoder, ensemble.dataset.train, ensemble.split[0], options)
    machine = {
        "device": options.compute.device.type,
        "device_name": device_name(options.compute.device),
        "devices": settings.trainer.device_count,
        "precision": options.compute.precision,
        "threads": torch.get_num_threads(),
    }
    if len(ensemble.dataset.classes) == 1:  # There is nothing to tell apart. The detector does all the work.
        untrained = inputs.final_weights(portable_weights(inputs.trainable))
        return untrained, {"epochs": 0, "chosen_epoch": 0, "validation": None, **machine}
    data = build_data(ensemble, index, inputs)
    module = build_module(settings, inputs.trainable, module_class(settings.module))
    if settings.compile:
        module.member.compile()  # Unlike `torch.compile(member)`, this keeps the names in the state.
    selection = EpochSelection(settings.selection.delta, folder.resume_path)
    history = History(folder, tracker, settings.trainer.enable_progress_bar)
    callbacks = [selection, history, EpochCheckpoint(folder, selection, is_resumable)]
    checkpoint = folder.checkpoint_path if folder.checkpoint_path.exists() else None
    with quiet_lightning(), explaining_monitors():
        example = _example(ensemble, inputs)
        trainer = build_trainer(settings, options.compute, callbacks, tracker, module.member, example)
        if checkpoint is None:
            check_limits(settings, len(data.pairing))
        weights, facts = pipeline.train(module, data, trainer, selection, checkpoint)
    if history.was_stopped and not {"callbacks", "fast_dev_run"} & settings.trainer.deciding().keys():
        raise OodloError("One of the watchers stopped training. Give it under trainer.callbacks instead.")
    facts["seconds"] = sum(row["seconds"] for row in history.rows)
    facts["hinge_active"] = history.mean_over_steps("train/hinge_active")
    return inputs.final_weights(weights), facts | machine


def _example(ensemble: EnsemblePlan, inputs: PixelTraining) -> Tensor:
    reader = inputs.reader(ensemble.dataset.train)
    (images,) = reader.batches([Request(ensemble.split[0][:4])])
    return reader.to_inputs(images)
