"""Several detectors as one."""

from collections.abc import Mapping

import torch
from torch import Tensor

from oodlo.detectors.protocol import BaseDetector, FitData, joined_state, scores_of, split_state
from oodlo.ensemble.outputs import Outputs
from oodlo.errors import OodloError


class Sum(BaseDetector):
    """`Σ weight · (score − mean) / deviation`, with each part's mean and deviation taken on the held-out images.

    A part that gives all of them one score counts for nothing, as do the logits where there is only one class.
    """

    def __init__(self, parts: Mapping[str, BaseDetector], weights: Mapping[str, float] | None = None) -> None:
        if not parts or set(weights or {}) - set(parts):
            raise OodloError(f"A sum needs parts, and weights for those alone. Its parts are: {', '.join(parts)}.")
        self.parts, self._weights = dict(parts), [(weights or {}).get(name, 1.0) for name in parts]
        self.reads = list(dict.fromkeys(reading for part in parts.values() for reading in part.reads))
        self._scales = torch.empty(0)

    def fit(self, data: FitData) -> None:
        for part in self.parts.values():
            part.fit(data)
        deviations, means = torch.std_mean(self._scores(data.held_out()), dim=1)
        varies = deviations > 1e-13 * means.abs()
        if not varies.any():
            raise OodloError(
                "No part of the sum tells the held-out images apart. Hold out more: data.validation_fraction."
            )
        self._scales = torch.stack([means, torch.where(varies, torch.tensor(self._weights) / deviations, 0)])

    def score(self, outputs: Outputs) -> Tensor:
        means, factors = self._scales[:, :, None]
        return ((self._scores(outputs) - means) * factors).sum(dim=0)

    def state(self) -> dict[str, Tensor]:
        return joined_state({name: part.state() for name, part in self.parts.items()}) | {"/scales": self._scales}

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        states = split_state(state)
        self._scales = states[""]["scales"]
        for name, part in self.parts.items():
            part.load_state(states.get(name, {}))

    def _scores(self, outputs: Outputs) -> Tensor:
        return torch.stack([scores_of(part, outputs) for part in self.parts.values()])
