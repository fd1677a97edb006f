"""The paper's score, guarded by the typicality of the features."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from oodlo.detectors.paper import Paper
from oodlo.detectors.sum import Sum
from oodlo.detectors.typicality import Typicality
from oodlo.specs.detector import FeatureSettings


class Hybrid(Sum):
    """`s + weight · min(f + knee, 0)`, where s is the `Paper` score and f the `Typicality`, both standardised.

    The penalty is zero for all but the least typical images. It cannot tell near-OOD from ID, and would only add
    noise there. `features` has its `weight`, `knee` and `fit_images`.
    """

    def __init__(self, features: Mapping[str, Any], **score: Any) -> None:
        settings = FeatureSettings.model_validate(features)
        typicality = Typicality(settings.fit_images)
        typicality.early_only = False
        parts = {"heads": Paper(**score), "typicality": typicality}
        super().__init__(parts, {"typicality": settings.weight}, {"typicality": settings.knee})

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        super().load_state(_migrated(state))


def _migrated(state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """Up to bundle format 2, it had `MEMBER.STAGE.NAME`, and each score's mean and standard deviation as `scales`."""
    if "scales" not in state:
        return state
    scales = state["scales"].T.clone()
    scales[1] = 1 / scales[1]
    renamed = {"/scales": scales}
    stages = {tuple(map(int, key.split(".")[:2])) for key in state if key != "scales"}
    for at, (member, stage) in enumerate(sorted(stages)):
        for name in ("mean", "whitening"):
            renamed[f"typicality/{at}/{name}"] = state[f"{member}.{stage}.{name}"]
    return renamed
