"""One member's data as a LightningDataModule."""

import random as python_random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from oodlo.data.in_memory import is_dataset
from oodlo.data.readers import DatasetReader, Reader, Request
from oodlo.data.roles import ID
from oodlo.data.splits import stratified_split
from oodlo.errors import OodloError
from oodlo.method.partition import as_classes
from oodlo.system.devices import to_device, to_device_keeping_copy
from oodlo.training.batches import Batches, PairedBatch, Pairing, Seeds, Stream
from oodlo.training.namespaces import LightningDataModule


class LeaveOutDataModule(LightningDataModule):
    """Batches that pair images of the classes that a member keeps with images of those that it leaves out.

    The batches follow from the seed and the epoch alone, whatever the workers and devices, and after resuming too.

    Args:
        train_set: any torch Dataset of (float tensor, class number). Its own transforms are the augmentation.
        left_out: the classes that count as out-of-distribution (OOD), such as one part of `oodlo.partition`.
        batch_size: the in-distribution images of a step, over all devices together.
        ood_batch_size: the left-out images of a step. By default in proportion to the data, which is 25 for K = 5.
        validation_fraction: the share of each class to hold out and validate on. All members hold out the same.
        validation_set: a Dataset to validate on, such as one without augmentation. Nothing is held out then.
        validation_ood: a Dataset of OOD images to validate on. By default, the left-out classes' validation images.
        split: the rows of `train_set` to train on and those to validate on, or two Subsets as from `random_split`.
        outliers: a Dataset of known outliers, which join the OOD images of every step.
        outlier_batch_size: how many of those are in a step.
        min_epoch_images: an epoch passes over a small training set until it has seen this many images.
        min_epoch_steps: on a small training set, the batch shrinks until an epoch has this many steps.
        labels: those of `train_set`. By default they are taken from its `targets`, or else from its items.
        num_workers: the processes that read the images, for each device.
        seed: for the batches, the transforms and dropout. By default torch's, as `seed_everything` sets it.

    Attributes:
        kept: the other classes, in order. A member has one logit for each.
    """

    validation_batch_size = 100

    def __init__(
        self,
        train_set: Any,
        left_out: Iterable[int],
        *,
        batch_size: int = 100,
        ood_batch_size: int | None = None,
        validation_fraction: float = 0.1,
        validation_set: Any = None,
        validation_ood: Any = None,
        split: tuple[Any, Any] | None = None,
        outliers: Any = None,
        outlier_batch_size: int = 10,
        min_epoch_images: int | None = None,
        min_epoch_steps: int | None = None,
        labels: Any = None,
        num_workers: int = 0,
        seed: int | Seeds | None = None,
    ) -> None:
        super().__init__()
        _check_counts(1, batch_size=batch_size, outlier_batch_size=outlier_batch_size)
        _check_counts(
            0, ood_batch_size=ood_batch_size or 0, min_epoch_steps=min_epoch_steps or 0, num_workers=num_workers
        )
        self._train = _reader(train_set, "train_set", num_workers, labels)
        self._outliers = None if outliers is None else _reader(outliers, "outliers", num_workers)
        self._outlier_batch_size = 0 if outliers is None else outlier_batch_size
        self.left_out = as_classes(left_out, "left_out")
        self.kept = _kept_classes(self._train.labels, self.left_out)

        fraction = validation_fraction if validation_set is None else 0
        rows = None if split is None else [_rows_of(each, train_set) for each in split]
        training, held_out = _split(self._train.labels, rows, fraction)
        id_rows, ood_rows = self._kept_and_left_out(self._train, training)
        if not len(id_rows):
            raise OodloError(f"No training image is of the kept classes {list(self.kept)}. Add some.")
        self._labels = self._positions(self._train.labels)
        self.pairing = Pairing(id_rows, ood_rows, batch_size, ood_batch_size, min_epoch_images, min_epoch_steps)
        self._validation = self._validation_sets(held_out, validation_set, validation_ood, num_workers)

        self._seeds = _seeds(seed, self.left_out)
        self._epochs_without_trainer = 0
        self._users_generators: tuple[Any, Any, Any] | None = None

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.trainer:
            self._seeds = self.trainer.strategy.broadcast(self._seeds)  # Unseeded processes have seeds of their own.
            self._users_generators = torch.get_rng_state(), np.random.get_state(), python_random.getstate()  # noqa: NPY002

    def teardown(self, stage: str) -> None:
        # Or the next member's first weights would follow from our seed for dropout.
        if self._users_generators is not None:
            torch.set_rng_state(self._users_generators[0])
            np.random.set_state(self._users_generators[1])  # noqa: NPY002
            python_random.setstate(self._users_generators[2])
            self._users_generators = None

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("fit")

    def state_dict(self) -> dict[str, Any]:
        return asdict(self._seeds)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._seeds = Seeds(**state_dict)

    def train_dataloader(self) -> Batches:
        devices = self.trainer.world_size if self.trainer else 1
        if self.pairing.smallest_batch < 2 * devices:
            raise OodloError(
                f"A batch of {self.pairing.smallest_batch} images cannot give each of {devices} devices two. "
                "Lower the trainer's devices, or raise the batch_size."
            )
        return Batches(len(self.pairing), self._current_epoch)

    def _current_epoch(self) -> Iterator[PairedBatch]:
        # A generator, so that the trainer is asked at the first batch. Lightning makes its iterator
        # before it has restored a checkpoint's epoch.
        trainer = self.trainer
        if trainer is None:
            self._epochs_without_trainer += 1
            yield from self.epoch(self._epochs_without_trainer - 1)
            return
        self._seeds.seed_torch(Stream.DROPOUT, trainer.current_epoch, trainer.global_rank)
        steps_done = trainer.fit_loop.epoch_loop.batch_progress.current.ready  # Of a checkpoint within an epoch.
        yield from self.epoch(trainer.current_epoch, trainer.global_rank, trainer.world_size, steps_done)

    def epoch(self, epoch: int, rank: int = 0, world_size: int = 1, first_step: int = 0) -> Iterator[PairedBatch]:
        """One device's batches. It has the rows `rank`, `rank + world_size` and so on of each global batch."""
        random = self._seeds.generator(Stream.EPOCH, epoch)
        outlier_random = self._seeds.generator(Stream.OUTLIERS, epoch)
        # Images begin at random counts, so that an augmentation which takes turns treats no whole epoch alike.
        first_visits = self._seeds.generator(Stream.VISITS).integers(2, size=len(self._train))
        share = slice(rank, None, world_size)
        requests = []
        outlier_requests = []
        labels = []
        for step in self.pairing.steps(self._seeds, epoch, random):
            rows = np.concatenate([step.id_rows, step.ood_rows])
            own_count = len(rows[share])
            # The outliers come last, and are shared out with the rest.
            outliers = outlier_random.integers(len(self._outliers or [0]), size=self._outlier_batch_size)
            own_rows = np.concatenate([rows, outliers])[share]
            visits = np.concatenate([first_visits[rows] + step.visits, outliers + epoch])
            choices = self._train.draw(random, visits)[share]
            requests.append(Request(own_rows[:own_count], choices[:own_count]))
            outlier_requests.append(Request(own_rows[own_count:], choices[own_count:]))
            labels.append((self._labels[step.id_rows[share]], choices))

        streams = [self._train.batches(requests[first_step:])]
        if self._outliers:
            streams.append(self._outliers.batches(outlier_requests[first_step:]))
        for (own_labels, choices), *parts in zip(labels[first_step:], *streams, strict=True):
            images = torch.cat(parts) if len(parts) > 1 else parts[0]
            yield PairedBatch(images, _as_tensor(own_labels), _as_tensor(choices))

    def val_dataloader(self) -> dict[str, Batches]:
        """The validation images of the kept classes, and then the OOD ones if there are any."""
        rank = self.trainer.global_rank if self.trainer else 0
        world_size = self.trainer.world_size if self.trainer else 1
        return {
            name: _in_order(own, self.kept, rank, world_size, self.validation_batch_size)
            for name, own in self._validation.items()
        }

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if not isinstance(batch, PairedBatch):
            images, labels = batch
            return self._train.to_inputs(to_device(images, device)), to_device(labels, device)
        choices = to_device(batch.choices, device)
        images = self._train.to_inputs(to_device(batch.images, device), choices)
        labels = to_device_keeping_copy(batch.labels, device)
        return PairedBatch(images, labels, choices)

    def _validation_sets(
        self, held_out: np.ndarray, validation_set: Any, validation_ood: Any, workers: int
    ) -> dict[str, "_Rows"]:
        reader = self._train
        if validation_set is not None:
            reader = _reader(validation_set, "validation_set", workers)
            held_out = np.arange(len(reader))
        inside, outside = self._kept_and_left_out(reader, held_out)
        if not len(inside):
            if len(held_out) or validation_ood is not None:
                raise OodloError(f"No validation image is of the kept classes {list(self.kept)}. Add some.")
            return {}
        sets = {ID: _Rows(reader, inside, self._positions(reader.labels[inside]))}
        if validation_ood is not None:
            reader = _reader(validation_ood, "validation_ood", workers)
            outside = np.arange(len(reader))
        if len(outside):
            sets["ood"] = _Rows(reader, outside, np.full(len(outside), -1))
        return sets

    def _kept_and_left_out(self, reader: Reader, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_kept = np.isin(reader.labels[rows], self.kept)
        return rows[is_kept], rows[~is_kept]

    def _positions(self, labels: np.ndarray) -> np.ndarray:
        """The number of each kept class's logit."""
        return np.searchsorted(self.kept, labels)


class _Rows(NamedTuple):
    reader: Reader
    rows: np.ndarray
    labels: np.ndarray


def _in_order(images: _Rows, kept: tuple[int, ...], rank: int, world_size: int, size: int) -> Batches:
    # Sharing out each batch needs no padding, and gives every device the same number of steps.
    requests = []
    labels = []
    for start in range(0, len(images.rows), size):
        own = slice(start + rank, start + size, world_size)
        requests.append(Request(images.rows[own]))
        labels.append(_as_tensor(images.labels[own]))
    return Batches(len(requests), lambda: zip(images.reader.batches(requests), labels, strict=True), kept)


def _reader(images: Any, name: str, workers: int, labels: Any = None) -> Reader:
    return images if isinstance(images, Reader) else DatasetReader(images, name, workers, labels)


def _kept_classes(labels: np.ndarray, left_out: Sequence[int]) -> tuple[int, ...]:
    present = np.unique(labels).tolist()
    absent = sorted(set(left_out) - set(present))
    if absent:
        raise OodloError(
            f"left_out has the classes {absent}, of which train_set has no image. Its {len(present)} classes are "
            f"numbered from {present[0]} to {present[-1]}. Leave out some of those."
        )
    kept = tuple(label for label in present if label not in left_out)
    if len(kept) < 2:
        raise OodloError(
            f"Without {list(left_out)}, {len(kept)} of the {len(present)} classes are left, and a member must keep "
            "at least two. Leave out fewer."
        )
    return kept


def _rows_of(part: Any, train_set: Any) -> np.ndarray:
    listed = part.indices if getattr(part, "dataset", None) is train_set else part
    rows = np.asarray(None if is_dataset(listed) else listed)
    if rows.ndim != 1 or (len(rows) and rows.dtype.kind not in "iu"):
        raise OodloError("split must be two lists of rows of train_set, or two Subsets of it.")
    return rows.astype(np.int64)


def _split(labels: np.ndarray, given: list[np.ndarray] | None, fraction: float) -> tuple[np.ndarray, np.ndarray]:
    if given is not None:
        if len(given) != 2:
            raise OodloError(f"split has {len(given)} parts. Give those to train on and to validate on.")
        training, validation = given
        both = np.concatenate([training, validation])
        if not len(training) or both.min() < 0 or both.max() >= len(labels) or np.isin(validation, training).any():
            raise OodloError(f"split must be two lists of rows from 0 to {len(labels) - 1}, with none in both.")
        return training, validation
    if not 0 <= fraction < 1:
        raise OodloError(f"validation_fraction must be 0 or more and less than 1, not {fraction}.")
    if not fraction:
        return np.arange(len(labels)), np.arange(0)
    return stratified_split(labels, fraction, seed=0)


def _seeds(seed: int | Seeds | None, left_out: Sequence[int]) -> Seeds:
    if isinstance(seed, Seeds):
        return seed
    if seed is None:
        seed = torch.initial_seed()
    _check_counts(0, seed=seed)
    member = min(left_out, default=0)  # No two parts of a partition have it in common.
    return Seeds(int(seed), member)


def _check_counts(least: int, **values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise OodloError(f"{name} must be a whole number of {least} or more, not {value!r}.")


def _as_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))
