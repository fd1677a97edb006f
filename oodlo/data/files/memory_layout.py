"""Images in memory as a `Layout`, so that they meet the same checks and splits as a folder's, and no file is made."""

import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torchvision.datasets import ImageFolder

from oodlo.data.files.arrays import ImageArray
from oodlo.data.files.near_duplicates import THUMBNAIL_SIDE
from oodlo.data.files.pixels import READ_ERRORS, ImageStats, opened, prepared_from_pillow, reason_of, stats_of
from oodlo.data.files.sources import ImageRows, Layout, Source, class_name
from oodlo.data.images import Preparation, chunks
from oodlo.data.in_memory import Item, Items, as_bytes, channels_last
from oodlo.errors import OodloError
from oodlo.system.files import expanded
from oodlo.system.progress import progress

_TITLE = "your images"


def memory_layout(items: Items, one_class: bool, array_layout: str) -> tuple[Layout, bool]:
    """The layout, and whether the images were floats. With `one_class`, images without labels are good parts."""
    data = items.data
    if getattr(data, "ndim", 3) == 2 and data.dtype == object:
        raise OodloError("This is a table. Give its two columns, as in oodlo.fit(table['file'], table['label']).")
    if getattr(data, "ndim", 3) == 2:
        raise OodloError(f"An array of {tuple(data.shape)} is one image, or flat ones. Give many as (N, H, W, C).")
    if len(items) < 2:
        raise OodloError(f"oodlo.fit was given {len(items)} image. A threshold takes about 60 or more. Give more.")
    classes = items.classes
    if type(data) is ImageFolder and data.transform is None and data.target_transform is None:
        items = Items(data.samples, "data", items.labels)  # Its files need not be opened yet.
    images = []
    own_labels = []
    has_floats = False
    with progress("Reading the images", len(items)) as bar:
        for row in range(len(items)):
            image, label = items[row]
            has_floats |= "float" in str(getattr(image, "dtype", ""))
            images.append(_retained(as_bytes(image)))
            own_labels.append(label)
            bar.update()
    names = _names(own_labels, classes, one_class)
    if all(isinstance(image, str) for image in images):
        return Layout({"train": Source(_TITLE, images, names)}, "a list of files"), has_floats
    is_array = all(isinstance(image, np.ndarray) for image in images) and len({image.shape for image in images}) == 1
    rows: ImageRows = _HeldArray(np.stack(images), array_layout) if is_array else _HeldImages(items)
    return Layout({"train": Source(_TITLE, range(len(items)), names, rows)}, "images in memory"), has_floats


class _HeldArray(ImageArray):
    title = _TITLE
    files: list[str] = []  # noqa: RUF012

    def __init__(self, array: np.ndarray, layout: str) -> None:
        self._array = array
        self._key = secrets.token_hex()
        self.layout = layout

    @property
    def key(self) -> object:
        return self._key

    def _stored_header(self) -> tuple[tuple[int, ...], bool, np.dtype]:
        return self._array.shape, False, self._array.dtype

    def _stored_chunks(self) -> Iterator[np.ndarray]:
        return chunks(self._array)


class _HeldImages:
    """Of any kinds and sizes. Each is read from the user's data when it is needed, as all may not fit in memory."""

    title = _TITLE
    shape = None

    def __init__(self, items: Items) -> None:
        self._items = items
        self.files: list[str] = []
        self.key = secrets.token_hex()

    def stats(self, rows: np.ndarray) -> Iterator[ImageStats]:
        for row in rows.tolist():
            try:
                yield stats_of(_as_pillow(self._items[row]), THUMBNAIL_SIDE)
            except READ_ERRORS as error:
                raise OodloError(f"Image {row} cannot be read: {reason_of(error)}. Replace or remove it.") from error

    def prepared(self, rows: np.ndarray, preparation: Preparation) -> Iterator[np.ndarray]:
        for row in rows.tolist():
            yield prepared_from_pillow(_as_pillow(self._items[row]), preparation).pixels[None]


def _retained(image: Any) -> Any:
    """A path as text, or an array. A PIL image is read again later."""
    if isinstance(image, str | os.PathLike):
        return str(expanded(image).absolute())
    if isinstance(image, Image.Image):
        return None
    if not isinstance(image, np.ndarray) or image.ndim not in (2, 3):
        given = f"of {image.shape}" if isinstance(image, np.ndarray) else f"a {type(image).__name__}"
        raise OodloError(f"An image is {given}. Give paths, PIL images, or arrays of (H, W, C) or (C, H, W).")
    return image.copy()  # A Dataset may hand out one buffer again and again.


def _as_pillow(item: Item) -> Image.Image:
    image = as_bytes(item.image)
    if isinstance(image, str | os.PathLike):
        return opened(str(expanded(image)))
    if isinstance(image, Image.Image):
        return image
    pixels = channels_last(image)
    try:
        return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    except TypeError as error:
        raise OodloError(f"images of several sizes must be uint8, with 1, 3 or 4 channels ({error})") from error


def _names(labels: Sequence[Any], classes: Mapping[int, str], one_class: bool) -> list[str]:
    if any(label is not None for label in labels):
        return [class_name(_name(label, classes), "The data") for label in labels]
    if not one_class:
        raise OodloError(
            "The images have no labels. Give labels=, or a Dataset of (image, label). "
            'If they are all good parts of one kind, add preset="defects".'
        )
    return ["good"] * len(labels)


def _name(label: Any, classes: Mapping[int, str]) -> str:
    array = np.asarray(label.cpu() if isinstance(label, torch.Tensor) else label)
    value = array.item() if array.size == 1 else None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, int | str):
        raise OodloError(f"A label is {label}. Give one whole number or one name for each image.")
    return classes.get(value, str(value)) if isinstance(value, int) else value
