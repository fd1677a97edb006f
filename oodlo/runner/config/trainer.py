"""`trainer.*`: Lightning's arguments, checked without importing Lightning."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, PositiveInt, field_validator, model_validator

from oodlo.errors import suggestion

_PRECISION_ALIASES = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
Precision = Annotated[
    Literal["auto", "32-true", "bf16-mixed", "16-mixed"],
    BeforeValidator(lambda value: _PRECISION_ALIASES.get(str(value), value)),
]

# These decide a member's weights. Each is part of an ensemble's identity unless it has a value listed here.
DECIDING: dict[str, tuple[object, ...]] = {
    "accumulate_grad_batches": (1,),
    "callbacks": (None, []),
    "check_val_every_n_epoch": (1,),
    "fast_dev_run": (False, 0),
    "gradient_clip_algorithm": (None,),
    "gradient_clip_val": (None, 0, 0.0),
    "limit_train_batches": (None, 1.0),
    "limit_val_batches": (None, 1.0),
    "max_epochs": (),
    "max_steps": (-1,),
    "min_epochs": (None,),
    "min_steps": (None,),
    "precision": ("auto",),
    "sync_batchnorm": (),
}

FREE = {
    "accelerator",
    "benchmark",
    "default_root_dir",
    "detect_anomaly",
    "deterministic",
    "devices",
    "enable_autolog_hparams",
    "enable_model_summary",
    "enable_progress_bar",
    "inference_mode",
    "log_every_n_steps",
    "num_sanity_val_steps",
    "profiler",
    "strategy",
}

# These would be ignored, or would spoil selection or resuming. Each has its one allowed value, and a remedy.
FIXED: dict[str, tuple[object, str]] = {
    "barebones": (False, "oodlo needs the callbacks that it turns off."),
    "enable_checkpointing": (False, "oodlo writes its checkpoints by itself."),
    "limit_predict_batches": (None, "Use scoring.max_images to score fewer images."),
    "limit_test_batches": (None, "Use scoring.max_images to evaluate on fewer images."),
    "logger": (False, "Choose one with logger=tensorboard or logger=wandb, or name it under logger._target_."),
    "max_time": (None, "It would pass half a schedule off as finished. Stop the job instead: it resumes."),
    "model_registry": (None, "Use logger=wandb logger.log_weights=true to upload weights."),
    "num_nodes": (1, "One member trains on one node. Use a multirun to spread the members over nodes."),
    "overfit_batches": (0, "Use trainer.limit_train_batches to train on less."),
    "plugins": (None, "oodlo brings its own checkpoint and cluster plugins."),
    "reload_dataloaders_every_n_epochs": (0, "oodlo draws new batches for every epoch by itself."),
    "use_distributed_sampler": (False, "oodlo shares each batch out among the devices by itself."),
    "val_check_interval": (None, "Selection is by whole epochs. Use trainer.check_val_every_n_epoch."),
}

# Lightning's callbacks that only watch. Among `trainer.callbacks` they make no new ensemble.
_MONITOR = re.compile(
    r"pytorch_lightning\.callbacks(\.\w+)*\.(LearningRateMonitor|DeviceStatsMonitor|ModelCheckpoint|(TQDM|Rich)ProgressBar)"
)

ARGUMENTS = frozenset({*DECIDING, *FREE, *FIXED})


class TrainerSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow")

    max_epochs: PositiveInt | Literal[-1]
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"]
    devices: int | list[int]
    precision: Precision
    enable_progress_bar: bool

    @field_validator("devices", mode="before")
    @classmethod
    def _countable(cls, devices: object) -> object:
        count = len(devices) if isinstance(devices, list) else devices
        if type(count) is not int or count < 1:
            raise ValueError(
                "give the number of devices for one member, or a list of GPU indices. "
                "To use every GPU, run one member on each with -m hydra/launcher=joblib."
            )
        return devices

    @model_validator(mode="after")
    def _supported(self) -> Self:
        extra = self.model_extra or {}
        for name, value in extra.items():
            if name not in ARGUMENTS:
                raise ValueError(
                    f"Unknown config key 'trainer.{name}'. {suggestion(name, {*DECIDING, *FREE}, 'trainer.')}"
                )
            if name in FIXED and value != FIXED[name][0]:
                raise ValueError(f"trainer.{name}={value} is not supported. {FIXED[name][1]}")
            if name in ("max_steps", "limit_train_batches") and value == 0:
                raise ValueError(f"trainer.{name}=0 would train nothing. Choose a positive value.")
        if self.max_epochs == -1 and extra.get("max_steps", -1) == -1:
            raise ValueError(
                "trainer.max_epochs=-1 needs trainer.max_steps, as the schedule must know its end. Add it."
            )
        if extra.get("strategy", "auto") not in ("auto", "ddp", "ddp_spawn", "ddp_find_unused_parameters_true"):
            raise ValueError("trainer.strategy must be auto, ddp or ddp_find_unused_parameters_true.")
        return self

    @property
    def device_count(self) -> int:
        return len(self.devices) if isinstance(self.devices, list) else self.devices

    def deciding(self) -> dict[str, Any]:
        """The arguments that decide the weights."""
        arguments = self.model_dump(mode="json")
        if given := arguments.get("callbacks"):
            listed = given if isinstance(given, list) else [given]
            acting = [each for each in listed if not _is_monitor(each)]
            arguments["callbacks"] = acting if isinstance(given, list) else next(iter(acting), None)
        # Types count, because Lightning reads a limit of 1 as one batch and 1.0 as all of them.
        typed = {name: [(type(value), value) for value in neutral] for name, neutral in DECIDING.items()}
        return {
            name: value
            for name, value in arguments.items()
            if name in typed and (type(value), value) not in typed[name]
        }


def _is_monitor(callback: object) -> bool:
    return isinstance(callback, dict) and bool(_MONITOR.fullmatch(str(callback.get("_target_"))))
