"""Images that the user holds in memory, as files that `data=folder` reads. So they meet the same checks and splits."""

import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader, Subset
from torchvision.datasets import ImageFolder

from oodlo.deploy.tensors import as_bytes, is_dataset, items_in
from oodlo.errors import OodloError
from oodlo.files import expanded
from oodlo.progress import progress

_NO_LABELS = (
    "The images have no labels. Give labels=, or a Dataset of (image, label). "
    'If they are all good parts of one kind, add preset="defects".'
)


def as_data_root(data: Any, labels: Any, home: Path, one_class: bool) -> tuple[Path, bool]:
    """The `data.root`, and whether the images were floats. With `one_class`, images without labels are good parts."""
    if isinstance(data, str | os.PathLike):
        if labels is not None:
            raise OodloError(f"{data} brings its own labels, as folders or in a table. Leave `labels` out.")
        return expanded(data).absolute(), False
    data = data.dataset if isinstance(data, DataLoader) else data
    if isinstance(data, Image.Image) or not (is_dataset(data) or hasattr(data, "__len__")):
        raise OodloError(
            f"oodlo.fit takes a folder, a Dataset, or an array or list of images, not {type(data).__name__}."
        )
    if getattr(data, "ndim", 3) == 2:
        raise OodloError(f"An array of {tuple(data.shape)} is one image, or flat ones. Give many as (N, H, W, C).")
    images: list[Any] = []
    own_labels = []
    has_floats = False
    with progress("Reading the images", len(data) if hasattr(data, "__len__") else None) as bar:
        for image, label in _pairs(data):
            has_floats |= "float" in str(getattr(image, "dtype", ""))
            images.append(_kept(as_bytes(image), home / f"{len(images)}.png"))
            own_labels.append(label)
            bar.update()
    if len(images) < 2:
        raise OodloError(f"oodlo.fit was given {len(images)} image. A threshold takes about 60 or more. Give more.")
    names = _names(own_labels if labels is None else labels, len(images), class_names(data), one_class)
    if all(isinstance(image, np.ndarray) for image in images) and len({image.shape for image in images}) == 1:
        np.savez(home / "images.npz", images=np.stack(images), labels=np.array(names))
        return home / "images.npz", has_floats
    with (home / "images.csv").open("w", newline="", encoding="utf-8") as table:
        paths = (_as_file(image, home / f"{row}.png") for row, image in enumerate(images))
        csv.writer(table).writerows([("file", "label"), *zip(paths, names, strict=True)])
    return home / "images.csv", has_floats


def class_names(data: Any) -> Sequence[str] | None:
    """As torchvision's data sets list them."""
    if isinstance(data, Subset | DataLoader):
        return class_names(data.dataset)
    listed = getattr(data, "classes", None)
    return list(map(str, listed)) if isinstance(listed, list | tuple) else None


def _pairs(data: Any) -> Iterator[tuple[Any, Any]]:
    items = items_in(data) if is_dataset(data) else data
    if type(data) is ImageFolder and data.transform is None and data.target_transform is None:
        items = data.samples  # Its files need no copy.
    for item in items:
        is_pair = isinstance(item, tuple | list) and len(item) > 1
        yield (item[0], item[1]) if is_pair else (item[0] if isinstance(item, tuple) else item, None)


def _kept(image: Any, file: Path) -> Path | np.ndarray:
    """A photo goes to disk at once, as all of them may not fit in memory."""
    if isinstance(image, str | os.PathLike):
        return expanded(image).absolute()
    if isinstance(image, Image.Image):
        return _as_file(image, file)
    if not isinstance(image, np.ndarray) or image.ndim not in (2, 3):
        found = f"of {image.shape}" if isinstance(image, np.ndarray) else f"a {type(image).__name__}"
        raise OodloError(f"An image is {found}. Give paths, PIL images, or arrays of (H, W, C) or (C, H, W).")
    return image.copy()  # A Dataset may hand out one buffer again and again.


def _as_file(image: Path | np.ndarray | Image.Image, file: Path) -> Path:
    if isinstance(image, Path):
        return image
    if isinstance(image, np.ndarray):
        if image.ndim == 3 and image.shape[2] not in (1, 3, 4):
            image = np.moveaxis(image, 0, 2)
        try:
            image = Image.fromarray(image[..., 0] if image.shape[2:] == (1,) else image)
        except TypeError as error:
            raise OodloError(f"Images of several sizes must be uint8, with 1, 3 or 4 channels: {error}") from error
    is_plain = image.mode in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16")
    file = file if is_plain else file.with_suffix(".tif")
    image.save(file, compress_level=1, exif=image.getexif(), icc_profile=image.info.get("icc_profile"))
    return file


def _names(labels: Any, count: int, classes: Sequence[str] | None, one_class: bool) -> list[str]:
    if not hasattr(labels, "__len__") or isinstance(labels, str) or len(labels) != count:
        raise OodloError(f"{count} images need as many labels. Give one class number or name for each.")
    if all(label is None for label in labels):
        if one_class:
            return ["good"] * count
        raise OodloError(_NO_LABELS)
    return [_name(label, classes) for label in labels]


def _name(label: Any, classes: Sequence[str] | None) -> str:
    array = np.asarray(label.cpu() if isinstance(label, torch.Tensor) else label)
    value = array.item() if array.size == 1 else None
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, int | str):
        raise OodloError(f"A label is {label}. Give one whole number or one name for each image.")
    return classes[value] if classes and isinstance(value, int) and 0 <= value < len(classes) else str(value)
