"""A frozen backbone's features, stored by image. Each image meets the backbone once, in whatever set it turns up."""

import hashlib
import logging

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from oodlo.data.images import ImageSet
from oodlo.errors import OodloError
from oodlo.features.encoder import Encoder
from oodlo.features.on_pixels import ReadOptions, device_batches, patches_per_image, sampled
from oodlo.networks.features import Features
from oodlo.system.cache import Chunks, Entry, cache_entry, claimed
from oodlo.system.compute import OOMRetry
from oodlo.system.interruption import raise_if_interrupted
from oodlo.system.progress import progress

log = logging.getLogger(__name__)

_SHARD_IMAGES = 1000
_SHARD_BYTES = 1 << 28


class FeatureStore:
    """A folder in the cache. Each of its entries is a shard, with `vectors` and their images' digests as `keys`.

    The patches that the options name stand at the end of each vector.
    """

    def __init__(self, encoder: Encoder, options: ReadOptions, training_images: int = 1) -> None:
        """A sample of patches is spread over that many `training_images`."""
        self._encoder = encoder
        self._options = options
        self._compute = options.compute
        self._patches = options.patches
        self._width = sum(shape.numel() for shape in encoder.shapes)
        self._patch_shapes = self._patches.among(encoder.patch_shapes)
        self._per_image = self._patches.sample and patches_per_image(self._patches.sample, training_images)
        if self._per_image:
            count = min(self._per_image, max(shape[:2].numel() for shape in self._patch_shapes))
            self._patch_shapes = [torch.Size([count, 1, shape[2]]) for shape in self._patch_shapes]
        self._whole_width = self._width + sum(shape.numel() for shape in self._patch_shapes)
        key = [
            *encoder.key,
            self._compute.conditions,
            self._whole_width,
            *self._patches.stages,
            *(["sampled"] if self._per_image else []),
        ]
        self._folder = cache_entry(options.cache, "features", key)
        self._shards: dict[Entry, np.ndarray] = {}
        self._retry = OOMRetry()
        self._index()

    def fill(self, images: ImageSet, rows: np.ndarray) -> None:
        """Processes that call this at the same time divide the shards among them."""
        if len(self._missing(images, rows)):
            self._index()  # Another job may have added some.
        missing = self._missing(images, rows)
        if not len(missing):
            return
        log.info("Computing the features of %d images.", len(missing))
        # A row's shard does not depend on what is missing, so a process that comes later sees the same ones.
        size = np.clip(_SHARD_BYTES // (4 * self._whole_width), 1, _SHARD_IMAGES)
        numbers = np.searchsorted(np.unique(rows), missing) // size
        shards = {
            Entry(self._folder.path / _shard_name(images.row_digests[shard])): shard
            for shard in np.split(missing, np.flatnonzero(np.diff(numbers)) + 1)
        }
        with progress("Features", len(missing), self._options.show_progress) as bar:
            for entry in claimed(list(shards), lambda entry: entry):
                if not entry.path.exists():
                    entry.write(self._chunks(images, shards[entry], bar))
        self._index()
        self.fill(images, rows)  # A shard of another process's may have turned out to be damaged.

    def read(self, images: ImageSet, rows: np.ndarray) -> Tensor:
        """float32 (N, D)."""
        return self._columns(images, rows, 0, self._width)

    def read_patches(self, images: ImageSet, rows: np.ndarray) -> list[Tensor]:
        widths = [shape.numel() for shape in self._patch_shapes]
        stages = self._columns(images, rows, self._width, self._whole_width).split(widths, dim=1)
        return [stage.unflatten(1, shape) for stage, shape in zip(stages, self._patch_shapes, strict=True)]

    def _columns(self, images: ImageSet, rows: np.ndarray, start: int, stop: int) -> Tensor:
        self.fill(images, rows)
        places = np.searchsorted(self._keys, images.row_digests[rows])
        entries = list(self._shards)
        vectors = np.empty((len(rows), stop - start), np.float32)
        for shard in np.unique(self._shard_of[places]):
            # No shard stays mapped. It would hold a file open, and count as the job's memory.
            stored = entries[shard].read()
            if not stored:  # It was damaged or deleted.
                del self._shards[entries[shard]]
                self._index()
                return self._columns(images, rows, start, stop)
            own = self._shard_of[places] == shard
            vectors[own] = stored["vectors"][self._row_of[places[own]], start:stop]
        return torch.from_numpy(vectors)

    def _missing(self, images: ImageSet, rows: np.ndarray) -> np.ndarray:
        keys, first = np.unique(images.row_digests[rows], return_index=True)
        is_stored = np.searchsorted(self._keys, keys, side="right") > np.searchsorted(self._keys, keys)
        return np.sort(rows[first[~is_stored]])

    def _index(self) -> None:
        for entry in map(Entry, self._folder.path.glob("?" * 32)):
            stored = None if entry in self._shards else entry.read(check=False)
            if stored and _shard_name(stored["keys"]) != entry.path.name:
                entry.discard("its keys are not those that it is named after")
            elif stored:
                self._shards[entry] = np.array(stored["keys"])
        keys = np.concatenate([np.empty(0, "S16"), *self._shards.values()])
        sizes = list(map(len, self._shards.values()))
        order = np.argsort(keys)
        self._keys = keys[order]
        self._shard_of = np.repeat(np.arange(len(sizes)), sizes)[order]
        self._row_of = order - np.cumsum([0, *sizes])[self._shard_of]

    def _chunks(self, images: ImageSet, rows: np.ndarray, bar: tqdm) -> Chunks:
        yield "keys", images.row_digests[rows]
        batches = self._options.for_passes(images.shape).in_batches(rows)
        for batch, inputs in zip(batches, device_batches(images, rows, self._options), strict=True):
            raise_if_interrupted()
            with self._compute.exactly():
                parts = self._retry.run(self._passed, inputs)
            pooled, *patches = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
            if self._per_image:
                patches = sampled(patches, images.row_digests[batch], self._per_image)
            vectors = torch.cat([each.flatten(1) for each in (pooled, *patches)], dim=1).numpy()
            if not np.isfinite(vectors).all():
                raise OodloError("The backbone gives features that are not finite. Try trainer.precision=32.")
            yield "vectors", vectors
            bar.update(len(vectors))

    def _passed(self, images: Tensor) -> list[Tensor]:
        """The vectors, and then the patches of each stage."""
        features = Features(with_patches=bool(self._patches.stages))
        backbone = self._encoder.on_device(self._compute)
        with torch.no_grad(), self._compute.autocast():
            vectors = backbone.run_trunk(images.contiguous(memory_format=self._compute.memory_format), features)
        return [each.cpu() for each in (vectors, *self._patches.among(features.patches))]


def _shard_name(keys: np.ndarray) -> str:
    return hashlib.sha256(keys.tobytes()).hexdigest()[:32]
