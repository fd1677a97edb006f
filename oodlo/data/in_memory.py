"""The one reader of what a user holds in memory, for the library, `fit`, `calibrate` and `predict` alike.

That is an array, a list, a Dataset or a DataLoader. An item is an image, a tuple that begins with an image and its
label, or a mapping that has them.
"""

import os
import random
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import ConcatDataset, DataLoader, Dataset, IterableDataset, Subset, TensorDataset

from oodlo.errors import OodloError

_IMAGE_KEYS = ("pixel_values", "image", "images", "img", "input", "inputs", "x")
_LABEL_KEYS = ("label", "labels", "target", "targets", "class", "fine_label", "y")
_ROUNDING = 1e-3


class Item(NamedTuple):
    image: Any
    label: Any = None


def as_item(item: Any) -> Item:
    if isinstance(item, tuple | list):
        return Item(*item[:2])
    if not isinstance(item, Mapping):
        return Item(item)
    images = [item[key] for key in _IMAGE_KEYS if key in item]
    if not images:
        raise OodloError(f"An item has the keys {', '.join(map(str, item))}. Name its image 'image', and its 'label'.")
    return Item(images[0], next((item[key] for key in _LABEL_KEYS if key in item), None))


def is_dataset(data: object) -> bool:
    """One of torch's, or one of Hugging Face's."""
    return isinstance(data, Dataset | DataLoader) or hasattr(data, "column_names")


def each_item(data: Any, batch_axes: int = 4) -> Iterator[Item]:
    """One image at a time, in the order in which a loop over the data would meet them.

    An item with `batch_axes` axes is a batch.
    """
    are_batches = isinstance(data, DataLoader) and data.batch_sampler is not None
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        data = map(data.__getitem__, range(len(data)))  # type: ignore[arg-type]
    for item in map(as_item, data):
        if are_batches or getattr(item.image, "ndim", None) == batch_axes:
            yield from _unbatched(item)
        else:
            yield item


class Items:
    """The same images by their row. Of a DataLoader, they are those that its sampler can draw, each once.

    Args:
        data: what the user holds.
        name: of the argument that it came as.
        labels: one for each image, in place of the items' own.

    Attributes:
        classes: the name of each label's number, as far as the data lists them.
    """

    def __init__(self, data: Any, name: str, labels: Any = None) -> None:
        self.name = name
        self._collate = None
        if isinstance(data, DataLoader) and not isinstance(data.dataset, IterableDataset):
            self._collate = data.collate_fn if data.batch_sampler and _has_own_collation(data) else None
            data = Subset(data.dataset, _sampled_rows(data))
        elif isinstance(data, DataLoader | IterableDataset):
            data = list(each_item(data))
        if isinstance(data, str | bytes | Mapping) or not (hasattr(data, "__getitem__") and hasattr(data, "__len__")):
            raise OodloError(
                f"{name} must be a Dataset, a DataLoader, or an array or list of images, not a {type(data).__name__}."
            )
        self.data = as_array(data)
        self.classes = {} if self._collate else _class_names(data)
        if labels is not None and (
            isinstance(labels, str) or not hasattr(labels, "__len__") or len(labels) != len(self)
        ):
            raise OodloError(f"{len(self)} images need as many labels. Give one for each.")
        self.labels = None if labels is None else list(labels)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, row: int) -> Item:
        item = self.data[row]
        item = next(_unbatched(as_item(self._collate([item])))) if self._collate else as_item(item)
        return item if self.labels is None else Item(item.image, self.labels[row])

    @property
    def are_embeddings(self) -> bool:
        with restored_generators():
            first = as_floats(self[0].image) if len(self) else None
        return first is not None and first.ndim == 1

    def origins(self) -> list[object]:
        """What tells, unread, that an item is the same as one of other data: its file, or its Dataset and row."""
        return [_origin(self.data, row) for row in range(len(self))]

    def listed_labels(self) -> np.ndarray | None:
        """Whole numbers that can be had without reading every image. They may not be the items' own."""
        return _listed_labels(self.data) if self.labels is None else _whole_numbers(self.labels, len(self))


def as_array(data: Any) -> Any:
    """A DataFrame, a column of one, or lists of floats as an array. Rows of pandas count by position then."""
    if hasattr(data, "iloc"):
        return data.to_numpy()
    is_lists = isinstance(data, list) and data and isinstance(data[0], list) and isinstance(data[0][0], float)
    return np.array(data) if is_lists else data


def as_bytes(image: Any) -> Any:
    """A tensor as an array, and floats in [0, 1] as uint8. All else stays as it is."""
    array = image.detach().cpu() if isinstance(image, Tensor) else image
    if isinstance(array, Tensor):
        array = (array.float() if array.is_floating_point() else array).numpy()
    if not (isinstance(array, np.ndarray) and array.dtype.kind == "f"):
        return array
    if not (array.min() >= -_ROUNDING and array.max() <= 1 + _ROUNDING):
        raise OodloError(
            f"An image has floats from {array.min():.3g} to {array.max():.3g}, so its range is not known. Give uint8, "
            "or floats in [0, 1] that are not normalised. Only a model of your own, as model=, takes any floats."
        )
    return np.rint(255 * array.clip(0, 1)).astype(np.uint8)


def as_floats(image: Any) -> Tensor | None:
    """The input of a user's network, or None if the image is no array of floats."""
    if isinstance(image, np.ndarray) and image.dtype.kind == "f":
        return torch.tensor(np.ascontiguousarray(image))
    return image.as_subclass(Tensor) if isinstance(image, Tensor) and image.is_floating_point() else None


def channels_last(image: np.ndarray, channels: int = 3) -> np.ndarray:
    """(H, W, C) from (H, W), (H, W, C) or (C, H, W). `channels` is a further count that is plausible."""
    counts = (1, 3, 4, channels)
    is_first = image.ndim == 3 and image.shape[0] in counts and image.shape[2] not in counts
    return np.moveaxis(image, 0, 2) if is_first else np.atleast_3d(image)


@contextmanager
def restored_generators() -> Iterator[None]:
    """Python's, NumPy's and torch's, which the user's transforms and samplers draw from."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _unbatched(batch: Item) -> Iterator[Item]:
    has_labels = hasattr(batch.label, "__len__") and getattr(batch.label, "ndim", None) != 0
    for row, image in enumerate(batch.image):
        yield Item(image, batch.label[row] if has_labels and len(batch.label) == len(batch.image) else None)


def _has_own_collation(loader: DataLoader[Any]) -> bool:
    return loader.collate_fn is not torch_data.default_collate


def _sampled_rows(loader: DataLoader[Any]) -> Sequence[int]:
    batches: Any = loader.batch_sampler
    sampler = batches.sampler if type(batches) is torch_data.BatchSampler else loader.sampler
    if batches is not None and type(batches) is not torch_data.BatchSampler:
        sampler = (row for batch in batches for row in batch)
    if isinstance(sampler, torch_data.RandomSampler):  # It would use up its own generator.
        return range(len(sampler.data_source))
    if isinstance(sampler, torch_data.WeightedRandomSampler):
        return sampler.weights.nonzero().flatten().tolist()
    with restored_generators():
        return sorted(set(map(int, sampler)))


def _origin(data: Any, row: int) -> object:
    if isinstance(data, Subset):
        return _origin(data.dataset, int(data.indices[row]))
    if isinstance(data, ConcatDataset):
        part = bisect_right(data.cumulative_sizes, row)
        return _origin(data.datasets[part], row - [0, *data.cumulative_sizes][part])
    samples = getattr(data, "samples", data)  # As ImageFolder has them.
    image = as_item(samples[row]).image if isinstance(samples, list) and len(samples) == len(data) else None
    return os.path.abspath(image) if isinstance(image, str | os.PathLike) else (id(data), row)  # noqa: PTH100


def _class_names(data: Any) -> dict[int, str]:
    """As torchvision lists them. A `target_transform` renumbers them, and classes that it merges have no name."""
    if isinstance(data, Subset):
        return _class_names(data.dataset)
    listed = getattr(data, "classes", None)
    if isinstance(getattr(data, "features", None), Mapping):  # Hugging Face's.
        listed = next((getattr(data.features[key], "names", None) for key in _LABEL_KEYS if key in data.features), None)
    renumber = getattr(data, "target_transform", None) or int
    names: dict[int, list[str]] = {}
    for number, name in enumerate(listed if isinstance(listed, list | tuple) else ()):
        with suppress(LookupError, TypeError, ValueError, RuntimeError):  # It may know only some of the classes.
            names.setdefault(int(renumber(number)), []).append(str(name))
    return {number: own[0] for number, own in names.items() if len(own) == 1}


def _listed_labels(dataset: Any) -> np.ndarray | None:
    if isinstance(dataset, Subset):
        whole = _listed_labels(dataset.dataset)
        return None if whole is None else whole[np.asarray(dataset.indices)]
    if isinstance(dataset, ConcatDataset):
        parts = [part for part in map(_listed_labels, dataset.datasets) if part is not None]
        return np.concatenate(parts) if len(parts) == len(dataset.datasets) else None
    candidates = [getattr(dataset, name, None) for name in ("targets", "labels", "_labels")]
    if isinstance(dataset, TensorDataset):
        candidates = list(dataset.tensors[1:2])
    numbers = (_whole_numbers(candidate, len(dataset)) for candidate in candidates)
    return next((each for each in numbers if each is not None), None)


def _whole_numbers(values: Any, count: int) -> np.ndarray | None:
    with suppress(ValueError, TypeError):
        labels = np.asarray(values)
        if labels.shape == (count,) and labels.dtype.kind in "iu":
            return labels
    return None
