"""A frozen backbone's features, stored by image. Each image meets the backbone once, in whatever set it turns up."""

import copy
import hashlib
import io
import logging
import zlib
from contextlib import suppress
from functools import cached_property
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor, nn

from oodlo.code_digests import package_digest, source_digest
from oodlo.config.sections import Component
from oodlo.data.augmentation import to_float
from oodlo.data.images import ImageSet
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.frozen_trunk import FrozenTrunk
from oodlo.ensemble.memory import Halving
from oodlo.errors import DamagedFileError, OodloError
from oodlo.files import json_digest, read_arrays, write_arrays, write_bytes
from oodlo.interruption import raise_if_interrupted
from oodlo.networks.fused import fuse_bodies
from oodlo.networks.state_files import state_digest
from oodlo.progress import progress

log = logging.getLogger(__name__)

_SHARD_IMAGES = 2048


class FeatureStore:
    """A shard is NAME.npy with the vectors, and NAME.npz, written last, with their images' digests and a checksum."""

    def __init__(self, trunk: FrozenTrunk, model: Component, compute: Compute, cache: Path, batch_size: int) -> None:
        self._trunk, self._compute, self._batch_size = trunk, compute, batch_size
        weights = state_digest({"mean": trunk.mean, "deviation": trunk.deviation, **trunk.trunk[0].state_dict()})
        code = [package_digest("networks", "ensemble"), source_digest(model.target), *_library_versions()]
        self._folder = cache / "features" / json_digest([weights, model.options, code, compute.conditions])[:32]
        self._shards: dict[Path, dict[str, np.ndarray]] = {}
        self._vectors: dict[Path, np.ndarray] = {}
        self._halving = Halving()
        self._index()

    def fill(self, images: ImageSet, rows: np.ndarray, show_progress: bool = True) -> None:
        if not len(self._missing(images, rows)):
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self._folder / ".lock"):
            self._index()  # Another job may have done it while we waited.
            if not len(missing := self._missing(images, rows)):
                return
            log.info("Computing the features of %d images.", len(missing))
            with progress("Features", len(missing), show_progress) as bar:
                for start in range(0, len(missing), _SHARD_IMAGES):
                    shard, vectors = missing[start : start + _SHARD_IMAGES], []
                    for at in range(0, len(shard), self._batch_size):
                        raise_if_interrupted()
                        vectors.append(self._computed(images.images[shard[at : at + self._batch_size]]))
                        bar.update(len(vectors[-1]))
                    self._write(images.row_digests[shard], np.concatenate(vectors))
            self._index()

    def read(self, images: ImageSet, rows: np.ndarray) -> np.ndarray:
        """float32 (N, D, 1, 1), as the heads take it."""
        self.fill(images, rows)
        places = np.searchsorted(self._keys, images.row_digests[rows])
        vectors, paths = np.empty((len(rows), sum(self._trunk.entrance.widths)), np.float32), list(self._shards)
        for shard in np.unique(self._shard_of[places]):
            own = self._shard_of[places] == shard
            if (stored := self._open(paths[shard])) is None:
                return self.read(images, rows)
            vectors[own] = stored[self._row_of[places[own]]]
        return vectors[:, :, None, None]

    def _missing(self, images: ImageSet, rows: np.ndarray) -> np.ndarray:
        keys, first = np.unique(images.row_digests[rows], return_index=True)
        found = np.searchsorted(self._keys, keys, side="right") > np.searchsorted(self._keys, keys)
        return np.sort(rows[first[~found]])

    def _index(self) -> None:
        for path in set(self._folder.glob("*.npz")) - self._shards.keys():
            with suppress(DamagedFileError, FileNotFoundError):
                self._shards[path] = read_arrays(path)
        each = [shard["keys"] for shard in self._shards.values()]
        keys, sizes = np.concatenate([np.empty(0, "S16"), *each]), list(map(len, each))
        order = np.argsort(keys)
        self._keys, self._shard_of = keys[order], np.repeat(np.arange(len(sizes)), sizes)[order]
        self._row_of = order - np.cumsum([0, *sizes])[self._shard_of]

    def _open(self, path: Path) -> np.ndarray | None:
        if path not in self._vectors:
            try:
                vectors = np.load(path.with_suffix(".npy"), mmap_mode="r")
                if zlib.crc32(vectors.data) != self._shards[path]["crc"]:
                    raise ValueError("its checksum is not the recorded one")
            except (ValueError, EOFError, FileNotFoundError) as error:
                log.warning("%s is damaged: %s. Computing it again.", path.with_suffix(".npy"), error)
                path.unlink(missing_ok=True)
                del self._shards[path]
                self._index()
                return None
            self._vectors[path] = vectors
        return self._vectors[path]

    def _write(self, keys: np.ndarray, vectors: np.ndarray) -> None:
        if not np.isfinite(vectors).all():
            raise OodloError("The backbone gives features that are not finite. Try trainer.precision=32.")
        path, buffer = self._folder / hashlib.sha256(keys.tobytes()).hexdigest()[:24], io.BytesIO()
        np.save(buffer, vectors)
        write_bytes(path.with_suffix(".npy"), buffer.getbuffer())
        write_arrays(path.with_suffix(".npz"), {"keys": keys, "crc": np.array(zlib.crc32(vectors.data))})

    @cached_property
    def _backbone(self) -> nn.Module:
        backbone = copy.deepcopy(self._trunk.trunk[0]).eval().requires_grad_(False)
        backbone.to(self._compute.device).to(memory_format=self._compute.memory_format)
        fuse_bodies(backbone, self._compute.dtype)
        return backbone

    def _computed(self, pixels: np.ndarray) -> np.ndarray:
        with self._compute.exactly():
            return np.concatenate(self._halving.run(self._passed, torch.from_numpy(pixels)))

    def _passed(self, pixels: Tensor) -> np.ndarray:
        device, trunk = self._compute.device, self._trunk
        images = to_float(pixels.to(device)).contiguous(memory_format=self._compute.memory_format)
        with torch.no_grad(), self._compute.autocast():
            return self._backbone((images - trunk.mean.to(device)) / trunk.deviation.to(device)).cpu().numpy()


def _library_versions() -> list[str]:
    versions = []
    for name in ("timm", "torchvision"):
        with suppress(PackageNotFoundError):
            versions.append(version(name))
    return versions
