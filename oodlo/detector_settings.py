"""The typed form of `detector` and `tuning`."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, NonNegativeFloat, PositiveFloat, PositiveInt, Tag

from oodlo.errors import suggestion
from oodlo.sections import Component, Name, Section

SCORE_NAMES = ("softmax", "entropy", "softmax_entropy")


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
    """How the members' logits become a score."""

    epsilon: Epsilon
    temperature: PositiveFloat
    objective: Objective
    score: ScoreChoice


class FeatureSettings(Section):
    weight: NonNegativeFloat
    knee: float
    fit_images: Annotated[PositiveInt, Field(ge=2)]


class TuningSettings(Section):
    epsilon: Annotated[list[Epsilon], Field(min_length=1)]
    temperature: Annotated[list[PositiveFloat], Field(min_length=1)]
    metric: Literal["fpr_at_95_tpr", "detection_error", "auroc"]


class DetectorSettings(Section):
    """One of our own detectors."""

    name: Name = "custom"
    epsilon: Epsilon | Literal["tuned"]
    temperature: PositiveFloat | Literal["tuned"]
    objective: Objective
    score: ScoreChoice
    features: FeatureSettings | None = None

    @property
    def is_tuned(self) -> bool:
        return "tuned" in (self.epsilon, self.temperature)

    @property
    def rule(self) -> ScoreSettings:
        """The score of a detector that has nothing left to tune."""
        return ScoreSettings.model_validate({key: getattr(self, key) for key in ScoreSettings.model_fields})

    def candidates(self, tuning: TuningSettings) -> list[Self]:
        """This detector with each combination of the values to try."""
        return [
            self.model_copy(update={"epsilon": epsilon, "temperature": temperature})
            for epsilon in (tuning.epsilon if self.epsilon == "tuned" else [self.epsilon])
            for temperature in (tuning.temperature if self.temperature == "tuned" else [self.temperature])
        ]


def _kind(detector: Any) -> str:
    external = "_target_" in detector if isinstance(detector, dict) else isinstance(detector, Component)
    return "external" if external else "own"


# A `Component` here is one of pytorch-ood's detectors.
AnyDetector = Annotated[
    Annotated[DetectorSettings, Tag("own")] | Annotated[Component, Tag("external")], Discriminator(_kind)
]


def describe_detector(detector: dict[str, Any]) -> list[str]:
    """The name and the main settings of a detector's plain form."""
    if "_target_" in detector:
        return [detector["name"]]
    score = detector["score"] if isinstance(detector["score"], str) else detector["score"]["name"]
    epsilon, temperature = (
        value if isinstance(value, str) else f"{value:g}" for value in (detector["epsilon"], detector["temperature"])
    )
    return [detector["name"], score, f"ε={epsilon}", f"T={temperature}"]
