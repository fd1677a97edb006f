"""How surely the networks tell which way is up."""

from collections.abc import Collection

import torch
from torch import Tensor

from oodlo.detectors.protocol import BaseDetector
from oodlo.ensemble.outputs import TURN_LOGITS, OutputKind, Outputs
from oodlo.errors import OodloError
from oodlo.method.rotations import ROTATIONS


class Turns(BaseDetector):
    """The mean of `T · log(4 · softmax(logits / T))` at the true rotation, over the heads and the four rotations.

    It is zero for a picture that has no upright. As T grows, it nears the true rotation's lead over the mean logit.
    """

    reads: Collection[OutputKind] = frozenset({TURN_LOGITS})

    def __init__(self, temperature: float = 1.0) -> None:
        if not temperature > 0:
            raise OodloError(f"The temperature must be positive, not {temperature}.")
        self._temperature = temperature

    def score(self, outputs: Outputs) -> Tensor:
        logits = torch.stack(outputs.turn_logits()).double() / self._temperature
        odds = logits.log_softmax(dim=3) - logits.new_zeros(ROTATIONS).log_softmax(dim=0)
        true = torch.stack([odds[:, :, at, at] for at in range(ROTATIONS)])  # ONNX has no diagonal in float64.
        return self._temperature * true.mean(dim=(0, 1))
