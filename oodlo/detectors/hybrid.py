"""The paper's score, guarded by the typicality of the features."""

from collections.abc import Mapping
from typing import Any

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
