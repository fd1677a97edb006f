"""The typed form of each section of a config. `settings.py` joins them, and says which defaults they may have."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PlainSerializer,
    PositiveFloat,
    PositiveInt,
    Tag,
    field_validator,
    model_validator,
)

from oodlo.detectors.spec import ScoreSettings
from oodlo.runner.config.trainer import Precision
from oodlo.system.components import Component, Folder, Name, Section
from oodlo.system.files import without_password

Seed = Annotated[int, Field(ge=0, lt=2**32)]
ClassLists = list[list[int | str]]
_WeightsFile = Annotated[Literal["default", "odin"] | Folder, Field(union_mode="left_to_right")]
_AS_LIST = BeforeValidator(lambda value: value if value is None or isinstance(value, list) else [value])
Label = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)]


class DataSettings(Component):
    validation_fraction: float = Field(0.1, gt=0, lt=1)
    validation_seed: Seed = 0
    crop_padding: NonNegativeInt = 0
    flip: bool = False


class LossSettings(Component):
    extra_outputs: NonNegativeInt = 0
    uses_left_out: bool = True
    is_typed: bool = Field(False, exclude=True)  # Then no other may take its place.


class OODSettings(Section):
    validation: Name | None
    test: list[Name]
    sets: dict[Name, Folder | Component] = Field(default_factory=dict)
    from_data: bool = False
    cut_frame: bool = False
    noise_images: PositiveInt | None = None
    groups: dict[Name, list[Name]] = Field(default_factory=dict)

    @property
    def rest(self) -> str | None:
        """The name of the test set that is left of the validation set."""
        return self.validation and f"{self.validation}_rest"


class ShiftSettings(Section):
    sets: dict[Name, Folder | Component] = Field(default_factory=dict)
    corruptions: list[Literal["blur", "noise", "jpeg", "brightness"]] = Field(default_factory=list)


class MetricSettings(Component):
    higher_is_better: bool = True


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
    by_order: bool | None = None
    name: Name | None = None
    train: bool = False
    ensemble: Label | None = None
    digest: str | None = None  # No key. It says what the `ensemble` was, whatever its seed.
    has_typed_model: bool = Field(default=False, exclude=True)

    @model_validator(mode="after")
    def _has_path(self) -> Self:
        if self.path and self.ensemble and not self.digest:
            raise ValueError("Give checkpoint.path or checkpoint.ensemble, and not both.")
        if self.path is None and self.ensemble is None and self.plain(exclude_defaults=True):
            raise ValueError(
                "The keys under `checkpoint` need checkpoint.path or checkpoint.ensemble. Add one, or leave them out."
            )
        if self.is_published and len(self.path or ()) > 1:
            raise ValueError("checkpoint.path=default is one network, and so is odin. Give it alone.")
        return self

    @property
    def is_published(self) -> bool:
        """Whether it is a published classifier of `model`, which goes by a name and not by a file."""
        return any(isinstance(path, str) for path in self.path or ())

    @property
    def files(self) -> list[Path]:
        return [path for path in self.path or () if isinstance(path, Path)]


class RecipeSettings(Section):
    batch_size: Annotated[int, Field(ge=2)]
    ood_batch_size: PositiveInt | None
    learning_rate: NonNegativeFloat
    final_learning_rate: NonNegativeFloat
    momentum: Annotated[float, Field(ge=0, lt=1)]
    weight_decay: NonNegativeFloat
    backbone_factor: NonNegativeFloat | None = None
    min_epoch_images: PositiveInt | None = None
    min_epoch_steps: PositiveInt | None = None
    logit_norm: PositiveFloat | None = None
    feature_norm: PositiveFloat | None = None
    average_decay: Annotated[float, Field(gt=0, lt=1)] | None = None


class SelectionSettings(ScoreSettings):
    delta: NonNegativeFloat
    max_ood_images: PositiveInt


class ScoringSettings(Section):
    batch_size: PositiveInt | None
    precision: Precision
    max_images: PositiveInt | None
    max_fit_images: PositiveInt | None = None
    feature_layer: Name | None = None

    @property
    def batch(self) -> int:
        """Whatever the device."""
        return self.batch_size or 100


class ForecastSettings(Section):
    enabled: bool | None = None
    folds: Annotated[int, Field(ge=2)] = 5


class CalibrationSettings(Section):
    folds: Annotated[int, Field(ge=0, le=4)] | None = None


class TableSettings(Section):
    """What a chosen table remembers."""

    rows: Annotated[list[Label] | None, _AS_LIST] = None
    metrics: Annotated[Annotated[list[Name], Field(min_length=1)], _AS_LIST] = ["fpr_at_95_tpr", "auroc"]  # noqa: RUF012
    digits: Annotated[int, Field(ge=0, le=6)] = 2
    baseline: Label | None = None
    average: Annotated[list[Name], _AS_LIST] = Field(default_factory=list)
    columns: Annotated[list[Name], _AS_LIST] = Field(default_factory=list)
    x: Name | None = None


class ReportSettings(TableSettings):
    title: Name | None
    table_per: list[str]
    figures: bool
    images: bool = False
    table: Label = "paper"
    typed: list[str] = Field(default_factory=list, exclude=True)  # Those of its keys that the command line has.

    @field_validator("table")
    @classmethod
    def _is_a_file_name(cls, name: str) -> str:
        if not re.fullmatch(r"\w{1,60}", name) or name in ("differences", "verdict"):
            raise ValueError("it names files, so use up to 60 letters, digits and _, and not differences or verdict.")
        return name

    @property
    def choices(self) -> dict[str, Any]:
        """The keys of `TableSettings` that this command sets."""
        given = {*self.plain(exclude_defaults=True), *self.typed}
        return self.plain(include=given & TableSettings.model_fields.keys())


class LocalLogger(Section):
    name: Literal["local"]


class WandbLogger(Section):
    name: Literal["wandb"]
    mode: Literal["online", "offline", "disabled", "shared"] | None
    project: Name
    entity: Name | None
    tags: list[Name]
    group: Label | None = None
    notes: str | None
    log_weights: bool
    log_bundle: bool = False


def _logger_kind(logger: Any) -> str:
    if isinstance(logger, Section):
        logger = logger.plain()
    values = logger if isinstance(logger, dict) else {}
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
    mirror: Annotated[str | None, PlainSerializer(without_password, when_used="json-unless-none")]


class FileSettings(Section):
    skip_unreadable: bool
    list_root: Folder | None
    array_layout: Literal["auto", "channels_first", "channels_last"]
    encoding: str | None = None
    max_unpacked_gb: PositiveFloat | None = None
    max_decoded_gb: NonNegativeFloat = 20.0
    workers: PositiveInt | None = None
    defects: bool = False
