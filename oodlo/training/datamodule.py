"""Batches that pair a member's in-distribution images with images of its left-out classes.

Every random choice comes from (seed, member, epoch), never from a generator's running state. So a
resumed run sees the batches that it would have seen, and all devices agree on the global batch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from oodlo.config.settings import Settings
from oodlo.data.images import ImageSet
from oodlo.errors import OodloError
from oodlo.inputs import InputSource
from oodlo.runs.ensemble import replicate
from oodlo.training.trainer import build_augmentation

_VALIDATION_BATCH = 100
_OUTLIER_BATCH = 10


class Stream(IntEnum):
    """The independent uses of a member's seed."""

    WEIGHTS = 0
    EPOCH = 1
    OOD_CYCLE = 2
    DROPOUT = 3
    OUTLIERS = 4


def generator(settings: Settings, member: int, stream: Stream, count: int = 0, rank: int = 0) -> np.random.Generator:
    words = [settings.seed, member, stream, count, rank]
    return np.random.default_rng([*words, draw] if (draw := replicate(settings)) else words)


class HeadRows(NamedTuple):
    """One head's view of a global batch: the rows of its ID images, their labels, and the rows of its OOD images."""

    inside: Tensor
    labels: Tensor
    outside: Tensor


@dataclass
class PairedBatch:
    """One device's share of a global batch, in which the ID images come first and the OOD images last.

    The device of rank r has the rows r, r + world size, and so on. `heads` says what the rows of the global
    batch are to each head.
    """

    images: Tensor
    choices: Tensor
    global_size: int
    heads: list[HeadRows]


@dataclass(frozen=True)
class Batches:
    """A sized iterable for Lightning. Where files must be read, the input source has the `DataLoader`."""

    count: int
    make: Callable[[], Iterator[Any]]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return self.make()


class LeaveOutData(LightningDataModule):
    def __init__(self, source: InputSource, member: int, rank: int = 0, world_size: int = 1) -> None:
        super().__init__()
        self.source, self.ensemble = source, (ensemble := source.ensemble)
        self.member, self.rank, self.world_size = member, rank, world_size
        settings, train = ensemble.settings, ensemble.dataset.train
        self.augmentation = build_augmentation(settings, train.shape)
        self.labels = self._positions(ensemble.known(member))[train.targets]
        self._head_positions = [self._positions(kept) for kept in ensemble.heads(member)]
        training, validation = ensemble.split
        self.id_indices, self.ood_indices = self._kept_and_left_out(training)
        self.validation_indices, self.left_out_validation_indices = self._kept_and_left_out(validation)

        size = settings.recipe.batch_size
        if settings.trunk.shared:  # So that each head sees as many ID images in a step as a separate member.
            known = train.targets[self.labels >= 0]
            size = round(size / np.mean([positions[known] >= 0 for positions in self._head_positions]))
        natural = max(1, round(size * len(self.ood_indices) / len(self.id_indices)))
        uses_ood = settings.loss.uses_left_out and len(self.ood_indices) > 0
        self.ood_batch_size = (settings.recipe.ood_batch_size or natural) if uses_ood else 0
        self._outlier_batch_size = (settings.outliers.batch_size or _OUTLIER_BATCH) if ensemble.outliers else 0
        self._passes = -(-(settings.recipe.min_epoch_images or 1) // len(self.id_indices))
        length = self._passes * len(self.id_indices)
        self.bounds = [*range(0, length, size), length]
        # A step on a handful of images would jolt the weights and BatchNorm just before validation.
        if len(self.bounds) > 2 and self.bounds[-1] - self.bounds[-2] < max(2, size // 4):
            del self.bounds[-2]
        smallest = min(np.diff(self.bounds)) + self.ood_batch_size
        if smallest < 2 * world_size:
            raise OodloError(
                f"A batch of {smallest} images cannot give each of {world_size} devices two. "
                "Lower trainer.devices, or raise recipe.batch_size."
            )

    def _positions(self, kept: tuple[int, ...]) -> np.ndarray:
        """For each class, the number of its logit, or -1 if it is left out."""
        positions = np.full(len(self.ensemble.dataset.classes), -1)
        positions[list(kept)] = np.arange(len(kept))
        return positions

    def _kept_and_left_out(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return indices[self.labels[indices] >= 0], indices[self.labels[indices] < 0]

    def train_dataloader(self) -> Batches:
        def current_epoch() -> Iterator[PairedBatch]:
            # A generator, so that the epoch is read at the first batch. Lightning makes its iterator
            # before it has restored a checkpoint's epoch.
            assert self.trainer is not None
            epoch, settings = self.trainer.current_epoch, self.ensemble.settings
            torch.manual_seed(generator(settings, self.member, Stream.DROPOUT, epoch, self.rank).integers(2**63))
            yield from self.epoch(epoch)

        return Batches(len(self.bounds) - 1, current_epoch)

    def epoch(self, epoch: int) -> Iterator[PairedBatch]:
        """One pass over the ID images, while the OOD images cycle on from where the last epoch left them."""
        settings, train, outliers = self.ensemble.settings, self.ensemble.dataset.train, self.ensemble.outliers
        random = generator(settings, self.member, Stream.EPOCH, epoch)
        order = np.concatenate([random.permutation(self.id_indices) for _ in range(self._passes)])
        steps, known = len(self.bounds) - 1, generator(settings, self.member, Stream.OUTLIERS, epoch)
        ood = self._ood_stream(epoch * steps * self.ood_batch_size, steps * self.ood_batch_size)
        share = slice(self.rank, None, self.world_size)
        inside = np.split(order, self.bounds[1:-1])
        batches = list(map(np.concatenate, zip(inside, ood.reshape(steps, self.ood_batch_size), strict=True)))
        read = self.source.batches(train, [rows[share] for rows in batches])
        for id_rows, rows, own_inputs in zip(inside, batches, read, strict=True):
            size = len(rows) + self._outlier_batch_size
            choices, inputs = self.augmentation.draw(random, size), own_inputs
            if outliers:  # They come last, and are OOD to every head.
                drawn = known.integers(len(outliers), size=self._outlier_batch_size)
                own = np.arange(size)[share][len(inputs) :] - len(rows)
                inputs = torch.cat([inputs, *self.source.batches(outliers, [drawn[own]])])
            heads = [_head_rows(positions[train.targets[id_rows]], size) for positions in self._head_positions]
            yield PairedBatch(inputs, _as_tensor(choices[share]), size, heads)

    def _ood_stream(self, start: int, count: int) -> np.ndarray:
        if not count:
            return np.empty(0, dtype=np.int64)
        settings, length = self.ensemble.settings, len(self.ood_indices)
        cycles = range(start // length, (start + count - 1) // length + 1)
        shuffles = [
            generator(settings, self.member, Stream.OOD_CYCLE, cycle).permutation(self.ood_indices) for cycle in cycles
        ]
        return np.concatenate(shuffles)[start % length :][:count]

    def val_dataloader(self) -> list[Batches]:
        """The held-out images of the kept classes, then the validation OOD images if there are any."""
        images, outside = self.ensemble.dataset.train, self.ensemble.validation_ood
        inside = self._in_order(images, self.validation_indices, self.labels)
        if outside is None:
            left_out = self.left_out_validation_indices
            return [inside, self._in_order(images, left_out, self.labels)] if len(left_out) else [inside]
        return [inside, self._in_order(outside, np.arange(len(outside)), np.full(len(outside), -1))]

    def _in_order(self, images: ImageSet, indices: np.ndarray, labels: np.ndarray) -> Batches:
        # Sharing out each batch needs no padding, and gives every device the same number of steps.
        starts = range(0, len(indices), _VALIDATION_BATCH)
        own = [indices[start : start + _VALIDATION_BATCH][self.rank :: self.world_size] for start in starts]
        targets = [torch.from_numpy(labels[rows]) for rows in own]
        return Batches(len(own), lambda: zip(self.source.batches(images, own), targets, strict=True))

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        def moved(tensor: Tensor) -> Tensor:
            # Only a copy from pinned memory leaves the GPU's queue running.
            return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)

        if not isinstance(batch, PairedBatch):
            return self.source.to_inputs(moved(batch[0])), moved(batch[1])
        choices = moved(batch.choices)
        inputs = self.source.to_inputs(moved(batch.images), lambda images: self.augmentation.apply(images, choices))
        heads = [HeadRows(*map(moved, rows)) for rows in batch.heads]
        return PairedBatch(inputs, choices, batch.global_size, heads)


def _as_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))


def _head_rows(labels: np.ndarray, size: int) -> HeadRows:
    # Found here, because a mask on a GPU would make the CPU wait for it.
    labels = np.pad(labels, (0, size - len(labels)), constant_values=-1)
    return HeadRows(*map(_as_tensor, (np.flatnonzero(labels >= 0), labels[labels >= 0], np.flatnonzero(labels < 0))))
