"""The typed form of `detector` and `tuning`."""

from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Discriminator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    Tag,
    model_validator,
)

from oodlo.errors import suggestion
from oodlo.system.components import Component, Name, Section

SCORE_NAMES = ("softmax", "entropy", "softmax_entropy")
TUNED = "tuned"
_OWN_VALUES = "tune_over"
_PAPER = "oodlo.detectors.Paper"
_HYBRID = "oodlo.detectors.Hybrid"
_SOFTMAX_FAMILY = (_PAPER, _HYBRID, "oodlo.detectors.ODIN", "oodlo.detectors.MSP")


def _known_score(score: str | Component) -> str | Component:
    if isinstance(score, str) and score not in SCORE_NAMES:
        raise ValueError(f"there is no such score. {suggestion(score, SCORE_NAMES)}")
    return score


def _in_pixel_units(epsilon: float) -> float:
    if epsilon > 1:
        raise ValueError("ε is in units of pixels in [0, 1]. For a step in grey levels, divide by 255.")
    return epsilon


Epsilon = Annotated[NonNegativeFloat, AfterValidator(_in_pixel_units)]
Objective = Literal["entropy", "cross_entropy"]
ScoreChoice = Annotated[str | Component, AfterValidator(_known_score)]


class ScoreSettings(Section):
    """How the members' logits become a score: the arguments of `oodlo.detectors.Paper`."""

    epsilon: Epsilon
    temperature: PositiveFloat
    objective: Objective
    score: ScoreChoice

    @property
    def detector(self) -> "SoftmaxSettings":
        return SoftmaxSettings.model_validate({key: getattr(self, key) for key in ScoreSettings.model_fields})


class FeatureSettings(Section):
    weight: NonNegativeFloat
    knee: float
    fit_images: Annotated[PositiveInt, Field(ge=2)]


class TuningSettings(Section):
    epsilon: Annotated[list[Epsilon], Field(min_length=1)]
    temperature: Annotated[list[PositiveFloat], Field(min_length=1)]
    options: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    metric: Literal["fpr_at_95_tpr", "detection_error", "auroc"]

    @property
    def values(self) -> dict[str, list[Any]]:
        return {"epsilon": self.epsilon, "temperature": self.temperature} | self.options


class _Tunable(Section):
    """Settings that may leave values to be tuned."""

    @property
    def tuned_keys(self) -> list[str]:
        return [key for key, value in self.plain(exclude={"name"}).items() if value == TUNED]

    def values_to_try(self, tuning: TuningSettings) -> dict[str, list[Any]]:
        """By key. The user's `tuning.options` go before the detector's own `tune_over`."""
        return tuning.values | self.plain().get(_OWN_VALUES, {}) | tuning.options

    def candidates(self, tuning: TuningSettings) -> list[Self]:
        """This detector with each combination of the values to try."""
        keys = self.tuned_keys
        values = self.values_to_try(tuning)
        rows = product(*(values[key] for key in keys))
        return [self.model_copy(update=dict(zip(keys, row, strict=True))) for row in rows]


class SoftmaxSettings(_Tunable):
    """The paper's score, ODIN, MSP and `hybrid`, whose settings can be checked without importing torch.

    These settings alone decide the scores. So the class is in no digest and no record, and a config may leave it out.
    """

    name: Name = "custom"
    given_target: str = Field(_PAPER, alias="_target_", exclude=True)
    epsilon: Epsilon | Literal["tuned"]
    temperature: PositiveFloat | Literal["tuned"]
    objective: Objective
    score: ScoreChoice
    features: FeatureSettings | None = None

    @property
    def target(self) -> str:
        if self.features:
            return _HYBRID
        return _PAPER if self.given_target == _HYBRID else self.given_target

    @property
    def options(self) -> dict[str, Any]:
        return self.plain(exclude={"name"} if self.features else {"name", "features"})


class DetectorComponent(Component, _Tunable):
    """Any other detector. Under `tune_over` it may list the values to try for each key that can be tuned."""

    model_config = Component.model_config

    @model_validator(mode="after")
    def _lists_values(self) -> Self:
        values = super().options.get(_OWN_VALUES, {})
        if not (isinstance(values, dict) and all(isinstance(each, list) and each for each in values.values())):
            raise ValueError(f"detector.{_OWN_VALUES} needs a list of values for each key, as in {{k: [1, 10, 50]}}.")
        return self

    @property
    def options(self) -> dict[str, Any]:
        return {key: value for key, value in super().options.items() if key != _OWN_VALUES}


def _kind(detector: Any) -> str:
    if isinstance(detector, dict):
        return "family" if detector.get("_target_", _PAPER) in _SOFTMAX_FAMILY else "other"
    return "other" if isinstance(detector, Component) else "family"


DetectorSettings = Annotated[
    Annotated[SoftmaxSettings, Tag("family")] | Annotated[DetectorComponent, Tag("other")], Discriminator(_kind)
]


def describe_detector(detector: dict[str, Any]) -> list[str]:
    """The name and the main settings of a detector's plain form."""
    if "_target_" in detector:
        return [detector["name"]]
    score = detector["score"] if isinstance(detector["score"], str) else detector["score"]["name"]
    return [detector["name"], score, f"ε={_short(detector['epsilon'])}", f"T={_short(detector['temperature'])}"]


def _short(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def departure(detector: dict[str, Any]) -> str | None:
    """How a detector's plain form differs from the paper that it is named after."""
    name = {"pytorch_ood.detector.ReAct": "ReAct", "pytorch_ood.detector.ASH": "ASH"}.get(detector.get("_target_", ""))
    if not name or detector.get("pooled"):
        return None
    return (
        f"detector={detector['name']} acts on the feature maps before pooling, and the paper of {name} on the pooled "
        "features. For the paper's form, give detector.pooled=true."
    )
