"""What the heads of a frozen trunk train on: its stored features, whitened."""

import numpy as np
import torch
from torch import Tensor

from oodlo.data.images import ImageSet, balanced_sample
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.frozen_trunk import FrozenTrunk
from oodlo.evaluation.members import feature_store
from oodlo.method.whitening import within_class_whitening
from oodlo.runs.ensemble import EnsemblePlan

_MOST_IMAGES = 10_000  # To fit the whitening on, and to keep in memory.


class HeadInputs:
    """Making one computes the features that are missing, and fits the trunk's `entrance`."""

    def __init__(self, ensemble: EnsemblePlan, trunk: FrozenTrunk, compute: Compute) -> None:
        self._trunk, self._store, self._train = trunk, feature_store(ensemble, trunk, compute), ensemble.dataset.train
        for images in filter(None, (self._train, ensemble.validation_ood, ensemble.outliers)):
            self._store.fill(images, np.arange(len(images)), ensemble.settings.trainer.enable_progress_bar)
        rows, settings = ensemble.split[0], ensemble.settings.trunk.frozen
        self._rows = rows[balanced_sample(self._train.targets[rows], _MOST_IMAGES)]
        vectors = torch.from_numpy(self._store.read(self._train, self._rows))
        trunk.entrance.fit(vectors)
        points, self._whitening = trunk.entrance(vectors), None
        if settings and settings.standardise:
            labels = torch.from_numpy(self._train.targets[self._rows]).unique(return_inverse=True)[1]
            self._whitening = within_class_whitening(points, labels, settings.shrinkage)
        self._ready = self._whitened(points)

    def __call__(self, images: ImageSet, rows: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._rows, rows).clip(max=len(self._rows) - 1)
        if images is self._train and np.array_equal(self._rows[places], rows):
            return self._ready[places]
        return self._whitened(self._trunk.entrance(torch.from_numpy(self._store.read(images, rows))))

    def _whitened(self, points: Tensor) -> np.ndarray:
        return (points if self._whitening is None else points @ self._whitening).numpy()[:, :, None, None]

    def fold_into_heads(self) -> None:
        """After training. The whitening is linear, so the heads' first layers can do it at no cost."""
        for branch in self._trunk.cpu().branches if self._whitening is not None else ():
            weight = next(branch.parameters())
            weight.data = weight.data @ self._whitening.T  # type: ignore[union-attr]
