"""Sets that are too large for a decoded copy. Each image is read from its file whenever it is needed."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from oodlo.data.files.pixels import READ_ERRORS, read_image, reason_of
from oodlo.data.images import ImageSet, Preparation, image_digest
from oodlo.errors import OodloError
from oodlo.system.machine import keep_socket_paths_short, reader_count

if TYPE_CHECKING:
    from torch import Tensor

# Starting workers takes a GPU as long as a shard does. They hold no state, so any later reading takes them over.
_idle_loaders: dict[tuple[int, bool], list[Any]] = {}


@dataclass(frozen=True, eq=False)
class ImageFiles:
    """Stands in for a uint8 (N, H, W, C) array. `paths` is an array of strings.

    Attributes:
        expected: for each file, the digest of its pixels, or its size and time of change. What is computed from a
            image is cached under its digest, so one that has changed since must not be read.
    """

    paths: np.ndarray
    preparation: Preparation
    expected: np.ndarray | None = None
    dtype = np.dtype(np.uint8)

    @classmethod
    def joined(cls, parts: Sequence["ImageFiles"]) -> "ImageFiles":
        known = [part.expected for part in parts if part.expected is not None]
        expected = np.concatenate(known) if len(known) == len(parts) else None
        return cls(np.concatenate([part.paths for part in parts]), parts[0].preparation, expected)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.paths), *self.preparation.shape

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, rows: Any) -> np.ndarray:
        if isinstance(rows, slice):
            rows = range(len(self))[rows]
        rows = np.asarray(rows, np.int64)
        pixels = np.empty((rows.size, *self.preparation.shape), np.uint8)
        for at, row in enumerate(rows.flat):
            pixels[at] = self._read(int(row))
        return pixels.reshape(*rows.shape, *self.preparation.shape)

    def _read(self, row: int) -> np.ndarray:
        path = self.paths[row]
        try:
            with open(path, "rb") as file:  # noqa: PTH123
                pixels = read_image(file, self.preparation)[0]
                status = os.fstat(file.fileno())
        except READ_ERRORS as error:
            raise OodloError(f"{path} cannot be read: {reason_of(error)}. Replace it, and run again.") from error
        if self.expected is not None:
            by_pixels = self.expected.dtype.kind == "S"
            state = np.array(image_digest(pixels), "S16") if by_pixels else [status.st_size, status.st_mtime_ns]
            if not np.array_equal(state, self.expected[row]):
                raise OodloError(
                    f"{path} has changed since this command began. Run it again once the files are at rest."
                )
        return pixels

    def subset(self, rows: np.ndarray) -> "ImageFiles":
        return ImageFiles(self.paths[rows], self.preparation, None if self.expected is None else self.expected[rows])

    def batches(self, batches: Iterable[np.ndarray], workers: int | None, pinned: bool) -> Iterator["Tensor"]:
        """The images at each array of rows, which a DataLoader's workers read ahead."""
        workers = workers or reader_count()
        idle = _idle_loaders.setdefault((workers, pinned), [])
        if not idle:
            idle.append(_new_loader(workers, pinned))
        loader = idle.pop()
        loader.sampler[:] = map(self.subset, batches)
        for pixels in loader:
            if isinstance(pixels, OodloError):
                raise pixels
            yield pixels
        idle.append(loader)


def _new_loader(workers: int, pinned: bool) -> Any:
    import torch

    return torch.utils.data.DataLoader(
        cast(Any, _Reader()),
        batch_size=None,
        sampler=[],
        num_workers=workers,
        pin_memory=pinned,
        persistent_workers=True,
        worker_init_fn=keep_socket_paths_short,
        generator=torch.Generator(),  # Or it would draw from that of dropout.
    )


class _Reader:
    def __getitem__(self, files: ImageFiles) -> np.ndarray | OodloError:
        try:
            return files[:]
        except OodloError as error:  # If it were raised, torch would wrap the message in a traceback.
            return error


def unopened_files(base: Path, names: Sequence[str], preparation: Preparation) -> tuple[ImageSet, list[str]]:
    """A set of files below `base`, and those that are missing. A file counts by its name, size and time of change."""
    paths = np.array([f"{base}/{name}" for name in names], object)
    states = np.full((len(names), 2), -1)
    for at, path in enumerate(paths):
        try:
            status = os.stat(path)  # noqa: PTH116
        except OSError:
            continue
        states[at] = status.st_size, status.st_mtime_ns
    how = repr(preparation)
    keys = (f"{name} {state.tolist()} {how}".encode() for name, state in zip(names, states, strict=True))
    digests = np.fromiter((hashlib.sha256(key).digest()[:16] for key in keys), "S16", len(names))
    # Archives keep whole seconds only, and a set that is unpacked on another node is to keep its identity.
    origin = hashlib.sha256("\n".join(names).encode() + (states // [1, 10**9]).astype("<i8").tobytes()).hexdigest()
    images = ImageSet(ImageFiles(paths, preparation, states), origin=preparation.origin(origin), paths=paths)
    return images.set_row_digests(digests), list(paths[states[:, 0] < 0])


def is_too_large(count: int, preparation: Preparation, max_decoded_gb: float) -> bool:
    return count * prod(preparation.shape) > 1e9 * max_decoded_gb
