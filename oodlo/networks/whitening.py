"""Distances between features, measured against how much the training images differ. Not part of the paper."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.architecture import BlockSettings
from oodlo.system.compute import in_chunks

TINY = 1e-12
_MOST_FEATURES = 16_384  # Their covariance takes 2 GB.
_LEAST_SHRINKAGE = 1e-4


class Whitening(NamedTuple):
    """`(x − mean) @ whitening` has the identity as its covariance."""

    mean: Tensor
    whitening: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return (points - self.mean) @ self.whitening


def fit_whitening(points: Tensor, covariance: Tensor) -> Whitening:
    """Of (N, D) points, in their dtype. `covariance` is one of the estimates below."""
    lower = torch.linalg.cholesky(covariance).to(points.dtype)
    identity = torch.eye(len(lower), dtype=points.dtype)
    return Whitening(points.mean(dim=0), torch.linalg.solve_triangular(lower.T, identity, upper=True).contiguous())


def within_class_whitening(points: Tensor, labels: Tensor, least_shrinkage: float = _LEAST_SHRINKAGE) -> Whitening:
    if points.shape[1] > _MOST_FEATURES:
        raise OodloError(
            f"This would whiten {points.shape[1]:,} features, and the limit is {_MOST_FEATURES:,}. Use detector=knn, "
            "or a narrower layer as scoring.feature_layer, or detector.stages=last."
        )
    return fit_whitening(points, within_class_covariance(points, labels, least_shrinkage))


class LowRankWhitening(nn.Module):
    """The same for wide features, which it standardises first. Beyond `rank` axes, the covariance is a sphere."""

    mean: Tensor
    scale: Tensor
    axes: Tensor
    gains: Tensor

    def __init__(self, width: int, rank: int) -> None:
        super().__init__()
        rank = min(rank, width - 1)
        for name, shape in {"mean": [width], "scale": [width], "axes": [width, rank], "gains": [rank]}.items():
            self.register_buffer(name, torch.ones(shape))

    def forward(self, points: Tensor) -> Tensor:
        standard = (points - self.mean) / self.scale
        return standard + (standard @ self.axes * self.gains) @ self.axes.T

    def fit(self, points: Tensor, labels: Tensor, shrinkage: float) -> None:
        mean, scale = standard_scale(points)
        covariance = within_class_covariance((points - mean) / scale, labels, shrinkage)
        variances, axes = torch.linalg.eigh(covariance.float())  # The smallest come first.
        rest = len(variances) - len(self.gains)
        gains = (variances[:rest].mean() / variances[rest:]).sqrt() - 1
        self.load_state_dict({"mean": mean, "scale": scale, "axes": axes[:, rest:], "gains": gains})


def total_covariance(points: Tensor, ridge: float = 1e-3) -> Tensor:
    """With `ridge` times the mean variance added, as dead channels and small training sets make it singular."""
    covariance = torch.cov(points.T)
    covariance.diagonal().add_(ridge * covariance.diagonal().mean() + TINY)
    return covariance


def within_class_covariance(points: Tensor, labels: Tensor, least_shrinkage: float = _LEAST_SHRINKAGE) -> Tensor:
    """Shrunk towards a sphere by as much as so few points call for (Ledoit and Wolf, 2004)."""
    centred = points - class_means(points, labels)[labels]
    count, width = centred.shape
    covariance = (centred.T @ centred / count).double()
    variance = covariance.trace() / width
    squares = covariance.square().sum()
    noise = (centred.double().square().sum(dim=1).square().mean() - squares) / count
    spread = squares - width * variance.square()
    shrinkage = (noise / spread).nan_to_num(1).clamp(least_shrinkage, 1)  # With two points the estimate is zero.
    covariance.mul_(1 - shrinkage).diagonal().add_(shrinkage * variance + TINY)
    return covariance


def signed_root(values: Tensor) -> Tensor:
    """Activations are skewed. Without the root, a dull image that excites nothing would lie close to the mean."""
    return values.sign() * (values.abs() + TINY if values.requires_grad else values.abs()).sqrt()


def standard_scale(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature's mean and standard deviation. One that hardly varies in training must not swamp the rest later."""
    std, mean = torch.std_mean(vectors, dim=0, correction=0)
    return mean, std.clamp_min(std.mean() / 10 + 1e-6)


def unit_points(vectors: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """Standardised by a `standard_scale`, and then of unit length."""
    return F.normalize((vectors - mean) / std)


def class_means(points: Tensor, labels: Tensor) -> Tensor:
    """(classes, D), for labels that count from 0 without a gap."""
    counts = labels.bincount()
    parts = zip(points.split(10_000), labels.split(10_000), strict=True)
    return sum(F.one_hot(own, len(counts)).to(points.dtype).T @ part for part, own in parts) / counts[:, None]


def kth_cosine(points: Tensor, unit_bank: Tensor, k: int) -> Tensor:
    """Each point's k-th largest cosine to the rows of a bank."""
    return in_chunks(lambda part: (F.normalize(part) @ unit_bank.T).topk(k).values[:, -1], points, 256)


class WhitenedBlocks(nn.Module):
    """Some stages side by side, each whitened and of length √weight. A dot product of two is a mean of cosines."""

    def __init__(self, shapes: Sequence[Sequence[int]], settings: BlockSettings) -> None:
        """`shapes` has (C, 2) for a stage with positions, and (C,) for a vector."""
        super().__init__()
        self.shapes = shapes
        self._settings = settings
        weights = _weights([len(shape) == 2 for shape in shapes], settings)
        self.weights = {at: float(weight / weights.sum()) for at, weight in enumerate(weights) if weight}
        self.widths = [int(np.prod(shapes[at])) for at in self.weights]
        self.blocks = nn.ModuleList(LowRankWhitening(width, settings.rank) for width in self.widths)

    def forward(self, stages: Sequence[Tensor]) -> Tensor:
        return self.weighted(self._whitened(stages))

    def distance(self, stages: Sequence[Tensor]) -> Tensor:
        """The weighted mean of each stage's log distance from the training images' mean."""
        pairs = zip(self._whitened(stages), self.weights.values(), strict=True)
        return torch.stack([weight * (block.norm(dim=1) + TINY).log() for block, weight in pairs]).sum(dim=0)

    def weighted(self, blocks: Sequence[Tensor]) -> Tensor:
        return torch.cat(
            [F.normalize(block) * weight**0.5 for block, weight in zip(blocks, self.weights.values(), strict=True)],
            dim=1,
        )

    def fit(self, stages: Sequence[Tensor], labels: Tensor, device: torch.device) -> None:
        device = device if device.type == "cuda" else torch.device("cpu")  # Apple's GPUs have no float64.
        for at, block in zip(self.weights, cast(Sequence[LowRankWhitening], self.blocks), strict=True):
            block.fit(stages[at].flatten(1).to(device), labels.to(device), self._settings.shrinkage)

    def _whitened(self, stages: Sequence[Tensor]) -> list[Tensor]:
        with torch.autocast(stages[0].device.type, enabled=False):
            return [block(stages[at].flatten(1)) for at, block in zip(self.weights, self.blocks, strict=True)]


def _weights(has_positions: Sequence[bool], settings: BlockSettings) -> np.ndarray:
    spatial = np.flatnonzero(has_positions)
    weights = np.full(len(has_positions), settings.tokens)
    places = np.linspace(0, len(settings.stages) - 1, len(spatial)).round().astype(int)
    weights[spatial] = np.array(settings.stages)[places]
    weights[-1] = settings.pooled
    return weights
