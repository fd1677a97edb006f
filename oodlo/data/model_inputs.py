"""The tensors that a live model takes: from files, through the user's transform, and as an image set."""

import io
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from oodlo.data.files.pixels import READ_ERRORS, for_transform, reason_of
from oodlo.data.images import ImageSet
from oodlo.data.in_memory import Item, Items, as_bytes, as_floats, as_item, channels_last
from oodlo.data.readers import DatasetReader, Request
from oodlo.errors import OodloError
from oodlo.system.files import expanded


@dataclass(frozen=True)
class ModelInput:
    """Float tensors of a `shape`. The user's `transform` makes one from a PIL image of that `mode`."""

    shape: tuple[int, ...] = ()
    transform: Callable[[Image.Image], Any] | None = None
    mode: str = "RGB"

    def of(self, image: Any) -> Any:
        """Floats are the model's input already. A file that cannot be read raises one of `READ_ERRORS`."""
        if self.transform is None or as_floats(image) is not None:
            return image
        with ExitStack() as files:
            if isinstance(image, str | os.PathLike):
                image = files.enter_context(expanded(image).open("rb"))
            elif isinstance(image, bytes | bytearray | memoryview):
                image = io.BytesIO(image)
            elif isinstance(image, np.ndarray | Tensor):
                pixels = channels_last(as_bytes(image))
                image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
            upright = for_transform(image, self.mode)
        try:
            made = as_item(self.transform(upright)).image  # An image processor of transformers gives a batch of one.
        except Exception as error:  # It is the user's code.
            raise TransformError(f"The transform fails on a PIL image: {error}. Have it take one.") from error
        made = made[0] if isinstance(made, list) or getattr(made, "ndim", 0) == 4 else made
        if as_floats(made) is None:
            raise TransformError("The transform must give a float tensor. End it with one such as ToTensor().")
        return made


class TransformError(OodloError):
    """The fault is not the image's."""


class Transformed(Items):
    """The `items` as the model takes them."""

    def __init__(self, items: Items, model_input: ModelInput) -> None:
        vars(self).update(vars(items))
        self._model_input = model_input

    def __getitem__(self, row: int) -> Item:
        image, label = super().__getitem__(row)
        try:
            return Item(self._model_input.of(image), label)
        except TransformError:
            raise
        except READ_ERRORS as error:
            name = image if isinstance(image, str | os.PathLike) else f"Image {row}"
            raise OodloError(f"{name} cannot be read: {reason_of(error)}. Replace or remove it.") from error


def as_image(inputs: Tensor) -> Tensor:
    """(N, H, W, C) from a batch of a model's inputs. A vector is one pixel of many channels."""
    if inputs.ndim not in (2, 3, 4):
        raise OodloError(f"A model's input must be (C, H, W), (H, W) or a vector, not {tuple(inputs.shape[1:])}.")
    images = inputs[..., None, None] if inputs.ndim == 2 else inputs.reshape(len(inputs), -1, *inputs.shape[-2:])
    return images.detach().cpu().float().permute(0, 2, 3, 1)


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
    moved = as_image(images)
    if not moved.isfinite().all():
        raise OodloError("Some of the inputs have values that are NaN or infinite. Correct or remove them.")
    if expected not in (None, moved.shape[1:]):
        raise OodloError(f"The images differ in shape: one is {tuple(images.shape[1:])}. Resize them to one shape.")
    return moved
