"""How an ensemble's classifiers are built, and what input their pretrained weights expect."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, field_validator

from oodlo.config.sections import Component, Section

Interpolation = Literal["bilinear", "bicubic", "lanczos", "nearest", "box", "hamming"]


class FrozenSettings(Section):
    hidden: NonNegativeInt
    dropout: Annotated[float, Field(ge=0, lt=1)]
    stages: Literal["all", "last"]
    standardise: bool
    shrinkage: Annotated[float, Field(gt=0, le=1)]


class TrunkSettings(Section):
    branch_depth: NonNegativeInt | None = None
    frozen: FrozenSettings | None = None

    @field_validator("frozen", mode="before")
    @classmethod
    def _not_a_switch(cls, frozen: object) -> object:
        if frozen is True:
            raise ValueError("choose trunk=frozen, which also sets a recipe that suits it.")
        return frozen

    @property
    def shared(self) -> bool:
        return self.branch_depth is not None or self.frozen is not None

    @property
    def trains_on_features(self) -> bool:
        """Whether only small heads train, on cached features. Training then takes seconds, and needs no classes."""
        return self.frozen is not None

    @property
    def label(self) -> list[str]:
        """For an ensemble's name."""
        return ["frozen" if self.frozen else "shared"] if self.shared else []


class Architecture(TrunkSettings):
    """All that it takes to build an ensemble's classifiers, but their classes."""

    model: Component
    image_shape: tuple[int, int, int]
    extra_outputs: int = 0
    turns: Literal["head", "classes"] | None = None


class Inputs(Section):
    """A picture is scaled until `size` is the share `crop_fraction` of its shorter side, and cut to its centre.

    `mean` and `deviation` are for RGB pixels in [0, 1].
    """

    size: tuple[int, int]
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    interpolation: Interpolation
    crop_fraction: float
