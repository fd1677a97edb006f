"""Train one member: to the end, from its checkpoint if it has one, or for a few seconds to time it."""

import logging
import time
import timeit
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import LambdaCallback
from torch import Tensor

from oodlo import pipeline
from oodlo.data.readers import Request
from oodlo.detectors.base import votes_of
from oodlo.detectors.paper import Paper
from oodlo.errors import OodloError
from oodlo.evaluation.observers import quiet_lightning
from oodlo.features.encoder import Encoder
from oodlo.features.on_pixels import PixelTraining, State
from oodlo.features.outputs import OutputKind, read_outputs
from oodlo.features.trained import TrainedEnsemble, TrainedMember
from oodlo.method.perturbation import CLEAN
from oodlo.networks.classifier import portable_weights
from oodlo.networks.state_files import state_digest
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.steps.building import build_data, build_module, module_class
from oodlo.runner.steps.checkpoints import EpochCheckpoint
from oodlo.runner.steps.ensembles import read_options, trained_ensemble
from oodlo.runner.steps.history import History
from oodlo.runner.steps.lightning_trainer import build_trainer, check_limits, explaining_monitors
from oodlo.runner.steps.members import new_member, store_member
from oodlo.runner.store.own_code import as_in_the_store, record_code, training_code
from oodlo.runner.tracking.tracker import Tracker
from oodlo.system.devices import device_name
from oodlo.system.machine import same_threads
from oodlo.training.epoch_selection import EpochSelection

log = logging.getLogger(__name__)

_WARM_UP = 2  # Steps.
_TIMED_SECONDS = 3


def train_member(ensemble: EnsemblePlan, index: int, encoder: Encoder | None, tracker: Tracker, rank: int = 0) -> None:
    """Into the store. The caller holds the member's lock, and calls this in one process for each device."""
    settings = ensemble.settings
    folder = ensemble.folder.member(index)
    if rank == 0 and not folder.checkpoint_path.exists():
        record_code(folder, as_in_the_store(training_code(settings), settings.paths.runs))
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


def time_member(ensemble: EnsemblePlan) -> tuple[float, float, float, int, str]:
    """Seconds an image in a step, a plain pass and a perturbed one. Then the weights' bytes, and the device."""
    settings = ensemble.settings
    if settings.trunk.trains_on_features:
        raise OodloError("Heads on a frozen backbone train in seconds, and are not timed.")
    options = read_options(settings, settings.trainer.precision)
    inputs = pipeline.encode(new_member(ensemble, 0), None, ensemble.dataset.train, ensemble.split[0], options)
    data = build_data(ensemble, 0, inputs)
    module = build_module(settings, inputs.trainable, module_class(settings.module))
    ends: list[float] = []

    def after_step(trainer: Trainer, _module: object, outputs: dict[str, Tensor], *_: object) -> None:
        outputs["loss"].item()  # This waits for the GPU.
        ends.append(time.perf_counter())
        trainer.should_stop = len(ends) > 2 * _WARM_UP and ends[-1] - ends[_WARM_UP] > _TIMED_SECONDS

    bare = {"callbacks": None, "limit_val_batches": 0, "max_epochs": -1, "max_steps": 10**6, "min_epochs": None}
    settings = settings.model_copy(update={"trainer": settings.trainer.model_copy(update=bare), "watchers": []})
    with quiet_lightning():
        callbacks: list[Callback] = [LambdaCallback(on_train_batch_end=after_step)]
        trainer = build_trainer(
            settings, options.compute, callbacks, Tracker(), module.member, _example(ensemble, inputs)
        )
        trainer.fit(module, datamodule=data)
    step = np.diff(ends[_WARM_UP:]).mean() / (data.pairing.batch_size + data.pairing.ood_batch_size)
    images = _example(ensemble, inputs, options.for_passes(ensemble.dataset.train.shape).batch_size)
    extractor = module.extractor(images, options.compute)

    def seconds_of(kinds: Collection[OutputKind]) -> float:
        return min(
            timeit.repeat(lambda: votes_of(read_outputs([extractor], images, kinds)).cpu(), number=1, repeat=4)
        ) / len(images)

    clean = seconds_of([CLEAN])
    size = sum(each.nbytes for each in module.member.state_dict().values() if isinstance(each, Tensor))
    return float(step), clean, seconds_of(Paper().reads) - clean, size, device_name(options.compute.device)


def _example(ensemble: EnsemblePlan, inputs: PixelTraining, count: int = 4) -> Tensor:
    reader = inputs.reader(ensemble.dataset.train)
    (images,) = reader.batches([Request(ensemble.split[0][:count])])
    return reader.to_inputs(images)
