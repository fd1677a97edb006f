"""How surely the networks tell which way is up."""

from collections.abc import Collection

import torch
from torch import Tensor

from oodlo.detectors.base import BaseDetector
from oodlo.errors import OodloError
from oodlo.features.outputs import TURN_LOGITS, OutputKind, Outputs
from oodlo.method.perturbation import CLEAN
from oodlo.networks.rotations import ROTATIONS


class Turns(BaseDetector):
    """RotPred (Hendrycks et al., 2019): `class_weight · KL(uniform ‖ p(class)) + mean log(4 · p(true rotation))`.

    Both terms are means over the heads, and the second also over the four rotations. The score is zero for an image
    that has no class and no upright.

    Higher means more in-distribution. See https://arxiv.org/abs/1906.12340.

    Args:
        temperature: the logits are divided by it, and the score is multiplied.
        class_weight: 1 gives RotPred's score, as `detector=turns` does. The default of 0 is for the bundles that lack
            this key, which were calibrated on the rotations' term alone.
    """

    reads: Collection[OutputKind] = frozenset({CLEAN, TURN_LOGITS})

    def __init__(self, temperature: float = 1.0, class_weight: float = 0.0) -> None:
        if not temperature > 0:
            raise OodloError(f"The temperature must be positive, not {temperature}.")
        self._temperature = temperature
        self._class_weight = class_weight

    def score(self, outputs: Outputs) -> Tensor:
        odds = self._log_odds(torch.stack(outputs.turn_logits()))
        true = torch.stack([odds[:, :, at, at] for at in range(ROTATIONS)])  # ONNX has no diagonal in float64.
        heads = zip(outputs.logits(), outputs.kept, strict=True)
        divergences = torch.stack([-self._log_odds(logits[:, : len(kept)]).mean(dim=1) for logits, kept in heads])
        return self._temperature * (true.mean(dim=(0, 1)) + self._class_weight * divergences.mean(dim=0))

    def _log_odds(self, logits: Tensor) -> Tensor:
        """The log of each probability over that of a guess, along the last axis."""
        tempered = logits.double() / self._temperature
        return tempered.log_softmax(dim=-1) - tempered.new_zeros(tempered.shape[-1]).log_softmax(dim=0)
