"""The detectors of a zero-shot classifier, which compare an image's embedding with those of prompts."""

from collections.abc import Collection
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.detectors.base import BaseDetector, FitData
from oodlo.errors import OodloError
from oodlo.features.outputs import PENULTIMATE, OutputKind, Outputs


class MCM(BaseDetector):
    """`max softmax(cos(image, prompts) / T)`, on raw cosines. The prompts are the rows of the last layer.

    Higher means more in-distribution. See Ming et al. (2022), https://arxiv.org/abs/2211.13445.

    Args:
        temperature: T.
    """

    reads: Collection[OutputKind] = frozenset({PENULTIMATE})

    def __init__(self, temperature: float = 1.0) -> None:
        if not temperature > 0:
            raise OodloError(f"The temperature must be positive, not {temperature}.")
        self._temperature = temperature

    def score(self, outputs: Outputs) -> Tensor:
        heads = zip(outputs.penultimate(), outputs.final_layers(), strict=True)
        scores = [self._scaled(vectors, layer.weight).softmax(dim=1).amax(dim=1) for vectors, layer in heads]
        return torch.stack(scores).mean(dim=0)

    def _scaled(self, images: Tensor, prompts: Tensor) -> Tensor:
        return F.normalize(images.double()) @ F.normalize(prompts.double()).T / self._temperature


class NegLabel(MCM):
    """The mean over groups g of `P / (P + N_g)`, where P sums `exp(cos / T)` over the classes and N_g over g's words.

    Higher means more in-distribution. See Jiang et al. (2024), https://arxiv.org/abs/2403.20078.

    Args:
        temperature: T.
        groups: how many the negative words are dealt into. What is left over is dropped.
    """

    def __init__(self, temperature: float = 0.01, groups: int = 100) -> None:
        super().__init__(temperature)
        if groups < 1:
            raise OodloError(f"detector.groups must be 1 or more, not {groups}.")
        self._groups = groups

    def fit(self, data: FitData) -> None:
        member: Any = data.held_out().networks()[0]
        words: Any = getattr(member.network, "negatives", ())
        if not len(words):
            raise OodloError("detector=neglabel needs preset=zero_shot, and a file of words as model.negatives.")
        groups = min(self._groups, len(words))
        count = len(words) // groups * groups
        shuffled = words.cpu()[torch.randperm(count, generator=torch.Generator().manual_seed(0))]
        self.negatives = shuffled.unflatten(0, (groups, -1))

    def score(self, outputs: Outputs) -> Tensor:
        (vectors,) = outputs.penultimate()
        known = self._scaled(vectors, outputs.final_layers()[0].weight).logsumexp(dim=1, keepdim=True)
        others = self._scaled(vectors, self.negatives.flatten(0, 1)).reshape(-1, *self.negatives.shape[:2])
        return torch.sigmoid(known - others.logsumexp(dim=2)).mean(dim=1)
