"""AdaSCALE-A (Regmi, 2025): SCALE, at a percentile that depends on how far a small change moves the features."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from oodlo.detectors.base import BaseDetector, FitData
from oodlo.errors import OodloError
from oodlo.features.outputs import PENULTIMATE, Outputs, Penultimate, layer_matrix
from oodlo.method.perturbation import Perturbation


class AdaSCALE(BaseDetector):
    """The heads' mean of `logsumexp(W · exp(r) z + b)`, for the penultimate vector z.

    r is the sum of relu(z) over the sum of its part above the percentile `low + (1 − F(Q)) · (high − low)`. With z′ of
    the perturbed image, `Q = weight · Σ |z − z′| + Σ relu(z′)`, and F is the distribution of Q on the held-out images.

    Higher means more in-distribution. See Regmi (2025), https://arxiv.org/abs/2503.08023.

    Args:
        percentiles: low and high, between 0 and 1.
        shift_share: the first sum of Q is over this share of the features, the largest in z.
        correction_share: the same for the second sum.
        epsilon: the step towards a higher top logit, in units of the normalised input.
        input_share: the share of the input values that take the step, those whose gradient is smallest.
        weight: of the first sum of Q.
    """

    def __init__(
        self,
        percentiles: Sequence[float] = (0.8, 0.85),
        weight: float = 10.0,
        shift_share: float = 0.01,
        correction_share: float = 0.05,
        epsilon: float = 0.5,
        input_share: float = 0.05,
    ) -> None:
        if not (
            isinstance(percentiles, Sequence) and len(percentiles) == 2 and 0 < percentiles[0] <= percentiles[1] < 1
        ):
            raise OodloError(f"detector.percentiles must be [low,high], both between 0 and 1, not {percentiles}.")
        if not (epsilon > 0 and all(0 < share <= 1 for share in (shift_share, correction_share, input_share))):
            raise OodloError("AdaSCALE needs a positive detector.epsilon, and shares of more than 0 and at most 1.")
        self._low, self._high = percentiles
        self._weight = weight
        self._shift_share = shift_share
        self._correction_share = correction_share
        self._perturbation = Perturbation(epsilon, objective="top_logit", share=input_share, normalised=True)
        self.reads = [PENULTIMATE, Penultimate(self._perturbation)]
        self.held_out_q = torch.empty(0)  # Sorted, with a row for each head.

    def fit(self, data: FitData) -> None:
        self.held_out_q = torch.stack([q.sort().values for q in self._q(data.held_out())])

    def score(self, outputs: Outputs) -> Tensor:
        energies = []
        heads = zip(outputs.penultimate(), self._q(outputs), self.held_out_q, outputs.final_layers(), strict=True)
        for features, q, held_out_q, layer in heads:
            quantiles = torch.searchsorted(held_out_q, q, right=True).double() / len(held_out_q)
            percentiles = self._low + (1 - quantiles) * (self._high - self._low)
            scaled = features.double() * _ratio(features.double().relu(), percentiles).exp()
            matrix = layer_matrix(layer).double()
            energies.append((scaled @ matrix[:, :-1].T + matrix[:, -1]).logsumexp(dim=1))
        return torch.stack(energies).mean(dim=0)

    def _q(self, outputs: Outputs) -> Iterator[Tensor]:
        for clean, perturbed in zip(outputs.penultimate(), outputs.penultimate(self._perturbation), strict=True):
            shift = _sum_at_largest((clean - perturbed).abs(), clean, self._shift_share)
            correction = _sum_at_largest(perturbed.relu(), clean, self._correction_share)
            yield self._weight * shift + correction


def _sum_at_largest(values: Tensor, features: Tensor, share: float) -> Tensor:
    count = max(1, int(share * features.shape[1]))
    return values.gather(1, features.topk(count, dim=1).indices).double().sum(dim=1)


def _ratio(features: Tensor, percentiles: Tensor) -> Tensor:
    """(N, 1): the sum of each row, over the sum of its part above its own percentile."""
    width = features.shape[1]
    counts = (width - (width * percentiles).round().long()).clamp_min(1)
    sums = features.sort(dim=1, descending=True).values.cumsum(dim=1)
    return sums[:, -1:] / sums.gather(1, counts[:, None] - 1).clamp_min(torch.finfo(sums.dtype).tiny)
