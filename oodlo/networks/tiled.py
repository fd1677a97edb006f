"""A backbone that sees a large image as overlapping tiles, and gives the features of the whole."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from oodlo.data.input_size import Tiling
from oodlo.networks.backbone import Body
from oodlo.networks.features import FeatureModule, Features
from oodlo.networks.fusion import CPU_BATCH
from oodlo.system.compute import chunks_of


class Tiled(FeatureModule):
    """It stands in for a `Body` that was built for one tile.

    Vectors and statistics are pooled over the tiles. Each patch comes from the tile in which it lies nearest to the
    centre, so that none lacks its surroundings at an edge that is not the image's own.
    """

    def __init__(self, body: Body, tiling: Tiling) -> None:
        super().__init__()
        self.body = body
        self.tiling = tiling

    def forward(self, images: Tensor, features: Features | None = None) -> Tensor:
        tiles = self._cut(self.body.scaled(images, self.tiling.size))
        by_tile = []
        pooled = []
        for chunk in chunks_of(tiles, CPU_BATCH):
            by_tile.append(replace(features or Features(), stages=[], patches=[]))
            pooled.append(self.body(chunk, by_tile[-1]))
        if features:
            self._join(by_tile, features)
        return self._by_image(torch.cat(pooled)).mean(dim=1)

    def example_features(self) -> Features:
        """One tile stands for all."""
        features = Features()
        self._join([self.body.example_features()] * self.tiling.count, features)
        return features

    def _cut(self, images: Tensor) -> Tensor:
        height, width = self.tiling.tile
        tiles = []
        for top in self.tiling.tops:
            tiles += [images[:, :, top : top + height, left : left + width] for left in self.tiling.lefts]
        return torch.stack(tiles, dim=1).flatten(0, 1)

    def _by_image(self, tiles: Tensor) -> Tensor:
        return tiles.reshape(-1, self.tiling.count, *tiles.shape[1:])

    def _join(self, chunks: Sequence[Features], features: Features) -> None:
        for parts in zip(*(each.stages for each in chunks), strict=True):
            features.stages.append(_pooled(self._by_image(torch.cat(parts))))
        for parts in zip(*(each.patches for each in chunks), strict=True):
            features.patches.append(self._stitched(torch.cat(parts)))

    def _stitched(self, patches: Tensor) -> Tensor:
        tiling = self.tiling
        _, height, width, channels = patches.shape
        down, rows = _sources(tiling.tops, tiling.tile[0], tiling.size[0], height)
        across, columns = _sources(tiling.lefts, tiling.tile[1], tiling.size[1], width)
        tiles = down[:, None] * len(tiling.lefts) + across
        places = (tiles * height + rows[:, None]) * width + columns
        every = patches.reshape(-1, tiling.count * height * width, channels)
        return every[:, torch.tensor(places.tolist(), device=patches.device)]


def _pooled(stage: Tensor) -> Tensor:
    """From (N, tiles, C), or from the (N, tiles, C, 2) of means and standard deviations."""
    if stage.ndim == 3:
        return stage.mean(dim=1)
    means, stds = stage.unbind(dim=3)
    mean = means.mean(dim=1)
    variance = (stds.square() + (means - mean[:, None]).square()).mean(dim=1)
    return torch.stack([mean, variance.sqrt()], dim=2)


def _sources(starts: Sequence[int], tile: int, whole: int, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one side, for each cell of the whole grid: its tile, and which of that tile's `cells` it is."""
    count = round(whole * cells / tile)
    offsets = (np.arange(count)[:, None] + 0.5) * whole / count - np.array(starts)
    tiles = np.abs(offsets - tile / 2).argmin(axis=1)
    return tiles, (offsets[np.arange(count), tiles] * cells / tile).astype(int).clip(0, cells - 1)
