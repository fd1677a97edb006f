"""Train one member to the end, from its checkpoint if it has one."""

import logging
from typing import Any

import torch
from torch import Tensor

from oodlo.ensemble.classifier import portable_weights
from oodlo.ensemble.devices import device_name
from oodlo.errors import OodloError
from oodlo.evaluation.lightning_logging import quiet_lightning
from oodlo.inputs.choice import training_inputs
from oodlo.inputs.pixels import PixelTraining, State
from oodlo.inputs.reader import Request
from oodlo.machine import same_threads
from oodlo.runs.building import build_data, build_module, module_class, read_options
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.own_code import record_code, training_code
from oodlo.runs.tracker import Tracker
from oodlo.runs.training.checkpoints import EpochCheckpoint
from oodlo.runs.training.history import History
from oodlo.runs.training.members import new_member, store_member
from oodlo.runs.training.trainer import build_trainer, check_limits, explaining_monitors
from oodlo.training.selection import EpochSelection

log = logging.getLogger(__name__)


def train_member(ensemble: EnsemblePlan, index: int, tracker: Tracker, rank: int = 0) -> None:
    """The caller holds the member's lock. With several devices, it calls this in one process for each."""
    settings = ensemble.settings
    folder = ensemble.folder.member(index)
    options = read_options(settings, settings.trainer.precision, rank)
    if rank == 0 and not folder.checkpoint_path.exists():
        record_code(folder, training_code(settings))
    with same_threads(folder.resume_path):
        member = new_member(ensemble, index)
        model = ensemble.architecture.model
        inputs = training_inputs(member, model, ensemble.dataset.train, ensemble.split[0], options)
        facts: dict[str, Any] = {"epochs": 0, "chosen_epoch": 0, "validation": None}
        if len(ensemble.dataset.classes) == 1:  # There is nothing to tell apart. The detector does all the work.
            weights = portable_weights(inputs.trainable)
        else:
            weights, facts = _fit(ensemble, index, inputs, tracker, rank)
        if rank > 0:
            return
        facts |= {
            "device": options.compute.device.type,
            "device_name": device_name(options.compute.device),
            "devices": settings.trainer.device_count,
            "precision": options.compute.precision,
            "threads": torch.get_num_threads(),
        }
        record = store_member(ensemble, index, *inputs.final_weights(weights), facts)
    tracker.member(folder, record)
    if record["epochs"]:
        log.info("%s is done, and keeps epoch %d of %d.", folder.path.name, record["chosen_epoch"], record["epochs"])


def _fit(
    ensemble: EnsemblePlan, index: int, inputs: PixelTraining, tracker: Tracker, rank: int
) -> tuple[State, dict[str, Any]]:
    """The chosen epoch's weights, and how they came about."""
    settings = ensemble.settings
    folder = ensemble.folder.member(index)
    data = build_data(ensemble, index, inputs)
    module = build_module(settings, inputs.trainable, module_class(settings.module))
    if settings.compile:
        module.member.compile()  # Unlike `torch.compile(member)`, this keeps the names in the state.
    selection = EpochSelection(settings.selection.delta, folder.resume_path)
    history = History(folder, tracker, settings.trainer.enable_progress_bar)
    ours = [selection, history, EpochCheckpoint(folder, selection)]
    checkpoint = folder.checkpoint_path if folder.checkpoint_path.exists() else None

    with quiet_lightning(), explaining_monitors():
        trainer = build_trainer(
            settings, inputs.options.compute, ours, tracker, module.member, _example(ensemble, inputs)
        )
        if checkpoint is None:
            check_limits(settings, len(data.pairing))
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
        if trainer.should_stop and not {"callbacks", "fast_dev_run"} & settings.trainer.deciding().keys():
            raise OodloError("One of the watchers stopped training. Give it under trainer.callbacks instead.")
        last_epoch = int(history.rows[-1]["epoch"])
        is_validated = selection.results and selection.results[-1].epoch == last_epoch
        if trainer.limit_val_batches and not is_validated:
            selection.pending_epoch = last_epoch
            trainer.validate(module, datamodule=data, verbose=False)
    if rank > 0:
        return {}, {}

    facts = {
        "epochs": last_epoch,
        "steps": trainer.global_step,
        "chosen_epoch": last_epoch,
        "validation": None,
        "batch_size": data.pairing.batch_size,
        "ood_batch_size": data.pairing.ood_batch_size,
        "seconds": sum(row["seconds"] for row in history.rows),
        "hinge_active": history.mean_over_steps("train/hinge_active"),
    }
    if not selection.results:
        return portable_weights(module.result), facts
    chosen, weights = selection.winner()
    validation = {"accuracy": chosen.accuracy, "detection_error": chosen.detection_error}
    return weights, facts | {"chosen_epoch": chosen.epoch, "validation": validation}


def _example(ensemble: EnsemblePlan, inputs: PixelTraining) -> Tensor:
    reader = inputs.reader(ensemble.dataset.train)
    (images,) = reader.batches([Request(ensemble.split[0][:4])])
    return reader.to_inputs(images)
