"""Whiten each stage's features on their own and in low rank, so that wide networks stay cheap."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.method.whitening import TINY, LowRankWhitening
from oodlo.specs.network import BlockSettings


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
