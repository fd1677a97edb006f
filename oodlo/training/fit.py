"""Train one member to the end, from its checkpoint if it has one."""

import logging
from typing import Any

import torch

from oodlo.ensemble.classifier import Classifier, portable_weights
from oodlo.ensemble.compute import choose_compute
from oodlo.ensemble.devices import choose_device, device_name
from oodlo.errors import OodloError
from oodlo.evaluation.callback import OODEvaluation
from oodlo.evaluation.lightning_logging import quiet_lightning
from oodlo.inputs import InputSource, input_source
from oodlo.inputs.pixels import State
from oodlo.machine import same_threads
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.tracker import Tracker
from oodlo.training.checkpoints import EpochCheckpoint, EpochSelection
from oodlo.training.datamodule import LeaveOutData
from oodlo.training.history import History
from oodlo.training.members import new_member, store_member
from oodlo.training.module import LeaveOutModule
from oodlo.training.sync_batchnorm import CheckedSyncBatchNorm
from oodlo.training.trainer import build_trainer

log = logging.getLogger(__name__)


def train_member(ensemble: EnsemblePlan, index: int, tracker: Tracker, rank: int = 0) -> None:
    """The caller holds the member's lock. With several devices, it calls this in one process for each."""
    settings, folder = ensemble.settings, ensemble.folder.member(index)
    device = choose_device(settings.trainer.accelerator, settings.trainer.devices, rank)
    source = input_source(ensemble, choose_compute(device, settings.trainer.precision))
    with same_threads(folder.resume_path):
        member = source.trainable(new_member(ensemble, index))
        facts: dict[str, Any] = {"epochs": 0, "chosen_epoch": 0, "validation": None}
        if len(ensemble.dataset.classes) == 1:  # There is nothing to tell apart. The detector does all the work.
            weights = portable_weights(member)
        else:
            weights, facts = _fit(member, source, index, tracker, rank)
        if rank > 0:
            return
        facts |= {
            "device": device.type,
            "device_name": device_name(device),
            "devices": settings.trainer.device_count,
            "precision": source.compute.precision,
            "threads": torch.get_num_threads(),
        }
        record = store_member(ensemble, index, *source.final_weights(weights), facts)
    tracker.member(folder, record)
    if record["epochs"]:
        log.info("%s is done, and keeps epoch %d of %d.", folder.path.name, record["chosen_epoch"], record["epochs"])


def _fit(
    member: Classifier, source: InputSource, index: int, tracker: Tracker, rank: int
) -> tuple[State, dict[str, Any]]:
    """The chosen epoch's weights, and how they came about."""
    ensemble, compute = source.ensemble, source.compute
    settings, folder = ensemble.settings, ensemble.folder.member(index)
    module = LeaveOutModule(member, settings, compute)
    if settings.compile:
        member.compile()  # Unlike `torch.compile(member)`, this keeps the names in the state.
    data = LeaveOutData(source, index, rank, settings.trainer.device_count)
    validation = OODEvaluation(["ood"] if len(data.val_dataloader()) > 1 else [])
    selection = EpochSelection(module.result, validation, settings.selection.delta, folder.resume_path)
    history = History(folder, tracker, settings.trainer.enable_progress_bar)

    (example,) = map(source.to_inputs, source.batches(ensemble.dataset.train, [data.id_indices[:4]]))
    with quiet_lightning():
        ours = [validation, selection, history, EpochCheckpoint(folder, selection)]
        trainer = build_trainer(settings, compute, ours, tracker, CheckedSyncBatchNorm(member, example))
        trainer.fit(
            module, datamodule=data, ckpt_path=folder.checkpoint_path if folder.checkpoint_path.exists() else None
        )
        if trainer.should_stop and not {"callbacks", "fast_dev_run"} & settings.trainer.deciding().keys():
            raise OodloError("One of the watchers stopped training. Give it under trainer.callbacks instead.")
        last_epoch = int(history.rows[-1]["epoch"])
        if trainer.limit_val_batches and not (selection.results and selection.results[-1].epoch == last_epoch):
            selection.pending_epoch = last_epoch
            trainer.validate(module, datamodule=data, verbose=False)
    if rank > 0:
        return {}, {}

    chosen, weights = selection.winner() if selection.results else (None, portable_weights(module.result))
    facts = {
        "epochs": last_epoch,
        "steps": trainer.global_step,
        "chosen_epoch": chosen.epoch if chosen else last_epoch,
        "validation": chosen and {"accuracy": chosen.accuracy, "detection_error": chosen.detection_error},
        "ood_batch_size": data.ood_batch_size,
        "seconds": sum(row["seconds"] for row in history.rows),
    }
    return weights, facts
