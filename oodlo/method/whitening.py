"""Distances between features, measured against how much the images of one class differ. Not part of the paper."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.method.chunks import in_chunks

_last: list[Any] = []  # The parts of a sum ask for the same whitening one after the other, and it takes seconds.


def standard_scale(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature's mean and deviation. One that hardly varies in training must not swamp the rest later."""
    deviation, mean = torch.std_mean(vectors, dim=0, correction=0)
    return mean, deviation.clamp_min(deviation.mean() / 10 + 1e-6)


def class_means(points: Tensor, labels: Tensor) -> Tensor:
    """(classes, D), for labels that count from 0 without a gap."""
    members = F.one_hot(labels).to(points.dtype)
    return members.T @ points / members.sum(dim=0)[:, None]


def ledoit_wolf(centred: Tensor, least_share: float = 1e-4) -> Tensor:
    """The covariance of (N, D) points, shrunk towards a sphere by as much as so few points call for."""
    count, width = centred.shape
    covariance = (centred.T @ centred / count).double()
    variance, squares = covariance.trace() / width, covariance.square().sum()
    noise = (centred.double().square().sum(dim=1).square().mean() - squares) / count
    spread = squares - width * variance.square()
    share = (noise / spread).nan_to_num(1).clamp(least_share, 1)  # With two points the estimate is zero.
    covariance.mul_(1 - share).diagonal().add_(share * variance + 1e-12)
    return covariance


def within_class_whitening(points: Tensor, labels: Tensor, least_share: float = 1e-4) -> Tensor:
    """(D, D): after `points @ W`, the images of a class spread equally in all directions."""
    if _last and _last[0] == least_share and torch.equal(_last[1], labels) and torch.equal(_last[2], points):
        return _last[3]
    lower = torch.linalg.cholesky(ledoit_wolf(points - class_means(points, labels)[labels], least_share))
    identity = torch.eye(len(lower), dtype=points.dtype)
    whitening = torch.linalg.solve_triangular(lower.to(points.dtype).T, identity, upper=True).contiguous()
    _last[:] = least_share, labels.clone(), points.clone(), whitening
    return whitening


def kth_cosine(points: Tensor, unit_bank: Tensor, k: int) -> Tensor:
    """Each point's k-th largest cosine to the rows of a bank."""
    return in_chunks(lambda part: (F.normalize(part) @ unit_bank.T).topk(k).values[:, -1], points, 256)
