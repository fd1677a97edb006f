"""The tensors that a live model takes, as an image set. They are read when needed, and never changed."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oodlo.data.images import ImageSet
from oodlo.data.readers import DatasetReader, Request
from oodlo.errors import OodloError


@dataclass(frozen=True, eq=False)
class TensorImages:
    """Stands in for a float32 (N, H, W, C) array. `rows` count through the `readers`, one after the other."""

    readers: Sequence[DatasetReader]
    rows: np.ndarray
    image_shape: tuple[int, ...]
    dtype = np.dtype(np.float32)
    is_model_input = True

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), *self.image_shape

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> np.ndarray:
        chosen = self.rows[rows]
        return self._read(np.ravel(chosen)).numpy().reshape(*np.shape(chosen), *self.image_shape)

    def subset(self, rows: np.ndarray) -> "TensorImages":
        return replace(self, rows=self.rows[rows])

    def batches(self, batches: Iterable[np.ndarray], workers: int | None, pinned: bool) -> Iterator[Tensor]:
        return (self._read(self.rows[rows]) for rows in batches)

    def _read(self, rows: np.ndarray) -> Tensor:
        images = torch.empty(len(rows), *self.image_shape)
        start = 0
        for reader in self.readers:
            own = (rows >= start) & (rows < start + len(reader))
            if own.any():
                images[torch.from_numpy(own)] = _channels_last(reader, rows[own] - start, self.image_shape)
            start += len(reader)
        return images


def tensor_set(readers: Sequence[DatasetReader]) -> ImageSet:
    """Its images count by their position, so it needs a cache of its own."""
    count = sum(map(len, readers))
    shape = tuple(_channels_last(readers[0], np.arange(1)).shape[1:])
    positions = np.array([b"%d" % row for row in range(count)], "S16")
    return ImageSet(TensorImages(readers, np.arange(count), shape), origin="tensors").set_row_digests(positions)


def _channels_last(reader: DatasetReader, rows: np.ndarray, expected: tuple[int, ...] | None = None) -> Tensor:
    (images,) = reader.batches([Request(rows)])
    if images.ndim != 4:
        raise OodloError(f"A model's images must be (C, H, W), not {tuple(images.shape[1:])}. Give them three axes.")
    moved = images.detach().cpu().float().permute(0, 2, 3, 1)
    if expected not in (None, moved.shape[1:]):
        raise OodloError(f"The images differ in shape: one is {tuple(images.shape[1:])}. Resize them to one shape.")
    return moved
