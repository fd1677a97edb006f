"""The inputs behind a frozen backbone: heads on its (N, D) cached features."""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from oodlo.data.augmentation import Augmentation
from oodlo.data.images import ImageSet, balanced_sample
from oodlo.data.readers import Reader, Request
from oodlo.features.encoder import Encoder
from oodlo.features.extractor import FeatureExtractor, pixel_statistics
from oodlo.features.feature_store import FeatureStore
from oodlo.features.on_pixels import PixelSource, PixelTraining, ReadOptions, State, device_batches
from oodlo.features.outputs import FEATURES, PIXEL_STATISTICS, Extracted, OutputKind, Patches, PatchMap, perturbation_of
from oodlo.method.perturbation import CLEAN
from oodlo.networks.classifier import portable_weights
from oodlo.networks.frozen_trunk import FrozenTrunk

_MOST_IMAGES = 10_000  # To fit the whitening on, and to keep in memory.


class FeatureTraining(PixelTraining):
    """The heads train on whitened features. Where that is one matrix, their first layers take it over at the end."""

    def __init__(
        self, member: FrozenTrunk, encoder: Encoder, train: ImageSet, rows: np.ndarray, options: ReadOptions
    ) -> None:
        """The whitening is fitted to these `rows` of the training images."""
        super().__init__(member.heads_after(), options)
        self._member = member
        self._train = train
        self._store = FeatureStore(encoder, options, len(train))
        self._store.fill(train, np.arange(len(train)))
        self._fitted_rows = rows[balanced_sample(train.targets[rows], _MOST_IMAGES)]
        vectors = self._store.read(train, self._fitted_rows)
        labels = torch.from_numpy(train.targets[self._fitted_rows]).unique(return_inverse=True)[1]
        self._whitening = member.input_norm.fit(vectors, labels, options.compute.device)
        # The products run on the device, and their results wait on the CPU.
        self._input_norm = copy.deepcopy(member.input_norm).to(options.compute.device)
        self._matrix = None if self._whitening is None else self._whitening.to(options.compute.device)
        self._fitted = self._whitened(vectors)

    def reader(self, images: ImageSet, augmentation: Augmentation | None = None) -> Reader:
        self._store.fill(images, np.arange(len(images)))
        return _FeatureReader(images, self._points)

    def final_weights(self, trained: State) -> State:
        state = portable_weights(self._member)
        state |= {name: weights for name, weights in trained.items() if name.startswith("branches.")}
        if self._whitening is not None:
            for head in range(len(self._member.heads)):
                first = f"branches.{head}.0.weight"
                state[first] = state[first] @ self._whitening.T
        return state

    def _points(self, images: ImageSet, rows: np.ndarray) -> Tensor:
        places = np.searchsorted(self._fitted_rows, rows).clip(max=len(self._fitted_rows) - 1)
        if images is self._train and np.array_equal(self._fitted_rows[places], rows):
            return self._fitted[places]
        return self._whitened(self._store.read(images, rows))

    def _whitened(self, vectors: Tensor) -> Tensor:
        with self.options.compute.exactly():
            points = self._input_norm(vectors.to(self.options.compute.device))
            return (points if self._matrix is None else points @ self._matrix).cpu()


class _FeatureReader(Reader):
    def __init__(self, images: ImageSet, points: Callable[[ImageSet, np.ndarray], Tensor]) -> None:
        self._images = images
        self._points = points

    def __len__(self) -> int:
        return len(self._images)

    @property
    def labels(self) -> np.ndarray:
        return self._images.targets

    def batches(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        return (self._points(self._images, request.rows) for request in requests)


class FeatureSource(PixelSource):
    """The backbone runs again only for what its cached features cannot give."""

    def is_worth_caching(self, kind: OutputKind) -> bool:
        is_stored = kind == FEATURES and not self.options.patches.sample  # With a sample, test images are not there.
        return not is_stored and super().is_worth_caching(kind)

    def prepare(self, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]) -> None:
        if not any(isinstance(kind, PatchMap) and self._needs_backbone(kind) for kind in kinds):  # That gives all.
            self._store.fill(images, rows)

    def read(
        self, member: int, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]
    ) -> Iterator[Extracted]:
        if any(map(self._needs_backbone, kinds)):
            return super().read(member, images, rows, kinds)
        return (self._without_backbone(images, batch, kinds) for batch in self.options.in_batches(rows))

    def _needs_backbone(self, kind: OutputKind) -> bool:
        if isinstance(kind, PatchMap):
            kind = Patches(kind.stages)
        return kind != self.options.patches if isinstance(kind, Patches) else perturbation_of(kind) != CLEAN

    def _without_backbone(self, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]) -> Extracted:
        extracted: Extracted = {}
        compute = self.options.compute
        for kind in kinds:
            if isinstance(kind, Patches):
                extracted[kind] = self._store.read_patches(images, rows)
            elif isinstance(kind, PatchMap):
                with compute.exactly():
                    drawn = kind.draw([stage.to(compute.device) for stage in self._store.read_patches(images, rows)])
                extracted[kind] = [drawn.cpu()]
            elif kind == PIXEL_STATISTICS:
                extracted[kind] = [
                    torch.cat(list(map(pixel_statistics, device_batches(images, rows, self.options)))).cpu()
                ]
        rest = [kind for kind in kinds if kind not in extracted]
        return extracted | self._heads.read(self._store.read(images, rows), rest) if rest else extracted

    def final_layers(self, member: int) -> list[Tensor]:
        return self._heads.final_layers()

    @cached_property
    def _heads(self) -> FeatureExtractor:
        (member,) = self.ensemble.members
        trunk = cast(Encoder, self.ensemble.encoder).trained_heads(member.heads, member.weights())
        return FeatureExtractor(trunk.heads_after(trunk.input_norm), self.options.compute)

    @cached_property
    def _store(self) -> FeatureStore:
        return FeatureStore(cast(Encoder, self.ensemble.encoder), self.options, len(self.ensemble.dataset.train))
