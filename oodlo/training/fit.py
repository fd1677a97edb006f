"""Train one member to the end, from its checkpoint if it has one."""

import hashlib
import logging
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import safetensors.torch
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from oodlo.components import build, source_digest
from oodlo.data.images import channel_statistics
from oodlo.detection.compute import Compute, choose_compute, choose_device
from oodlo.detection.member import Classifier, build_classifier, portable_weights
from oodlo.errors import OodloError
from oodlo.files import write_bytes, write_json
from oodlo.machine import keep_freed_memory
from oodlo.runs.experiment import Experiment, versions
from oodlo.runs.store import FORMAT
from oodlo.runs.tracking import Tracker
from oodlo.settings import Settings
from oodlo.training.datamodule import LeaveOutData, Stream, generator
from oodlo.training.history import History
from oodlo.training.metrics import MetricsCallback
from oodlo.training.module import LeaveOutModule
from oodlo.training.resume import AtomicCheckpointIO, EpochCheckpoint
from oodlo.training.selection import EpochSelection
from oodlo.training.trunk import SharedTrunkModule

log = logging.getLogger(__name__)


def train_member(experiment: Experiment, index: int, tracker: Tracker, rank: int = 0) -> None:
    """The caller holds the member's lock. With several devices, it calls this in one process for each."""
    settings, folder = experiment.settings, experiment.folder.member(index)
    device = choose_device(settings.trainer.accelerator, settings.trainer.devices, rank)
    compute = choose_compute(device, settings.trainer.precision)
    if device.type == "cpu":
        keep_freed_memory()
    member = new_member(experiment, index)
    module = (SharedTrunkModule if settings.trunk.shared else LeaveOutModule)(member, settings, compute)
    if settings.compile:
        member.compile()  # Unlike `torch.compile(member)`, this keeps the names in the state.
    data = LeaveOutData(experiment, index, rank, settings.trainer.device_count)
    validation = MetricsCallback(["ood"] if len(data.val_dataloader()) > 1 else [])
    selection = EpochSelection(member, validation, settings.selection.delta, folder.resume_path)
    history = History(folder, tracker, settings.trainer.enable_progress_bar)

    with quiet_lightning():
        trainer = build_trainer(settings, compute, [validation, selection, history, EpochCheckpoint(folder, selection)])
        trainer.fit(
            module,
            datamodule=data,
            ckpt_path=folder.checkpoint_path if folder.checkpoint_path.exists() else None,
        )
        last_epoch = int(history.rows[-1]["epoch"])
        if trainer.limit_val_batches and not (selection.results and selection.results[-1].epoch == last_epoch):
            selection.pending_epoch = last_epoch
            trainer.validate(module, datamodule=data, verbose=False)
    if rank > 0:
        return

    chosen, weights = (
        selection.winner() if selection.results else (None, safetensors.torch.save(portable_weights(member)))
    )
    record = {
        "format": FORMAT,
        "kept": list(experiment.known(index)),
        "left_out": [] if settings.trunk.shared else list(experiment.parts[index]),
        "epochs": last_epoch,
        "steps": trainer.global_step,
        "chosen_epoch": chosen.epoch if chosen else last_epoch,
        "validation": chosen and {"accuracy": chosen.accuracy, "detection_error": chosen.detection_error},
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        "ood_batch_size": data.ood_batch_size,
        "seconds": sum(row["seconds"] for row in history.rows),
        "device": device.type,
        "devices": settings.trainer.device_count,
        "precision": compute.precision,
        "versions": versions(),
        "own_code": {each.target: source_digest(each.target) for each in (settings.model, settings.loss)},
    }
    write_bytes(folder.weights_path, weights)
    write_json(folder.record_path, record)
    shutil.rmtree(folder.resume_path, ignore_errors=True)
    tracker.member(folder, record)
    log.info("%s is done, and keeps epoch %d of %d.", folder.path.name, record["chosen_epoch"], last_epoch)


def new_member(experiment: Experiment, index: int) -> Classifier:
    settings = experiment.settings
    statistics = channel_statistics(experiment.dataset.train.images, experiment.split[0])
    torch.manual_seed(generator(settings, index, Stream.WEIGHTS).integers(2**63))
    return build_classifier(
        settings.model, experiment.heads(index), settings.loss.extra_outputs, settings.trunk.branch_depth, statistics
    )


def build_trainer(settings: Settings, compute: Compute, callbacks: list[Callback]) -> Trainer:
    given = {name: build(value, f"trainer.{name}") for name, value in settings.trainer.model_dump().items()}
    several, on_gpu = settings.trainer.device_count > 1, compute.device.type == "cuda"
    own = given.get("callbacks") or []
    # The processes are already running, so ddp_spawn comes to the same as ddp.
    ddp = given["strategy"] if "unused" in given.get("strategy", "") else "ddp"
    defaults: dict[str, Any] = {
        # Small shares of the batch would otherwise make the weights depend on the number of devices.
        "sync_batchnorm": several and on_gpu,
        "benchmark": on_gpu and not given.get("deterministic"),
        "default_root_dir": settings.paths.runs,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    fixed: dict[str, Any] = {
        "accelerator": compute.device.type,
        "devices": settings.trainer.devices if on_gpu else settings.trainer.device_count,
        "strategy": ddp if several else "auto",
        "precision": compute.precision,
        "callbacks": [*(own if isinstance(own, list) else [own]), *callbacks],
        # oodlo starts the processes and submitit requeues, so Lightning must not act on SLURM's variables.
        "plugins": [AtomicCheckpointIO(), LightningEnvironment()],
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "logger": False,
        "use_distributed_sampler": False,
    }
    try:
        return Trainer(**(defaults | given | fixed))
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise OodloError(f"Lightning refuses the settings under 'trainer': {error}") from error


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on things that oodlo does in another way."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for message in (".*`srun` command is available", ".*LeafSpec", ".*GPU available but not used"):
            warnings.filterwarnings("ignore", message)
        yield
