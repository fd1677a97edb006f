"""The hybrid detector's feature term. It is not part of the paper.

Logits can be large for an image that looks like no training image at all, such as noise. The statistics of the
network's stages give it away. A stage's `features` are (N, channels, 2): each channel's mean and deviation
over the image.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from oodlo.errors import OodloError

_SHRINKAGE = 1e-3  # Of the mean variance. Dead channels and small training sets make the covariance singular.
_TINY = 1e-12


class Gaussian(NamedTuple):
    """`(x − mean) @ whitening` has the identity as its covariance."""

    mean: Tensor
    whitening: Tensor


def fit_gaussian(features: Tensor) -> Gaussian:
    points = _points(features)
    covariance = torch.cov(points.T)
    covariance.diagonal().add_(_SHRINKAGE * covariance.diagonal().mean() + _TINY)
    return Gaussian(points.mean(dim=0), torch.linalg.inv(torch.linalg.cholesky(covariance)).T.contiguous())


def typicality(members: Iterable[Sequence[Tensor]], gaussians: Sequence[Sequence[Gaussian]]) -> Tensor:
    """Minus the sum, over all members' stages, of the log squared Mahalanobis distance. (N,) in float64."""
    logs = [
        ((_points(features) - gaussian.mean) @ gaussian.whitening).square().sum(dim=1).add(_TINY).log()
        for stages, fitted in zip(members, gaussians, strict=True)
        for features, gaussian in zip(stages, fitted, strict=True)
    ]
    return -sum(logs[1:], logs[0])


def signed_root(values: Tensor) -> Tensor:
    """Activations are skewed. Without the root, a dull image that excites nothing would lie close to the mean."""
    return values.sign() * (values.abs() + _TINY if values.requires_grad else values.abs()).sqrt()


def _points(features: Tensor) -> Tensor:
    return signed_root(features.cpu().flatten(1).double())


def _scale(values: Tensor) -> Tensor:
    if not values.std() > 0:
        raise OodloError(
            "The feature term cannot be calibrated: the held-out images all get the same score, or one that "
            "is not finite. Train for longer, or raise data.validation_fraction."
        )
    return torch.stack([values.mean(), values.std()])


@dataclass(frozen=True)
class FeatureTerm:
    """`s + weight · min(f + knee, 0)`, where s is the logits' score and f the `typicality`, both standardised.

    The term is zero for all but the least typical images. It cannot tell near-OOD from ID, and would only
    add noise there.

    Attributes:
        gaussians: for each member, one for each stage, fitted on training images.
        scales: [[mean of s, deviation of s], [mean of f, deviation of f]] on held-out ID images.
    """

    gaussians: list[list[Gaussian]]
    scales: Tensor

    @classmethod
    def fit(cls, training: Iterable[Sequence[Tensor]], held_out: Iterable[Sequence[Tensor]], scores: Tensor) -> Self:
        """`training` and `held_out` have each member's features, and `scores` belongs to the held-out images."""
        gaussians = [[fit_gaussian(features) for features in stages] for stages in training]
        return cls(gaussians, torch.stack([_scale(scores), _scale(typicality(held_out, gaussians))]))

    def combine(self, scores: Tensor, features: Iterable[Sequence[Tensor]], weight: float, knee: float) -> Tensor:
        s, f = (torch.stack([scores, typicality(features, self.gaussians)]) - self.scales[:, :1]) / self.scales[:, 1:]
        return s + weight * (f + knee).clamp_max(0)

    def tensors(self) -> dict[str, Tensor]:
        return {"scales": self.scales} | {
            f"{member}.{stage}.{name}": tensor
            for member, stages in enumerate(self.gaussians)
            for stage, gaussian in enumerate(stages)
            for name, tensor in gaussian._asdict().items()
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Self:
        members = sum(name.endswith(".0.mean") for name in tensors)
        stages = range((len(tensors) - 1) // (members * len(Gaussian._fields)))
        gaussians = [
            [Gaussian(*(tensors[f"{member}.{stage}.{name}"] for name in Gaussian._fields)) for stage in stages]
            for member in range(members)
        ]
        return cls(gaussians, tensors["scales"])
