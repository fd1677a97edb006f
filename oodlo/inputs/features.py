"""The input source of a frozen backbone: heads on its (N, D) cached features."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from oodlo.compat.store import drop_placeholders
from oodlo.data.images import ImageSet, balanced_sample
from oodlo.detectors.building import build_detector
from oodlo.ensemble.classifier import Classifier, portable_weights
from oodlo.ensemble.extractor import Extracted, FeatureExtractor
from oodlo.ensemble.frozen_trunk import FrozenTrunk
from oodlo.ensemble.outputs import FEATURES, OutputKind, Patches
from oodlo.inputs.feature_store import FeatureStore
from oodlo.inputs.pixels import PixelSource, State, restore_member
from oodlo.method.perturbation import Perturbation

_MOST_IMAGES = 10_000  # To fit the whitening on, and to keep in memory.


class FeatureSource(PixelSource):
    """The heads train on whitened features. Where that is one matrix, their first layers take it over at the end."""

    def trainable(self, member: Classifier) -> Classifier:
        self._member = cast(FrozenTrunk, member)
        ensemble, train = self.ensemble, self.ensemble.dataset.train
        for images in filter(None, (train, ensemble.validation_ood, ensemble.outliers)):
            self.prepare(images, np.arange(len(images)))
        rows = ensemble.split[0]
        self._fitted_rows = rows[balanced_sample(train.targets[rows], _MOST_IMAGES)]
        vectors = self._store.read(train, self._fitted_rows)
        labels = torch.from_numpy(train.targets[self._fitted_rows]).unique(return_inverse=True)[1]
        self._whitening = self._member.input_norm.fit(vectors, labels, self.compute.device)
        self._fitted = self._whitened(self._member.input_norm(vectors))
        heads = self._member.heads_after()
        heads.register_load_state_dict_pre_hook(drop_placeholders)
        return heads

    def batches(self, images: ImageSet, batches: Iterable[np.ndarray]) -> Iterator[Tensor]:
        for rows in batches:
            places = np.searchsorted(self._fitted_rows, rows).clip(max=len(self._fitted_rows) - 1)
            if images is self.ensemble.dataset.train and np.array_equal(self._fitted_rows[places], rows):
                yield self._fitted[places]
            else:
                yield self._whitened(self._member.input_norm(self._store.read(images, rows)))

    def to_inputs(self, batch: Tensor, augment: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        return batch

    def final_weights(self, trained: State) -> tuple[State, State]:
        state = portable_weights(self._member)
        state |= {name: weights for name, weights in trained.items() if name.startswith("branches.")}
        if self._whitening is not None:
            for head in range(len(self._member.heads)):
                first = f"branches.{head}.0.weight"
                state[first] = state[first] @ self._whitening.T
        backbone = {name: state.pop(name) for name in list(state) if name.startswith("trunk.0.")}
        return state, backbone

    def is_worth_caching(self, kind: OutputKind) -> bool:
        return kind != FEATURES and super().is_worth_caching(kind)  # Those are in the store already.

    def prepare(self, images: ImageSet, rows: np.ndarray) -> None:
        self._store.fill(images, rows, self.ensemble.settings.trainer.enable_progress_bar)

    def read(
        self, member: int, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]
    ) -> Iterator[Extracted]:
        if list(kinds) == [stored := self._store.patches]:
            return ({stored: self._store.read_patches(images, batch)} for batch in self.in_batches(rows))
        if any(isinstance(kind, Patches) or (isinstance(kind, Perturbation) and kind.epsilon) for kind in kinds):
            return super().read(member, images, rows, kinds)  # These need the backbone itself.
        return (self._heads.read(self._store.read(images, batch), kinds) for batch in self.in_batches(rows))

    @cached_property
    def _member(self) -> FrozenTrunk:
        return cast(FrozenTrunk, restore_member(self.ensemble, 0))

    @cached_property
    def _heads(self) -> FeatureExtractor:
        return FeatureExtractor(self._member.heads_after(self._member.input_norm), self.compute)

    @cached_property
    def _store(self) -> FeatureStore:
        settings = self.ensemble.settings
        reads = build_detector(settings.detector.candidates(settings.tuning)[0]).reads
        patches = next((kind for kind in reads if isinstance(kind, Patches)), Patches(()))
        model = self.ensemble.architecture.model
        return FeatureStore(self._member, model, self.compute, settings.paths.cache, self._on_device, patches)

    def _whitened(self, points: Tensor) -> Tensor:
        return points if self._whitening is None else points @ self._whitening
