"""The paper's score, less a penalty for features unlike the training images'."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from oodlo.config.detector import FeatureSettings
from oodlo.detectors.paper import Paper
from oodlo.detectors.protocol import FitData
from oodlo.ensemble.outputs import FEATURES, Outputs
from oodlo.method.features import FeatureTerm


class Hybrid(Paper):
    """See `FeatureTerm` for the formula. `features` has its `weight`, `knee` and `fit_images`."""

    _term: FeatureTerm

    def __init__(self, features: Mapping[str, Any], **score: Any) -> None:
        super().__init__(**score)
        self._settings = FeatureSettings.model_validate(features)
        self.reads = [*self.reads, FEATURES]

    def fit(self, data: FitData) -> None:
        training, held_out = data.training(self._settings.fit_images), data.held_out()
        self._term = FeatureTerm.fit(training.features(), held_out.features(), super().score(held_out))

    def score(self, outputs: Outputs) -> Tensor:
        return self._term.combine(
            super().score(outputs), outputs.features(), self._settings.weight, self._settings.knee
        )

    def state(self) -> dict[str, Tensor]:
        return self._term.tensors()

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        self._term = FeatureTerm.from_tensors(state)
