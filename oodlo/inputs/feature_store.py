"""A frozen backbone's features, stored by image. Each image meets the backbone once, in whatever set it turns up."""

import hashlib
import logging
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from oodlo.cache import Chunks, Entry, cache_entry
from oodlo.code_digests import source_digest
from oodlo.config.sections import Component
from oodlo.data.augmentation import to_float
from oodlo.data.images import ImageSet
from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.compute import Compute, OOMRetry
from oodlo.ensemble.extractor import FeatureExtractor
from oodlo.ensemble.frozen_trunk import FrozenTrunk
from oodlo.errors import OodloError
from oodlo.interruption import raise_if_interrupted
from oodlo.networks.state_files import state_digest
from oodlo.progress import progress

log = logging.getLogger(__name__)

_SHARD_IMAGES = 2048


class FeatureStore:
    """A folder in the cache. Each of its entries is a shard, with `vectors` and their images' digests as `keys`."""

    def __init__(self, trunk: FrozenTrunk, model: Component, compute: Compute, cache: Path, batch_size: int) -> None:
        self._trunk, self._compute, self._batch_size = trunk, compute, batch_size
        weights = state_digest(dict(trunk.named_buffers(recurse=False)) | trunk.backbone.state_dict())
        key = [weights, model.options, source_digest(model.target), compute.conditions]
        self._folder = cache_entry(cache, "features", key)
        self._shards: dict[Entry, np.ndarray] = {}
        self._vectors: dict[Entry, np.ndarray] = {}
        self._retry = OOMRetry()
        self._index()

    def fill(self, images: ImageSet, rows: np.ndarray, show_progress: bool = True) -> None:
        if not len(self._missing(images, rows)):
            return
        with self._folder.lock():
            self._index()  # Another job may have done it while we waited.
            if not len(missing := self._missing(images, rows)):
                return
            log.info("Computing the features of %d images.", len(missing))
            with progress("Features", len(missing), show_progress) as bar:
                for start in range(0, len(missing), _SHARD_IMAGES):
                    shard = missing[start : start + _SHARD_IMAGES]
                    name = hashlib.sha256(images.row_digests[shard].tobytes()).hexdigest()[:32]
                    Entry(self._folder.path / name).write(self._chunks(images, shard, bar))
            self._index()

    def read(self, images: ImageSet, rows: np.ndarray) -> Tensor:
        """float32 (N, D)."""
        self.fill(images, rows)
        places, entries = np.searchsorted(self._keys, images.row_digests[rows]), list(self._shards)
        vectors = np.empty((len(rows), sum(self._trunk.input_norm.widths)), np.float32)
        for shard in np.unique(self._shard_of[places]):
            if (entry := entries[shard]) not in self._vectors:
                if not (stored := entry.read()):  # It was damaged.
                    del self._shards[entry]
                    self._index()
                    return self.read(images, rows)
                self._vectors[entry] = stored["vectors"]
            own = self._shard_of[places] == shard
            vectors[own] = self._vectors[entry][self._row_of[places[own]]]
        return torch.from_numpy(vectors)

    def _missing(self, images: ImageSet, rows: np.ndarray) -> np.ndarray:
        keys, first = np.unique(images.row_digests[rows], return_index=True)
        found = np.searchsorted(self._keys, keys, side="right") > np.searchsorted(self._keys, keys)
        return np.sort(rows[first[~found]])

    def _index(self) -> None:
        for entry in map(Entry, self._folder.path.glob("[!.]*")):
            if entry not in self._shards and (stored := entry.read(check=False)):
                self._shards[entry] = stored["keys"].copy()
        keys = np.concatenate([np.empty(0, "S16"), *self._shards.values()])
        sizes, order = list(map(len, self._shards.values())), np.argsort(keys)
        self._keys = keys[order]
        self._shard_of = np.repeat(np.arange(len(sizes)), sizes)[order]
        self._row_of = order - np.cumsum([0, *sizes])[self._shard_of]

    def _chunks(self, images: ImageSet, rows: np.ndarray, bar: tqdm) -> Chunks:
        yield "keys", images.row_digests[rows]
        for start in range(0, len(rows), self._batch_size):
            raise_if_interrupted()
            vectors = self._computed(images.images[rows[start : start + self._batch_size]])
            if not np.isfinite(vectors).all():
                raise OodloError("The backbone gives features that are not finite. Try trainer.precision=32.")
            yield "vectors", vectors
            bar.update(len(vectors))

    @cached_property
    def _backbone(self) -> Classifier:
        return FeatureExtractor(self._trunk.backbone_alone(), self._compute).classifier

    def _computed(self, pixels: np.ndarray) -> np.ndarray:
        with self._compute.exactly():
            return np.concatenate(self._retry.run(self._passed, torch.from_numpy(pixels)))

    def _passed(self, pixels: Tensor) -> np.ndarray:
        images = to_float(pixels.to(self._compute.device)).contiguous(memory_format=self._compute.memory_format)
        with torch.no_grad(), self._compute.autocast():
            return self._backbone.run_trunk(images).cpu().numpy()
