"""Lightning's Trainer as `trainer.*` and `watchers` describe it."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer, callbacks
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.evaluation.observers import switches_for
from oodlo.networks.adapter import evaluating
from oodlo.runner.config.settings import Settings
from oodlo.runner.steps.checkpoints import AtomicCheckpointIO
from oodlo.runner.tracking.tracker import Tracker
from oodlo.system.components import build
from oodlo.system.compute import Compute
from oodlo.training.sync_batchnorm import CheckedSyncBatchNorm

_ACTING = (
    callbacks.BaseFinetuning,
    callbacks.EarlyStopping,
    callbacks.GradientAccumulationScheduler,
    callbacks.ModelPruning,
    callbacks.StochasticWeightAveraging,
    callbacks.WeightAveraging,
)


class _Compile(Callback):
    """Once training starts, so that no trial pass on the CPU is compiled."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        torch.compiler.reset()  # After eight shapes of network in one process, torch would give up in silence.
        if trainer.world_size > 1:  # The loss then gathers from all devices.
            cast(nn.Module, pl_module.member).compile()
        else:
            vars(pl_module)["training_step"] = torch.compile(pl_module.training_step)


def users_callbacks(settings: Settings) -> list[Callback]:
    """Those of `trainer.callbacks`, and the `watchers`."""
    own = build(settings.trainer.model_dump().get("callbacks") or [], "trainer.callbacks")
    watchers = build(settings.watchers, "watchers")
    for watcher in watchers:
        if isinstance(watcher, _ACTING):
            raise OodloError(f"{type(watcher).__name__} changes training, so it is no watcher. Use trainer.callbacks.")
    everything = [*(own if isinstance(own, list) else [own]), *watchers]
    for each in everything:
        if isinstance(each, callbacks.LearningRateFinder | callbacks.BatchSizeFinder):
            raise OodloError(
                f"{type(each).__name__} would set what a run's record and its row say it was trained with. Sweep over "
                "recipe.learning_rate or recipe.batch_size instead, or use it in a Trainer of your own."
            )
        if not isinstance(each, Callback):
            raise OodloError(
                f"{each!r} is not a pytorch_lightning.Callback. Name one, as in [{{_target_:mine.Watch}}]. The "
                "runner's Trainer is that package's, so write pytorch_lightning in place of lightning.pytorch."
            )
    return everything


def build_trainer(
    settings: Settings, compute: Compute, ours: list[Callback], tracker: Tracker, member: nn.Module, example: Tensor
) -> Trainer:
    """`example` is a few of the member's inputs."""
    arguments = settings.trainer.model_dump(exclude={"callbacks"})
    given = {name: build(value, f"trainer.{name}") for name, value in arguments.items()}
    several = settings.trainer.device_count > 1
    on_gpu = compute.device.type == "cuda"
    own = users_callbacks(settings)
    switches = switches_for(own)
    # The processes are already running, so ddp_spawn comes to the same as ddp.
    finds_unused = several and ("unused" in given.get("strategy", "") or _has_unused_parameters(member, example))
    ddp = "ddp_find_unused_parameters_true" if finds_unused else "ddp"
    defaults: dict[str, Any] = {
        # Small shares of the batch would otherwise make the weights depend on the number of devices.
        "sync_batchnorm": several and on_gpu,
        "benchmark": on_gpu and not given.get("deterministic"),
        "default_root_dir": settings.paths.runs,
        "enable_model_summary": switches["enable_model_summary"],
        "num_sanity_val_steps": 0,
    }
    fixed: dict[str, Any] = {
        "accelerator": compute.device.type,
        "devices": settings.trainer.devices if on_gpu else settings.trainer.device_count,
        "strategy": ddp if several else "auto",
        "precision": compute.precision,
        "callbacks": [*own, *([_Compile()] if settings.compile else []), *ours],
        # oodlo starts the processes and submitit requeues, so Lightning must not act on SLURM's variables.
        "plugins": [AtomicCheckpointIO(), LightningEnvironment()],
        "enable_checkpointing": switches["enable_checkpointing"],
        "enable_progress_bar": switches["enable_progress_bar"],
        "logger": tracker.lightning_loggers(bool(own) or not settings.is_at_default("module")) or False,
        "use_distributed_sampler": False,
    }
    if (defaults | given)["sync_batchnorm"]:
        fixed["plugins"].append(CheckedSyncBatchNorm(member, example))
    try:
        return Trainer(**(defaults | given | fixed))
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise OodloError(f"Lightning refuses the settings under 'trainer': {error}") from error


def _has_unused_parameters(member: nn.Module, example: Tensor) -> bool:
    """Such as DINOv2's mask token. DDP waits for their gradients unless it is told to look for them."""
    trained = [weights for weights in member.parameters() if weights.requires_grad]
    with evaluating(member), torch.enable_grad():
        gradients = torch.autograd.grad(member(example).sum(), trained, allow_unused=True)
    return any(gradient is None for gradient in gradients)


def check_limits(settings: Settings, batches: int) -> None:
    """Lightning stops at the first limit that it meets. One that the user has not given must not be the first."""
    trainer = settings.trainer
    extra = trainer.model_extra or {}
    if not settings.has_default_epochs or trainer.max_epochs == -1:
        return
    limit = extra.get("limit_train_batches") or 1.0
    batches = min(batches, limit) if isinstance(limit, int) else int(batches * limit)
    steps = trainer.max_epochs * math.ceil(batches / extra.get("accumulate_grad_batches", 1))
    for name, reached in {"max_steps": steps, "min_steps": steps, "min_epochs": trainer.max_epochs}.items():
        if (extra.get(name) or 0) > reached:
            raise OodloError(
                f"trainer.{name}={extra[name]} would not be reached: the default of {trainer.max_epochs} epochs ends "
                f"after {steps} steps. Raise trainer.max_epochs, or set it to -1 and let trainer.max_steps decide."
            )


@contextmanager
def explaining_monitors() -> Iterator[None]:
    """Lightning finds only in the middle of training that a callback monitors something which is not logged."""
    try:
        yield
    except (MisconfigurationException, RuntimeError) as error:
        if not re.match(
            r"Early stopping conditioned|ReduceLROnPlateau conditioned|`ModelCheckpoint\(monitor", str(error)
        ):
            raise
        raise OodloError(f"A callback or the schedule monitors a figure that is not logged. {error}") from error
