"""The typed form of a config. `conf/` holds the default values and says what each key means.

A field has a default here only if configs may leave it out. A field that is added to a section of an
ensemble's identity must default to the behaviour before it: defaults stay out of the identity, so
trained members keep their names.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    Tag,
    ValidationError,
    model_validator,
)

from oodlo.config.detector import DetectorSettings, ScoreSettings, TuningSettings
from oodlo.config.network import TrunkSettings
from oodlo.config.sections import Component, Folder, Name, Section
from oodlo.config.trainer import Precision, TrainerSettings

DEFAULT_TPR = 0.95
SEED_KEYS = ("seed", "split.seed")
Seed = Annotated[int, Field(ge=0, lt=2**32)]
ClassLists = list[list[int | str]]
_WeightsFile = Annotated[Literal["default"] | Folder, Field(union_mode="left_to_right")]
_AS_LIST = BeforeValidator(lambda value: value if value is None or isinstance(value, list) else [value])

# The sections that decide the weights, besides the data, the seed and some of `trainer`. A new one is listed here only.
TRAINING_SECTIONS = (
    "model", "split", "trunk", "loss", "recipe", "optimizer", "schedule", "augmentation", "selection",
    "checkpoint", "outliers", "turns",
)  # fmt: skip


class DataSettings(Component):
    validation_fraction: float = Field(0.1, gt=0, lt=1)
    validation_seed: Seed = 0
    crop_padding: NonNegativeInt = 0
    flip: bool = False


class LossSettings(Component):
    extra_outputs: NonNegativeInt = 0
    uses_left_out: bool = True


class OODSettings(Section):
    validation: Name | None
    test: list[Name]
    sets: dict[Name, Folder | Component] = Field(default_factory=dict)
    from_data: bool = False
    cut_frame: bool = False
    noise_images: PositiveInt | None = None
    groups: dict[Name, list[Name]] = Field(default_factory=dict)


class SplitSettings(Section):
    method: Literal["random", "groups", "explicit", "plain"]
    k: PositiveInt
    k_is_default: bool = Field(False, exclude=True)  # Then it may shrink to fit few classes.
    seed: Seed = 0
    groups: ClassLists | None = None
    parts: ClassLists | None = None

    @model_validator(mode="before")
    @classmethod
    def _count_networks(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("method") == "single":
            return values | {"method": "plain", "k": 1}
        if isinstance(values, dict) and isinstance(values.get("parts"), list) and values.get("k") is None:
            return values | {"k": len(values["parts"])}
        return values

    @model_validator(mode="after")
    def _fits_method(self) -> Self:
        if (self.parts is not None) != (self.method == "explicit"):
            raise ValueError("split.parts and split=explicit go together. Give both or neither.")
        if self.groups is not None and self.method != "groups":
            raise ValueError("split.groups needs split=groups.")
        if self.parts is not None and self.k != len(self.parts):
            raise ValueError(f"split.parts has {len(self.parts)} parts, but split.k={self.k}. Leave split.k out.")
        return self


class RotationSettings(Section):
    outputs: Literal["head", "classes"] | None = None
    weight: PositiveFloat = 1.0


class OutlierSettings(Section):
    path: Folder | None = None
    batch_size: PositiveInt | None = None


class CheckpointSettings(Section):
    path: Annotated[Annotated[list[_WeightsFile], Field(min_length=1)] | None, _AS_LIST] = None
    mean: Annotated[list[float] | None, _AS_LIST] = None
    deviation: Annotated[list[PositiveFloat] | None, _AS_LIST] = None
    classes: list[int | str] | Literal["alphabetical"] | None = None
    weights: str | None = None
    name: Name | None = None

    @model_validator(mode="after")
    def _has_path(self) -> Self:
        if self.path is None and self.plain(exclude_defaults=True):
            raise ValueError("The keys under `checkpoint` need checkpoint.path. Add it, or leave them out.")
        if self.is_published and self.path != ["default"]:
            raise ValueError("checkpoint.path=default is one network. Give it alone.")
        return self

    @property
    def is_published(self) -> bool:
        """Whether it is the classifier that `model`'s library publishes."""
        return "default" in (self.path or ())

    @property
    def files(self) -> list[Path]:
        return [path for path in self.path or () if isinstance(path, Path)]


class RecipeSettings(Section):
    batch_size: Annotated[int, Field(ge=2)]
    ood_batch_size: PositiveInt | None
    learning_rate: PositiveFloat
    final_learning_rate: NonNegativeFloat
    momentum: Annotated[float, Field(ge=0, lt=1)]
    weight_decay: NonNegativeFloat
    backbone_factor: NonNegativeFloat | None = None
    min_epoch_images: PositiveInt | None = None
    logit_norm: PositiveFloat | None = None
    feature_norm: PositiveFloat | None = None
    average_decay: Annotated[float, Field(gt=0, lt=1)] | None = None


class SelectionSettings(ScoreSettings):
    delta: NonNegativeFloat
    max_ood_images: PositiveInt


class ScoringSettings(Section):
    batch_size: PositiveInt
    precision: Precision
    max_images: PositiveInt | None
    max_fit_images: PositiveInt | None = None


class ForecastSettings(Section):
    enabled: bool | None = None
    folds: Annotated[int, Field(ge=2)] = 5


class CalibrationSettings(Section):
    folds: Annotated[int, Field(ge=0, le=4)] | None = None


class ReportSettings(Section):
    title: Name | None
    table_per: list[str]
    figures: bool


class LocalLogger(Section):
    name: Literal["local"]


class WandbLogger(Section):
    name: Literal["wandb"]
    mode: Literal["online", "offline", "disabled"] | None
    project: Name
    entity: Name | None
    tags: list[Name]
    notes: str | None
    log_weights: bool
    log_bundle: bool = False


def _logger_kind(logger: Any) -> str:
    values = logger if isinstance(logger, dict) else logger.plain() if isinstance(logger, Section) else {}
    return "lightning" if "_target_" in values else str(values.get("name"))


Logger = Annotated[
    Annotated[LocalLogger, Tag("local")]
    | Annotated[WandbLogger, Tag("wandb")]
    | Annotated[Component, Tag("lightning")],
    Discriminator(_logger_kind),
]


class PathSettings(Section):
    data: Folder
    runs: Folder
    cache: Folder


class DownloadSettings(Section):
    enabled: bool
    mirror: str | None


class FileSettings(Section):
    skip_unreadable: bool
    list_root: Folder | None
    array_layout: Literal["auto", "channels_first", "channels_last"]
    encoding: str | None = None
    max_unpacked_gb: PositiveFloat | None = None
    max_decoded_gb: NonNegativeFloat = 20.0
    workers: PositiveInt | None = None
    as_released: bool | None = None


class Settings(Section):
    data: DataSettings
    ood: OODSettings
    model: Component
    split: SplitSettings
    trunk: TrunkSettings = TrunkSettings()
    turns: RotationSettings = RotationSettings()
    loss: LossSettings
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
    force: bool = False
    undo: bool = False
    format: Literal["bundle", "onnx"] = "bundle"
    objective: Literal["auroc", "aupr_in", "aupr_out", "fpr_at_95_tpr", "detection_error"] = "auroc"

    @model_validator(mode="before")
    @classmethod
    def _checkpoints_are_plain_networks(cls, values: Any) -> Any:
        if not (isinstance(values.get("checkpoint"), dict) and (path := values["checkpoint"].get("path"))):
            return values
        return values | {
            "split": {"method": "plain", "k": len(path) if isinstance(path, list) else 1},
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
        for key in set(keys) - self.tuning.values.keys():
            raise ValueError(f"detector.{key}=tuned needs values to try. Add '+tuning.options.{key}=[...]'.")
        return self

    @model_validator(mode="after")
    def _can_forecast(self) -> Self:
        if self.checkpoint.path and (self.forecast.enabled or self.chooses_parts or self.calibration.folds):
            raise ValueError(
                "A forecast, detector=auto and calibration.folds need training, which a checkpoint lacks. Drop them."
            )
        if self.checkpoint.is_published and not self.model.options.get("weights"):
            raise ValueError(
                "checkpoint.path=default needs published weights. Choose model=timm, torchvision or transformers."
            )
        if self.chooses_parts and not self.makes_forecast:
            raise ValueError(
                f"detector={self.detector.name} chooses by the forecast, which trains {self.forecast.folds} more "
                "ensembles. To allow that, add forecast.enabled=true."
            )
        return self

    @property
    def makes_forecast(self) -> bool:
        return self.trunk.trains_on_features if self.forecast.enabled is None else self.forecast.enabled

    @property
    def chooses_parts(self) -> bool:
        return self.detector.target == "oodlo.detectors.Sum" and bool(self.detector.options.get("choose"))

    @property
    def wandb(self) -> WandbLogger | None:
        return self.logger if isinstance(self.logger, WandbLogger) else None

    @property
    def rate(self) -> float:
        """The share of in-distribution images that a threshold is set to accept."""
        return self.tpr or DEFAULT_TPR

    def is_as_released(self, section: str) -> bool:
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
