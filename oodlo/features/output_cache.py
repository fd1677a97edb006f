"""The cache of logits and features: each member meets each image once, however many detectors are tried."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from oodlo.data.images import ImageSet
from oodlo.features.on_encoder import FeatureSource
from oodlo.features.on_pixels import PixelSource, ReadOptions, device_batches
from oodlo.features.outputs import FINAL_LAYERS, IMAGES, OutputKind, Outputs, perturbation_of, read_from
from oodlo.features.trained import TrainedEnsemble
from oodlo.method.perturbation import CLEAN, Perturbation
from oodlo.networks.classifier import Member
from oodlo.system.cache import Entry, cache_entry, claimed
from oodlo.system.code_digests import source_digest
from oodlo.system.components import targets_in
from oodlo.system.compute import Compute
from oodlo.system.files import json_digest
from oodlo.system.interruption import raise_if_interrupted
from oodlo.system.progress import progress
from oodlo.system.used_code import used_code

_SHARD_IMAGES = 1000


class Shard:
    """Some rows of an image set. Sets are scored and stored in shards, so that memory does not grow with them."""

    # Not a dataclass, which Lightning would take apart in search of tensors.
    def __init__(self, images: ImageSet, rows: np.ndarray) -> None:
        self.images = images
        self.rows = rows

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.images.row_digests[self.rows].tobytes()).hexdigest()


def shards_of(images: ImageSet, rows: np.ndarray | None = None) -> list[Shard]:
    rows = np.arange(len(images)) if rows is None else rows
    return [Shard(images, rows[start : start + _SHARD_IMAGES]) for start in range(0, len(rows), _SHARD_IMAGES)]


class OutputCache:
    """For a trained ensemble. Any pass also stores what of `later` needs no gradient, for the detectors to come."""

    def __init__(self, ensemble: TrainedEnsemble, options: ReadOptions, later: Collection[OutputKind] = ()) -> None:
        self.ensemble = ensemble
        self.options = options
        self.compute = options.compute
        self._entries: dict[tuple[int, str, str], Entry] = {}
        self._free = _without_gradient(later)
        self._source = (FeatureSource if ensemble.encoder else PixelSource)(ensemble, options)
        model = ensemble.architecture.model.plain(exclude={"name"})
        own_code = [*map(source_digest, targets_in(model)), *used_code(targets_in(model)).digests.values()]
        self._conditions = json_digest([model, own_code, ensemble.architecture.feature_layer, self.compute.conditions])

    def for_fold(self, fold: TrainedEnsemble) -> "OutputCache":
        return OutputCache(replace(fold, encoder=self.ensemble.encoder), self.options)

    def in_float32(self) -> "OutputCache":
        if self.compute.precision == "32-true":
            return self
        return OutputCache(self.ensemble, replace(self.options, compute=Compute(self.compute.device, "32-true")))

    def outputs(
        self, shards: Sequence[Shard], expected: Collection[OutputKind] = (), labelled: bool = False
    ) -> Outputs:
        """The shards' outputs, joined. If a pass is needed after all, it also stores the `expected` features."""
        networks = [member.heads for member in self.ensemble.members]
        labels = None
        if labelled:
            labels = torch.from_numpy(np.concatenate([shard.images.targets[shard.rows] for shard in shards]))
        count = sum(len(shard.rows) for shard in shards)
        return Outputs(
            networks,
            partial(self._fetch, shards, _without_gradient(expected)),
            count,
            labels,
            partial(self._batches, shards, labelled),
            self.compute.device,
            lambda: self._members,
        )

    @cached_property
    def _members(self) -> list[Member]:
        classifiers = map(self.ensemble.classifier, range(len(self.ensemble.members)))
        return [member for classifier in classifiers for member in classifier.members()]

    def fill(
        self, shards: Collection[Shard], needed: Collection[OutputKind], also: Collection[OutputKind] = ()
    ) -> None:
        """Compute the `needed` entries that are missing, and with them the `also` ones, which share passes.

        Processes that call this at the same time divide the work: each first takes what is not locked.
        """
        members = range(len(self.ensemble.members))
        work = [(member, shard) for member in members for shard in shards if self._missing(member, shard, needed)]
        if not work:
            return
        self.prepare([shard for _, shard in work], needed)
        total = sum(len(shard.rows) for _, shard in work)
        with progress("Scoring", total, self.options.show_progress) as bar:
            for member, shard in claimed(work, lambda piece: self._entry(*piece, CLEAN)):
                if self._missing(member, shard, needed):
                    self._store(member, shard, self._missing(member, shard, [*needed, *also, *self._free]), bar)

    def _batches(self, shards: Sequence[Shard], labelled: bool) -> Iterator[Outputs]:
        for shard in shards:
            for rows in self.options.in_batches(shard.rows):
                yield self.outputs([Shard(shard.images, rows)], labelled=labelled)

    def _fetch(self, shards: Sequence[Shard], also: list[OutputKind], member: int, kind: OutputKind) -> list[Tensor]:
        if kind == FINAL_LAYERS:
            return self._source.final_layers(member)
        if kind == IMAGES:
            batches = (batch for each in shards for batch in device_batches(each.images, each.rows, self.options))
            return [torch.cat([batch.cpu() for batch in batches])]
        if not self._source.is_worth_caching(kind):
            self.prepare(shards, [kind])
            by_shard = [self._compute(member, shard, [kind], tqdm(disable=True))[kind] for shard in shards]
        else:
            if any(self._missing(member, shard, [kind]) for shard in shards):
                self.fill(shards, [kind], also)
            by_shard = [self._load(member, shard, kind) for shard in shards]
        return [torch.from_numpy(np.concatenate(arrays)) for arrays in zip(*by_shard, strict=True)]

    def prepare(self, shards: Sequence[Shard], kinds: Collection[OutputKind] = ()) -> None:
        """Store what all members share, such as a frozen backbone's features."""
        for images in dict.fromkeys(shard.images for shard in shards):
            rows = np.concatenate([shard.rows for shard in shards if shard.images is images])
            self._source.prepare(images, rows, kinds)

    def _load(self, member: int, shard: Shard, kind: OutputKind) -> list[np.ndarray]:
        entry = self._entry(member, shard, kind)
        arrays = entry.read()
        while arrays is None:  # It was damaged.
            self._store(member, shard, [kind], tqdm(disable=True))
            arrays = entry.read()
        return [np.array(array) for array in arrays.values()]  # A memory map would hold its file open.

    def _missing(self, member: int, shard: Shard, wanted: Collection[OutputKind]) -> list[OutputKind]:
        cached = filter(self._source.is_worth_caching, dict.fromkeys(read_from(member, wanted)))
        return [kind for kind in cached if not self._entry(member, shard, kind).path.exists()]

    def _store(self, member: int, shard: Shard, wanted: list[OutputKind], bar: tqdm) -> None:
        for kind, arrays in self._compute(member, shard, wanted, bar).items():
            self._entry(member, shard, kind).write((str(at), array) for at, array in enumerate(arrays))

    def _compute(
        self, member: int, shard: Shard, wanted: list[OutputKind], bar: tqdm
    ) -> dict[OutputKind, list[np.ndarray]]:
        count = len(shard.rows)
        results: dict[OutputKind, list[np.ndarray]] = {}
        start = 0
        for extracted in self._source.read(member, shard.images, shard.rows, wanted):
            raise_if_interrupted()
            size = max(len(part) for parts in extracted.values() for part in parts)
            for kind in wanted:
                if not start:  # Many small arrays that stay would fragment the heap between the large ones that go.
                    results[kind] = [np.empty((count, *part.shape[1:]), np.float32) for part in extracted[kind]]
                for result, part in zip(results[kind], extracted[kind], strict=True):
                    result[start : start + size] = part.numpy()
            start += size
            bar.update(size)
        return results

    def _entry(self, member: int, shard: Shard, kind: OutputKind) -> Entry:
        what = repr(kind.canonical() if isinstance(kind, Perturbation) else kind)
        trained = self.ensemble.members[member]
        if (member, shard.digest, what) not in self._entries:
            key = [self._conditions, trained.digest, trained.heads, shard.digest, what]
            self._entries[member, shard.digest, what] = cache_entry(self.options.cache, "logits", key)
        return self._entries[member, shard.digest, what]


def _without_gradient(kinds: Collection[OutputKind]) -> list[OutputKind]:
    return [kind for kind in kinds if perturbation_of(kind) == CLEAN]
