"""Run a finished ensemble's members over rows of an image set."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from oodlo.data.augmentation import to_float
from oodlo.data.images import ImageSet
from oodlo.ensemble.building import restore_classifier
from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.feature_store import FeatureStore
from oodlo.ensemble.frozen_trunk import FrozenTrunk
from oodlo.ensemble.outputs import Reading
from oodlo.ensemble.reader import Reader
from oodlo.method.perturbation import Perturbation
from oodlo.runs.ensemble import EnsemblePlan


class StoredMembers:
    """Only one member is in memory at a time. A frozen backbone runs only for images that it has not met."""

    def __init__(self, ensemble: EnsemblePlan, compute: Compute) -> None:
        self._ensemble, self._compute = ensemble, compute
        self._reader: tuple[int, Reader] | None = None

    def prepare(self, images: ImageSet, rows: np.ndarray) -> None:
        """Do at once what reading these rows would do a batch at a time."""
        if self._ensemble.settings.trunk.frozen:
            self._frozen[0].fill(images, rows, self._ensemble.settings.trainer.enable_progress_bar)

    def read(
        self, member: int, images: ImageSet, rows: np.ndarray, wanted: Collection[Reading]
    ) -> dict[Reading, list[Tensor]]:
        perturbs = any(isinstance(reading, Perturbation) and reading.epsilon for reading in wanted)
        if self._ensemble.settings.trunk.frozen and not perturbs:
            store, heads = self._frozen
            return heads.read(torch.from_numpy(store.read(images, rows)), wanted)
        if self._reader is None or self._reader[0] != member:
            self._reader = None
            self._reader = member, Reader(restore_member(self._ensemble, member), self._compute)
        return self._reader[1].read(to_float(torch.from_numpy(images.images[rows]).to(self._compute.device)), wanted)

    @cached_property
    def _frozen(self) -> tuple[FeatureStore, Reader]:
        trunk = restore_member(self._ensemble, 0)
        assert isinstance(trunk, FrozenTrunk)
        return feature_store(self._ensemble, trunk, self._compute), Reader(trunk.on_features(), self._compute)


def restore_member(ensemble: EnsemblePlan, member: int) -> Classifier:
    weights = safetensors.torch.load_file(ensemble.folder.member(member).weights_path)
    return restore_classifier(ensemble.architecture, ensemble.heads(member), weights)


def feature_store(ensemble: EnsemblePlan, trunk: FrozenTrunk, compute: Compute) -> FeatureStore:
    settings = ensemble.settings
    return FeatureStore(trunk, ensemble.architecture.model, compute, settings.paths.cache, settings.scoring.batch_size)
