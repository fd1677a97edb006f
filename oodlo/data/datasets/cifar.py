"""CIFAR-10 and CIFAR-100 (Krizhevsky, Nair and Hinton), from the publishers' Python batches."""

import logging
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from oodlo.data.datasets.download import Published, fetch
from oodlo.data.images import Dataset, ImageSet
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

CIFAR10 = Published(
    "https://www.cs.toronto.edu/~kriz/cifar-10-python.tar.gz",
    "c58f30108f718f92721af3b95e74349a",
    "cifar-10-python.tar.gz",
    tuple(
        f"cifar-10-batches-py/{name}"
        for name in ("batches.meta", "test_batch", *(f"data_batch_{number}" for number in range(1, 6)))
    ),
)
CIFAR100 = Published(
    "https://www.cs.toronto.edu/~kriz/cifar-100-python.tar.gz",
    "eb9058c3a382ffc7106e4002c42a8d85",
    "cifar-100-python.tar.gz",
    tuple(f"cifar-100-python/{name}" for name in ("meta", "test", "train")),
)


def cifar10(root: DataRoot) -> Dataset:
    """CIFAR-10.

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    meta, test, *train = _files(CIFAR10, root)
    return _checked(
        "CIFAR-10", Dataset(_images(train, "labels"), _images([test], "labels"), _names(meta, "label_names"))
    )


def cifar100(root: DataRoot) -> Dataset:
    """CIFAR-100, with its 20 superclasses as groups.

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    meta, test, train = _files(CIFAR100, root)
    fine, coarse = map(np.asarray, _fields(train, "fine_labels", "coarse_labels"))
    groups = [np.unique(fine[coarse == group]).tolist() for group in np.unique(coarse)]
    parts = _images([train], "fine_labels"), _images([test], "fine_labels")
    return _checked("CIFAR-100", Dataset(*parts, _names(meta, "fine_label_names"), groups))


def cifar10_test(root: DataRoot) -> ImageSet:
    """CIFAR-10's test images.

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    return _images([_files(CIFAR10, root)[1]], "labels")


def cifar100_test(root: DataRoot, classes: Sequence[int] | None = None) -> ImageSet:
    """CIFAR-100's test images.

    Args:
        root: the config's `paths`, `download` and `files`.
        classes: the numbers of those to take. By default, all.
    """
    images = _images([_files(CIFAR100, root)[1]], "fine_labels")
    return images if classes is None else images.subset(np.flatnonzero(np.isin(images.targets, classes)))


def _files(source: Published, root: DataRoot) -> list[Path]:
    base = fetch(source, root)
    return [base / name for name in source.contents]


def _checked(title: str, dataset: Dataset) -> Dataset:
    if (len(dataset.train), len(dataset.test)) != (50_000, 10_000):
        log.warning(
            "This %s has %d training and %d test images. The published one has 50000 and 10000.",
            title,
            len(dataset.train),
            len(dataset.test),
        )
    return dataset


def _images(batches: Sequence[Path], label_key: str) -> ImageSet:
    images = []
    labels = []
    for path in batches:
        rows, targets = _fields(path, "data", label_key)
        if not isinstance(rows, np.ndarray) or rows.dtype != np.uint8 or rows.shape != (len(targets), 3072):
            raise _not_cifar(path, "its data is not one row of 3072 bytes for each label")
        images.append(rows.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1))
        labels.extend(targets)
    return ImageSet(np.concatenate(images, out=np.empty((len(labels), 32, 32, 3), np.uint8)), np.array(labels))


def _names(path: Path, key: str) -> list[str]:
    return [_text(name) for name in _fields(path, key)[0]]


def _text(value: bytes | str) -> str:
    return value.decode() if isinstance(value, bytes) else value


def _fields(path: Path, *keys: str) -> list[Any]:
    with path.open("rb") as file:
        try:
            content = {_text(key): value for key, value in _ArraysOnly(file, encoding="bytes").load().items()}
        except Exception as error:  # A broken pickle can raise nearly anything.
            raise _not_cifar(path, str(error) or type(error).__name__) from error
    if absent := [key for key in keys if key not in content]:
        raise _not_cifar(path, f"it has no '{absent[0]}'")
    return [content[key] for key in keys]


def _not_cifar(path: Path, cause: str) -> OodloError:
    return OodloError(f"{path} is not a CIFAR batch: {cause}. Move {path.parent} away to have it fetched afresh.")


def _latin1(text: str, encoding: str) -> bytes:
    """How Python 3 writes bytes in pickle protocol 2."""
    return text.encode("latin1")


def _plain_dtype(*arguments: Any) -> np.dtype:
    dtype: np.dtype = np.dtype(*arguments)
    if dtype.kind not in "iu":
        raise pickle.UnpicklingError(f"it holds an array of {dtype}")
    return dtype


def _empty_array(*_: object) -> np.ndarray:
    """Stands in for NumPy's `_reconstruct`. The pickle then fills the array."""
    return np.empty(0, np.uint8)


def _array_from_buffer(buffer: bytes, dtype: np.dtype, shape: tuple[int, ...], order: Any) -> np.ndarray:
    return np.frombuffer(buffer, dtype).reshape(shape, order=order)


class _ArraysOnly(pickle.Unpickler):
    """Builds arrays of integers, and refuses everything else that a pickle may ask to have called."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = {
            "_codecs.encode": _latin1,
            "numpy.core.multiarray._reconstruct": _empty_array,
            "numpy.core.numeric._frombuffer": _array_from_buffer,
            "numpy.dtype": _plain_dtype,
            "numpy.ndarray": None,
        }
        path = f"{module}.{name}".replace("numpy._core.", "numpy.core.")
        if path not in allowed:
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, and only plain arrays are allowed")
        return allowed[path]
