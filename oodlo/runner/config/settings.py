"""The typed form of a config. `conf/` holds the default values and says what each key means.

A field has a default here only if configs may leave it out. A field that is added to a section of an
ensemble's identity must default to the behaviour before it: defaults stay out of the identity, so
trained members keep their names.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PositiveInt,
    ValidationError,
    model_validator,
)

from oodlo.data.root import Quirk
from oodlo.detectors.spec import DetectorSettings, TuningSettings
from oodlo.errors import OodloError
from oodlo.metrics.conformal import DEFAULT_TPR
from oodlo.networks.architecture import TrunkSettings
from oodlo.runner.config.sections import (
    CalibrationSettings,
    CheckpointSettings,
    DataSettings,
    DownloadSettings,
    FileSettings,
    ForecastSettings,
    Label,
    Logger,
    LossSettings,
    MetricSettings,
    OODSettings,
    OutlierSettings,
    PathSettings,
    RecipeSettings,
    ReportSettings,
    RotationSettings,
    ScoringSettings,
    Seed,
    SelectionSettings,
    ShiftSettings,
    SplitSettings,
    WandbLogger,
)
from oodlo.runner.config.trainer import TrainerSettings
from oodlo.system.components import Component, Folder, Name, Section

ZERO_SHOT = "oodlo.networks.ZeroShot"
SEED_KEYS = ("seed", "split.seed")
SCORING_SECTIONS = ("detector", "scoring", "tuning")

# The sections that decide the weights, besides the data, the seed and some of `trainer`. A new one is listed here only.
TRAINING_SECTIONS = (
    "model", "split", "trunk", "loss", "recipe", "optimizer", "schedule", "augmentation", "selection",
    "checkpoint", "outliers", "turns", "module",
)  # fmt: skip


class Settings(Section):
    name: Label | None = None
    data: DataSettings
    ood: OODSettings
    shifted: ShiftSettings = ShiftSettings()
    metrics: dict[Name, MetricSettings] = Field(default_factory=dict)
    model: Component
    split: SplitSettings
    trunk: TrunkSettings = TrunkSettings()
    turns: RotationSettings = RotationSettings()
    loss: LossSettings
    module: Component = Component(name="leave_out", _target_="oodlo.LeaveOutModule")
    recipe: RecipeSettings
    optimizer: Component = Component(name="sgd", _target_="torch.optim.SGD")
    schedule: Component = Component(name="linear", _target_="oodlo.training.schedules.linear")
    augmentation: Component = Component(name="crop_flip", _target_="oodlo.data.augmentation.CropAndFlip")
    selection: SelectionSettings
    checkpoint: CheckpointSettings = CheckpointSettings()
    outliers: OutlierSettings = OutlierSettings()
    detector: DetectorSettings
    tuning: TuningSettings
    forecast: ForecastSettings = ForecastSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    scoring: ScoringSettings
    trainer: TrainerSettings
    report: ReportSettings
    logger: Logger
    watchers: list[dict[str, Any]] = Field(default_factory=list)
    paths: PathSettings
    download: DownloadSettings
    files: FileSettings
    seed: Seed
    changed_code: Literal["stop", "retrain", "reuse"] = "stop"
    quirks: list[Quirk] = Field(default_factory=list)  # No key. Only the migration of a stored config sets them.
    has_default_epochs: bool = Field(False, exclude=True)  # Then the user has given another limit, and not that one.
    git: dict[str, Any] | None = Field(None, exclude=True)  # The `git_state` of the command's working directory.
    ensemble: Label | None = None
    member: int | Literal["all"]
    jobs_per_gpu: PositiveInt
    compile: bool
    out: Folder | None
    bundle: Folder | None
    images: Name | None
    tpr: Annotated[float, Field(gt=0, lt=1)] | None
    allow: list[str]
    page: Folder | None = None
    examples: Folder | None = None
    maps: Folder | None = None
    masks: bool = False
    force: bool = False
    undo: bool = False
    format: Literal["bundle", "onnx"] = "bundle"
    objective: Literal["auroc", "aupr_in", "aupr_out", "fpr_at_95_tpr", "detection_error"] = "auroc"

    @model_validator(mode="before")
    @classmethod
    def _checkpoints_have_no_recipe(cls, values: Any) -> Any:
        checkpoint = values.get("checkpoint")
        path = checkpoint.get("path") if isinstance(checkpoint, dict) else None
        if not path or checkpoint.get("train"):
            return values
        count = len(path) if isinstance(path, list) else 1
        split = values.get("split")
        has_parts = isinstance(split, dict) and split.get("method") == "explicit" and count > 1
        if has_parts and len(split.get("parts") or ()) != count:
            raise ValueError(
                f"split.parts must list the left-out classes of each of the {count} checkpoints, in order."
            )
        return values | {
            "split": split if has_parts else {"method": "plain", "k": count},
            "trunk": {},
            "turns": {},
            "loss": {"name": "unknown", "_target_": "oodlo.method.losses.cross_entropy_loss", "uses_left_out": False},
        }

    @model_validator(mode="after")
    def _training_fits(self) -> Self:
        if self.member != "all" and not 0 <= self.member < self.member_count:
            if self.trunk.shared:
                raise ValueError(f"member={self.member} does not exist: a shared trunk is one job. Leave `member` out.")
            raise ValueError(
                f"member={self.member} is out of range: with split.k={self.split.k} the members are "
                f"0 to {self.split.k - 1}. Choose one of them, or member=all."
            )
        if self.split.method == "plain" and self.loss.uses_left_out and not self.outliers.path:
            raise ValueError(f"split=plain leaves no class out, which loss={self.loss.name} needs. Leave `loss` out.")
        if self.outliers.path and not self.loss.uses_left_out:
            raise ValueError(f"loss={self.loss.name} would not use the known outliers. Add loss=uniform.")
        if self.trunk.trains_on_features and (
            self.selection.epsilon or self.augmentation.name != "none" or self.trunk.branch_depth or self.turns.outputs
        ):
            raise ValueError(
                "The heads of trunk=frozen train on cached features, and never meet the images. Leave out "
                "`augmentation`, `turns`, selection.epsilon and trunk.branch_depth, or fine-tune with trunk=trained."
            )
        if self.trunk.shared and self.recipe.ood_batch_size:
            raise ValueError(
                "The heads of a shared trunk all see one ordinary batch, so recipe.ood_batch_size would do nothing. "
                "Leave it out."
            )
        return self

    @model_validator(mode="after")
    def _can_tune(self) -> Self:
        keys = self.detector.tuned_keys
        if keys and self.ood.validation is None:
            usual = {"epsilon": 0.002, "temperature": 1000}
            fixed = " ".join(f"detector.{key}={usual.get(key, 'VALUE')}" for key in keys)
            raise ValueError(
                f"detector={self.detector.name} is tuned on the validation OOD set, and there is none. Name one "
                f"under ood.validation, or give the values, as in {fixed}."
            )
        for key in keys:
            if key not in self.detector.values_to_try(self.tuning):
                raise ValueError(f"detector.{key}=tuned needs values to try. Add '+tuning.options.{key}=[...]'.")
        return self

    @model_validator(mode="after")
    def _can_forecast(self) -> Self:
        if self.checkpoint.path and (self.forecast.enabled or self.calibration.folds):
            raise ValueError(
                "A forecast and calibration.folds need training from the start, not a checkpoint. Drop them."
            )
        return self

    @model_validator(mode="after")
    def _is_one_untrained_network(self) -> Self:
        asks_for_training = self.trunk.shared or self.forecast.enabled or self.calibration.folds or self.checkpoint.path
        if self.is_zero_shot and (self.split.k > 1 or asks_for_training or self.model.options["weights"] != "default"):
            raise ValueError(
                "A zero-shot classifier is one network as it was published. Choose preset=zero_shot, and leave out "
                "`split`, `trunk`, `checkpoint`, model.weights, the forecast and calibration.folds."
            )
        return self

    @model_validator(mode="after")
    def _can_train_on(self) -> Self:
        if not self.checkpoint.train:
            if not self.recipe.learning_rate:
                raise ValueError("recipe.learning_rate=0 would train nothing. Choose a positive rate.")
            return self
        if self.trunk.trains_on_features or self.turns.outputs == "classes":
            raise ValueError(
                "checkpoint.train=true keeps the last layer, which trunk=frozen and turns=classes replace."
            )
        count = len(self.checkpoint.path or ())
        if count > 1 and (count != self.split.k or self.trunk.shared):
            raise ValueError(
                f"Give one checkpoint for all members, or one for each of the {self.member_count}, not {count}."
            )
        return self

    def check_trunk(self, class_count: int, has_backbone: bool) -> None:
        """What can be checked only once the data and the weights are known."""
        if class_count == 1 and not self.trunk.trains_on_features:
            raise OodloError(
                "The data has one class, so a classifier has nothing to learn, and would accept every image. "
                "If that is so, use preset=photos, which compares features. If not, check what was read, above."
            )
        if self.trunk.trains_on_features and not has_backbone:
            raise OodloError(
                "trunk=frozen needs a backbone: model=transformers, efficientnet_lite0, timm or torchvision."
            )

    @property
    def has_folds_by_default(self) -> bool:
        """Folds train the ensemble again, which is done unasked only where it takes seconds."""
        return self.trunk.trains_on_features

    @property
    def makes_forecast(self) -> bool:
        return self.has_folds_by_default if self.forecast.enabled is None else self.forecast.enabled

    @property
    def trains(self) -> bool:
        """Otherwise the members are a checkpoint as it is, or a zero-shot classifier."""
        return self.checkpoint.train or not (self.checkpoint.path or self.checkpoint.ensemble or self.is_zero_shot)

    @property
    def is_zero_shot(self) -> bool:
        return self.model.target == ZERO_SHOT

    @property
    def wandb(self) -> WandbLogger | None:
        return self.logger if isinstance(self.logger, WandbLogger) else None

    @property
    def rate(self) -> float:
        """The share of in-distribution images that a threshold is set to accept."""
        return self.tpr or DEFAULT_TPR

    def is_at_default(self, section: str) -> bool:
        """Whether a section that configs may leave out means what its absence does. It is then in no digest."""
        default = type(self).model_fields[section].default
        own = getattr(self, section).plain(exclude={"name"})
        return isinstance(default, Section) and own == default.plain(exclude={"name"})

    @property
    def member_count(self) -> int:
        """The number of networks that are trained and stored. A shared trunk with all its heads is one."""
        return 1 if self.trunk.shared else self.split.k

    @property
    def members(self) -> list[int]:
        """The members that `member` asks for."""
        return list(range(self.member_count)) if self.member == "all" else [self.member]

    @property
    def plain_pool(self) -> bool:
        """Whether a member is the same network whatever `split.k` is, so that ensembles of all sizes share it."""
        return self.split.method == "plain" and not self.trunk.shared


def completed(config: dict[str, Any]) -> dict[str, Any]:
    """A stored config, with the keys that were added since at their defaults."""
    try:
        return Settings.model_validate(config).plain()
    except ValidationError:  # A later release wrote it.
        return config
