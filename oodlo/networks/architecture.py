"""How an ensemble's classifiers are built, and what input their pretrained weights expect."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, field_validator

from oodlo.data.input_size import TILING, Inputs, Tiling
from oodlo.system.components import Component, Section

AUTO = "<auto>"
OUTERMOST = "auto"  # As `AUTO`, but a wrapper is one stage, and so is a flattened map.
LIVE = "oodlo.live"  # In the place of a `_target_`, for a network that the caller hands over.


class BlockSettings(Section):
    """How each stage is whitened, and what it weighs. conf/detector/blocks.yaml says what the keys mean."""

    stages: Annotated[tuple[NonNegativeFloat, ...], Field(min_length=1)] = (0, 1, 1, 1.5)
    tokens: NonNegativeFloat = 0.25
    pooled: PositiveFloat = 3
    rank: PositiveInt = 256
    shrinkage: Annotated[float, Field(gt=0, le=1)] = 0.1


class FrozenSettings(Section):
    hidden: NonNegativeInt
    dropout: Annotated[float, Field(ge=0, lt=1)]
    stages: Literal["all", "last"]
    standardise: bool
    shrinkage: Annotated[float, Field(gt=0, le=1)]
    blocks: BlockSettings | None = None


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
    """All that it takes to build an ensemble's classifiers, but their classes.

    Attributes:
        feature_layer: the module of a user's network whose output is its last stage, or `AUTO`. Earlier bundles
            have None or `OUTERMOST`, and keep the features that they were fitted on.
        input_shape: that of one input, for a live model or a probe that takes no (C, H, W).
    """

    model: Component
    image_shape: tuple[int, int, int]
    extra_outputs: int = 0
    turns: Literal["head", "classes"] | None = None
    feature_layer: str | None = None
    input_shape: tuple[int, ...] | None = None

    @property
    def is_live(self) -> bool:
        return self.model.target == LIVE

    def without_tiles(self) -> "Architecture":
        """The same layers, which pass over an image only once."""
        return (
            self.model_copy(update={"model": Component(**self.model.plain(exclude={TILING}))}) if self.tiling else self
        )

    @property
    def tiling(self) -> Tiling | None:
        option = self.model.options.get(TILING)
        return Tiling.model_validate(option) if option else None


class Provenance(Section):
    """Where pretrained weights come from. A bundle holds them, and so comes under their licence."""

    name: str = ""
    licence: str | None = None
    revision: str | None = None
    sha256: str | None = None  # Of the tensors, or None where a backbone starts from random weights.

    @property
    def sentence(self) -> str:
        revision = f" at revision {self.revision[:12]}" if self.revision else ""
        non_commercial = re.search(r"(?i)\bnc\b|non-?commercial|research", self.licence or "")
        warning = (
            " Warning: that is for non-commercial use only, and a bundle holds the backbone." if non_commercial else ""
        )
        return f"Backbone: {self.name}{revision}. Its licence is {self.licence or 'not stated'}.{warning}"


class Pretraining(Provenance):
    """All that a plan must know of a backbone.

    Attributes:
        options: further arguments of its constructor.
        fixed_size: whether the network takes one size only, and so must be built for another.
        is_named: whether `inputs` are those of weights that the user has named, and not only the library's default.
        tags_agree: whether all published weights of the architecture have one normalisation.
        labels: the names of its published classifier's logits. None if that was not recorded.
        classifier_options: further `options`, for a network that keeps that classifier.
    """

    inputs: Inputs
    options: dict[str, Any] = Field(default_factory=dict)
    fixed_size: bool = False
    is_named: bool = False
    tags_agree: bool = True
    labels: tuple[str, ...] | None = None
    classifier_options: dict[str, Any] = Field(default_factory=dict)

    @property
    def provenance(self) -> Provenance:
        """A bundle holds no path."""
        fields = self.plain(include=set(Provenance.model_fields))
        return Provenance(**fields | {"name": Path(self.name).name if Path(self.name).is_absolute() else self.name})

    @property
    def identity(self) -> dict[str, Any]:
        return {"inputs": self.inputs.plain(exclude_defaults=True), "sha256": self.sha256}


def timm_inputs(config: Mapping[str, Any]) -> Inputs:
    """From one of timm's `pretrained_cfg`."""
    return Inputs(
        size=config["input_size"][1:],
        mean=config["mean"],
        deviation=config["std"],
        interpolation=config["interpolation"],
        crop_fraction=min(config["crop_pct"], 1),
        squash=config.get("crop_mode") == "squash",
    )


def labels_in(config: Mapping[str, Any]) -> tuple[str, ...]:
    """The names of the logits, from the config.json of transformers or of timm."""
    numbered = config.get("id2label") or {}
    names = [numbered[number] for number in sorted(numbered, key=int)]
    return tuple(map(str, names or config.get("label_names") or ()))
