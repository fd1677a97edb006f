"""Lightning's Trainer as `trainer.*` and `watchers` describe it."""

from typing import Any

from pytorch_lightning import Callback, Trainer, callbacks
from pytorch_lightning.plugins import LayerSync
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from oodlo.config.settings import Settings
from oodlo.ensemble.compute import Compute
from oodlo.errors import OodloError
from oodlo.runs.tracker import Tracker
from oodlo.runs.training.checkpoints import AtomicCheckpointIO
from oodlo.specs.components import build

_ACTING = (
    callbacks.BaseFinetuning,
    callbacks.EarlyStopping,
    callbacks.GradientAccumulationScheduler,
    callbacks.LearningRateFinder,
    callbacks.ModelPruning,
    callbacks.StochasticWeightAveraging,
    callbacks.WeightAveraging,
)


def users_callbacks(settings: Settings) -> list[Callback]:
    """Those of `trainer.callbacks`, and the `watchers`."""
    own = build(settings.trainer.model_dump().get("callbacks") or [], "trainer.callbacks")
    watchers = build(settings.watchers, "watchers")
    for watcher in watchers:
        if isinstance(watcher, _ACTING):
            raise OodloError(f"{type(watcher).__name__} changes training, so it is no watcher. Use trainer.callbacks.")
    everything = [*(own if isinstance(own, list) else [own]), *watchers]
    for each in everything:
        if not isinstance(each, Callback):
            raise OodloError(
                f"{each!r} is not a pytorch_lightning.Callback. Name one, as in [{{_target_:mine.Watch}}]."
            )
    return everything


def build_trainer(
    settings: Settings, compute: Compute, ours: list[Callback], tracker: Tracker, sync: LayerSync
) -> Trainer:
    arguments = settings.trainer.model_dump(exclude={"callbacks"})
    given = {name: build(value, f"trainer.{name}") for name, value in arguments.items()}
    several = settings.trainer.device_count > 1
    on_gpu = compute.device.type == "cuda"
    own = users_callbacks(settings)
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
        "callbacks": [*own, *ours],
        # oodlo starts the processes and submitit requeues, so Lightning must not act on SLURM's variables.
        "plugins": [AtomicCheckpointIO(), LightningEnvironment()],
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "logger": tracker.lightning_loggers(bool(own)) or False,
        "use_distributed_sampler": False,
    }
    if (defaults | given)["sync_batchnorm"]:
        fixed["plugins"].append(sync)
    try:
        return Trainer(**(defaults | given | fixed))
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise OodloError(f"Lightning refuses the settings under 'trainer': {error}") from error
