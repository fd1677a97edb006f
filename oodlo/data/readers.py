"""How a datamodule reads a set of images, and the reader of any torch Dataset."""

import random
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from oodlo.data.in_memory import Item, Items, as_floats, restored_generators
from oodlo.errors import OodloError
from oodlo.system.machine import keep_socket_paths_short


class Request(NamedTuple):
    """Some rows of a set, with the `draw` of each for training, or with None to validate on them."""

    rows: np.ndarray
    choices: np.ndarray | None = None


class Reader:
    """A reader may augment as it reads, in `batches`, or on the device, in `to_inputs`."""

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def labels(self) -> np.ndarray:
        raise NotImplementedError

    def draw(self, random: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        """The random choices for the augmentation of some images. By default, a seed for each.

        `visits` has a number for each image, which goes up by one each time that it is trained on.
        """
        return random.integers(2**31, size=len(visits))

    def batches(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        """What lies at each request's rows, on the CPU."""
        raise NotImplementedError

    def to_inputs(self, batch: Tensor, choices: Tensor | None = None) -> Tensor:
        """From a batch on the device to what the network takes."""
        return batch


class DatasetReader(Reader):
    """Each image is read under a seed of its own, so workers, devices and interruptions change no transform.

    Args:
        name: of the argument that the set came as.
        labels: by default they are looked for in the set, or else read from all its items.
    """

    def __init__(self, dataset: Any, name: str, workers: int = 0, labels: Any = None) -> None:
        items = dataset if isinstance(dataset, Items) else Items(dataset, name)
        if not len(items):
            raise OodloError(f"{name} is empty. Give it images.")
        self.items = items
        self._items = _Batches(items)
        self._workers = workers
        if labels is not None:
            self._items.labels = _as_labels(labels, len(items), name)
        self._items.load(Request(np.arange(1)))  # So that items of the wrong kind show at once.

    def __len__(self) -> int:
        return len(self.items)

    @property
    def labels(self) -> np.ndarray:
        if self._items.labels is None:
            self._items.labels = self._items.find_labels()
        return self._items.labels

    def batches(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        loader: DataLoader[Any] = DataLoader(
            cast(Any, self._items),
            batch_size=None,
            sampler=requests,
            num_workers=self._workers,
            worker_init_fn=keep_socket_paths_short,
            generator=torch.Generator(),  # Or it would draw from that of dropout.
        )
        for images in loader:
            if isinstance(images, OodloError):
                raise images
            yield images


class _Batches:
    """What the workers get. Once `labels` are known, every item that is read must agree with them."""

    def __init__(self, items: Items) -> None:
        self.items = items
        self.name = items.name
        self.labels: np.ndarray | None = None

    def __getitem__(self, request: Request) -> Tensor | OodloError:
        try:
            return self.load(request)
        except OodloError as error:  # If it were raised, torch would wrap the message in a traceback.
            return error

    def load(self, request: Request) -> Tensor:
        seeds = request.rows if request.choices is None else request.choices
        images = []
        with restored_generators():
            for row, seed in zip(request.rows.tolist(), seeds.tolist(), strict=True):
                _seed_generators(seed)
                images.append(self._image(row))
        shapes = sorted({tuple(image.shape) for image in images})
        if len(shapes) > 1:
            raise OodloError(f"{self.name} has images of {shapes[0]} and of {shapes[1]}. Resize them to one shape.")
        return torch.stack(images) if images else torch.empty(0)

    def find_labels(self) -> np.ndarray:
        """Reading every item would decode every image, so listed labels are used if one item of each agrees."""
        with restored_generators():
            listed = self.items.listed_labels()
            if listed is not None:
                values, rows = np.unique(listed, return_index=True)
                if values.tolist() == [self._label(self.items[row]) for row in rows.tolist()]:
                    return _as_labels(listed, len(self.items), self.name)
            read = [self._label(self.items[row]) for row in range(len(self.items))]
        return _as_labels(read, len(self.items), self.name)

    def _image(self, row: int) -> Tensor:
        item = self.items[row]
        image = as_floats(item.image)
        if image is None:
            given = getattr(item.image, "dtype", type(item.image).__name__)
            raise OodloError(
                f"The items of {self.name} must be (image, label) with a float tensor as the image, not {given}. "
                "Give the data set a transform that ends in one, such as torchvision's ToTensor()."
            )
        if self.labels is not None and self._label(item) != self.labels[row]:
            raise OodloError(
                f"Item {row} of {self.name} has the label {self._label(item)}, and is listed with {self.labels[row]}. "
                "Give the labels that the items have as labels=."
            )
        return image

    def _label(self, item: Item) -> int:
        label = np.asarray(item.label.cpu() if isinstance(item.label, Tensor) else item.label)
        # One logit's labels are floats, as BCEWithLogitsLoss takes them.
        if label.size != 1 or label.dtype.kind not in "iubf" or label.item() % 1:
            raise OodloError(f"The items of {self.name} must be (image, label), with a whole number as the label.")
        return int(label.item())


def _as_labels(values: Any, count: int, name: str) -> np.ndarray:
    labels = np.asarray(values)
    if labels.shape != (count,) or labels.dtype.kind not in "iu":
        raise OodloError(f"{name} needs {count} whole numbers as its labels, not {labels.dtype} {labels.shape}.")
    if labels.min() < 0:
        raise OodloError(
            f"{name} has the label {labels.min()}. Count classes from 0, and give OOD images as outliers=."
        )
    return labels.astype(np.int64)


def _seed_generators(seed: int) -> None:
    """All three that transforms commonly draw from."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch.default_generator.manual_seed(seed)
