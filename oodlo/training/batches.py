"""Batches that pair a member's in-distribution (ID) images with images of the classes that it leaves out.

Every random choice comes from (seed, member, epoch), and never from a generator's running state. So a resumed run sees
the batches that it would have seen, and all devices agree on the global batch.
"""

import math
import random as python_random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Stream(IntEnum):
    """The independent uses of a member's seed."""

    WEIGHTS = 0
    EPOCH = 1
    OOD_CYCLE = 2
    DROPOUT = 3
    OUTLIERS = 4
    VISITS = 5


@dataclass(frozen=True)
class Seeds:
    """`replicate` tells apart runs that have the same seed."""

    seed: int
    member: int = 0
    replicate: int = 0

    def generator(self, stream: Stream, count: int = 0, rank: int = 0) -> np.random.Generator:
        words = [self.seed, self.member, stream, count, rank]
        if self.replicate:
            words.append(self.replicate)
        return np.random.default_rng(words)

    def seed_torch(self, stream: Stream, count: int = 0, rank: int = 0) -> None:
        """NumPy's and Python's too, which a user's loss or network may draw from."""
        seed = int(self.generator(stream, count, rank).integers(2**63))
        torch.manual_seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        python_random.seed(seed)


@dataclass
class PairedBatch:
    """One device's share of a batch. The ID images come first, and the OOD images last.

    Attributes:
        labels: for each ID image, the position of its class in `kept`.
        choices: what each image's augmentation has drawn.
    """

    images: Tensor
    labels: Tensor
    choices: Tensor

    @property
    def id_images(self) -> Tensor:
        return self.images[: len(self.labels)]

    @property
    def ood_images(self) -> Tensor:
        return self.images[len(self.labels) :]


class Step(NamedTuple):
    """The rows that make one global batch, and for each the number of earlier passes over it."""

    id_rows: np.ndarray
    ood_rows: np.ndarray
    visits: np.ndarray


class Pairing:
    """An epoch is one pass over the ID rows, while the OOD rows cycle on from where the last epoch left them.

    Args:
        ood_batch_size: with None, in proportion to the data.
        min_epoch_images: an epoch passes over the ID rows until it has seen this many.
        min_epoch_steps: the batch shrinks until an epoch has this many steps.
    """

    def __init__(
        self,
        id_rows: np.ndarray,
        ood_rows: np.ndarray,
        batch_size: int,
        ood_batch_size: int | None,
        min_epoch_images: int | None,
        min_epoch_steps: int | None = None,
    ) -> None:
        self._id_rows = id_rows
        self._ood_rows = ood_rows
        self._passes = math.ceil((min_epoch_images or 1) / len(id_rows))
        images = self._passes * len(id_rows)
        if min_epoch_steps:
            batch_size = min(batch_size, max(2, images // min_epoch_steps))
        self.batch_size = batch_size
        if ood_batch_size is None:
            ood_batch_size = max(1, round(batch_size * len(ood_rows) / len(id_rows)))
        self.ood_batch_size = ood_batch_size if len(ood_rows) else 0
        self.bounds = _bounds(images, batch_size)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def smallest_batch(self) -> int:
        return int(min(np.diff(self.bounds))) + self.ood_batch_size

    def steps(self, seeds: Seeds, epoch: int, random: np.random.Generator) -> list[Step]:
        """`random` is the epoch's own generator, which shuffles the ID rows."""
        order = np.concatenate([random.permutation(self._id_rows) for _ in range(self._passes)])
        inside = np.split(order, self.bounds[1:-1])
        count = len(self) * self.ood_batch_size
        outside = self._ood_stream(seeds, epoch * count, count).reshape(len(self), self.ood_batch_size)
        id_visits = np.split(_visits(epoch, len(order), len(self._id_rows)), self.bounds[1:-1])
        ood_visits = _visits(epoch, count, len(self._ood_rows)).reshape(outside.shape)
        visits = map(np.concatenate, zip(id_visits, ood_visits, strict=True))
        return list(map(Step, inside, outside, visits))

    def _ood_stream(self, seeds: Seeds, start: int, count: int) -> np.ndarray:
        if not count:
            return np.empty(0, dtype=np.int64)
        length = len(self._ood_rows)
        cycles = range(start // length, (start + count - 1) // length + 1)
        shuffles = [seeds.generator(Stream.OOD_CYCLE, cycle).permutation(self._ood_rows) for cycle in cycles]
        first = start % length
        return np.concatenate(shuffles)[first : first + count]


def _visits(epoch: int, per_epoch: int, rows: int) -> np.ndarray:
    """For each place of an epoch, how many whole passes over the rows came before it."""
    return (epoch * per_epoch + np.arange(per_epoch)) // max(1, rows)


def _bounds(length: int, batch_size: int) -> list[int]:
    bounds = [*range(0, length, batch_size), length]
    # A step on a handful of images would jolt the weights and BatchNorm just before validation.
    if len(bounds) > 2 and bounds[-1] - bounds[-2] < max(2, batch_size // 4):
        del bounds[-2]
    return bounds


@dataclass(frozen=True)
class Batches:
    """A sized iterable for Lightning. Where files must be read, the reader has the `DataLoader`.

    Attributes:
        label_classes: the class that each label stands for.
    """

    count: int
    make: Callable[[], Iterator[Any]]
    label_classes: tuple[int, ...] | None = None

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return self.make()
