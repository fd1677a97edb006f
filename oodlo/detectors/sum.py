"""Several detectors as one."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from oodlo.detectors.base import BaseDetector, FitData, draws_maps, joined_state, scores_of, split_state
from oodlo.detectors.on_features import Typicality
from oodlo.detectors.paper import Paper
from oodlo.detectors.spec import FeatureSettings
from oodlo.errors import OodloError
from oodlo.features.outputs import OutputKind, Outputs


class Sum(BaseDetector):
    """`Σ weight · z`, where z is a part's score, standardised on the held-out images.

    A part that gives all of them one score counts for nothing, as do the logits where there is only one class.

    Higher means more in-distribution. It is our own, and has no paper.

    Args:
        weights: by the parts' names. The default is 1.
        knees: a part that is named here is a guard. It adds `weight · min(z + knee, 0)`, which is zero for all but
            the most unusual images.
        standardise: with false, z is the part's score as it is.
        parts: the detectors, by name.
    """

    def __init__(
        self,
        parts: Mapping[str, BaseDetector],
        weights: Mapping[str, float] | None = None,
        knees: Mapping[str, float] | None = None,
        standardise: bool = True,
    ) -> None:
        self.parts = dict(parts)
        self._weights = dict(weights or {})
        self.knees = dict(knees or {})
        if strays := sorted({*self._weights, *self.knees} - set(parts)):
            raise OodloError(f"The sum has no part '{strays[0]}' to weigh. Its parts are: {', '.join(parts)}.")
        if not set(parts) - set(self.knees):
            raise OodloError("A sum needs at least one part that has no knee. Add one under detector.parts.")
        self._standardises = standardise
        self._scales = torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, len(parts))
        self._mapping = [name for name, part in parts.items() if draws_maps(part) and name not in self.knees]

    @property
    def reads(self) -> list[OutputKind]:  # type: ignore[override]
        return list(dict.fromkeys(kind for part in self.parts.values() for kind in part.reads))

    def fit(self, data: FitData) -> None:
        for part in self.parts.values():
            part.fit(data)
        if not self._standardises:
            return
        stds, means = torch.std_mean(self._scores(data.held_out()), dim=1)
        varies = stds > 1e-13 * means.abs()
        if not varies.any():
            raise OodloError(
                "No part of the sum tells the held-out images apart. Add images, or raise data.validation_fraction."
            )
        self._scales = torch.stack([means, torch.where(varies, 1 / stds, 0)])

    def score(self, outputs: Outputs) -> Tensor:
        means, factors = self._scales[:, :, None]
        terms = dict(zip(self.parts, (self._scores(outputs) - means) * factors, strict=True))
        for name, knee in self.knees.items():
            terms[name] = (terms[name] + knee).clamp_max(0)
        return torch.stack([self._weights.get(name, 1) * term for name, term in terms.items()]).sum(dim=0)

    def anomaly_maps(self, outputs: Outputs) -> Tensor | None:
        """Those of its first part that has any. What the other parts find holds for the whole image."""
        if not self._mapping:
            return None
        name = self._mapping[0]
        maps = cast(Tensor, self.parts[name].anomaly_maps(outputs))
        factor = self._weights.get(name, 1) * self._scales[1, list(self.parts).index(name)]
        offsets = factor * scores_of(self.parts[name], outputs) - self.score(outputs)
        return (factor * maps + offsets[:, None, None]).float()

    def _draws_maps(self) -> bool:
        return bool(self._mapping)

    def state(self) -> dict[str, Tensor]:
        return joined_state({name: part.state() for name, part in self.parts.items()}) | {"/scales": self._scales}

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        states = split_state(state)
        self._scales = states[""]["scales"]
        for name, part in self.parts.items():
            part.load_state(states.get(name, {}))

    def _scores(self, outputs: Outputs) -> Tensor:
        return torch.stack([scores_of(part, outputs) for part in self.parts.values()])


class Hybrid(Sum):
    """`s + weight · min(f + knee, 0)`, where s is the `Paper` score and f the `Typicality`, both standardised.

    The penalty is zero for all but the least typical images. It cannot tell near-OOD from ID, and would only add
    noise there.

    Higher means more in-distribution. The penalty is our own addition to Vyas et al. (2018),
    https://arxiv.org/abs/1809.03576.

    Args:
        features: the `weight` and the `knee`, and the `fit_images` of `Typicality`.
        **score: the arguments of `Paper`.
    """

    def __init__(self, features: Mapping[str, Any], **score: Any) -> None:
        settings = FeatureSettings.model_validate(features)
        typicality = Typicality(settings.fit_images)
        typicality.early_only = False
        parts = {"heads": Paper(**score), "typicality": typicality}
        super().__init__(parts, {"typicality": settings.weight}, {"typicality": settings.knee})
