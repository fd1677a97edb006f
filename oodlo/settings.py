"""The typed form of a config. `conf/` holds the default values and says what each key means.

A field has a default here only if configs may leave it out. A field that is added to a section of an
ensemble's identity must default to the behaviour before it: defaults stay out of the identity, so
trained members keep their names.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from oodlo.errors import suggestion
from oodlo.files import expanded
from oodlo.trainer_arguments import Precision, TrainerSettings

Seed = Annotated[int, Field(ge=0, lt=2**32)]
Folder = Annotated[Path, AfterValidator(lambda path: expanded(path).absolute())]
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]
ClassLists = list[list[int | str]]

SCORE_NAMES = ("softmax", "entropy", "softmax_entropy")


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    def plain(self, **options: Any) -> dict[str, Any]:
        """The section as JSON data, with the keys of a config."""
        return self.model_dump(mode="json", by_alias=True, **options)


class Component(Section):
    """A function or class. Keys that are not declared fields are its keyword arguments."""

    model_config = ConfigDict(extra="allow")

    name: Name = "custom"
    target: str = Field(alias="_target_")

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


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
    sets: dict[Name, Folder | Component] = {}
    from_data: bool = False
    cut_frame: bool = False


class SplitSettings(Section):
    method: Literal["random", "groups", "explicit"]
    k: PositiveInt
    seed: Seed = 0
    groups: ClassLists | None = None
    parts: ClassLists | None = None

    @model_validator(mode="before")
    @classmethod
    def _count_parts(cls, values: Any) -> Any:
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


class RecipeSettings(Section):
    batch_size: Annotated[int, Field(ge=2)]
    ood_batch_size: PositiveInt | None
    learning_rate: PositiveFloat
    final_learning_rate: NonNegativeFloat
    momentum: Annotated[float, Field(ge=0, lt=1)]
    weight_decay: NonNegativeFloat


class ScoreSettings(Section):
    """How a member turns an image into a score."""

    epsilon: NonNegativeFloat
    temperature: PositiveFloat
    objective: Literal["entropy", "cross_entropy"]
    score: str | Component

    @field_validator("score")
    @classmethod
    def _known_score(cls, score: str | Component) -> str | Component:
        if isinstance(score, str) and score not in SCORE_NAMES:
            raise ValueError(f"there is no such score. {suggestion(score, SCORE_NAMES)}")
        return score

    @field_validator("epsilon")
    @classmethod
    def _in_pixel_units(cls, epsilon: float) -> float:
        if epsilon > 1:
            raise ValueError("ε is in units of pixels in [0, 1]. For a step in grey levels, divide by 255.")
        return epsilon


class DetectorSettings(ScoreSettings):
    name: Name = "custom"


class SelectionSettings(ScoreSettings):
    delta: NonNegativeFloat
    max_ood_images: PositiveInt


class ScoringSettings(Section):
    batch_size: PositiveInt
    precision: Precision
    max_images: PositiveInt | None


class LocalLogger(Section):
    name: Literal["local"]


class WandbLogger(Section):
    name: Literal["wandb"]
    mode: Literal["online", "offline", "disabled"]
    project: Name
    entity: Name | None
    tags: list[Name]
    notes: str | None
    log_weights: bool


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


class Settings(Section):
    data: DataSettings
    ood: OODSettings
    model: Component
    split: SplitSettings
    loss: LossSettings
    recipe: RecipeSettings
    selection: SelectionSettings
    detector: DetectorSettings
    scoring: ScoringSettings
    trainer: TrainerSettings
    logger: Annotated[LocalLogger | WandbLogger, Field(discriminator="name")]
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

    @model_validator(mode="after")
    def _member_exists(self) -> Self:
        if self.member != "all" and not 0 <= self.member < self.split.k:
            raise ValueError(
                f"member={self.member} is out of range: with split.k={self.split.k} the members are "
                f"0 to {self.split.k - 1}. Choose one of them, or member=all."
            )
        return self

    @property
    def members(self) -> list[int]:
        """The members that `member` asks for."""
        return list(range(self.split.k)) if self.member == "all" else [self.member]
