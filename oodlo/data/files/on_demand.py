"""Sets that are too large for a decoded copy. Each picture is read from its file whenever it is needed."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from oodlo.data.files.pictures import READ_ERRORS, read_picture, reason_of
from oodlo.data.images import ImageSet, Preparation
from oodlo.errors import OodloError
from oodlo.machine import reader_count

if TYPE_CHECKING:
    from torch import Tensor

# Starting workers takes a GPU as long as a shard does. They hold no state, so any later reading takes them over.
_idle_loaders: dict[tuple[int, bool], list[Any]] = {}


@dataclass(frozen=True, eq=False)
class PictureFiles:
    """Stands in for a uint8 (N, H, W, C) array. `paths` is an array of strings."""

    paths: np.ndarray
    preparation: Preparation
    dtype = np.dtype(np.uint8)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.paths), *self.preparation.shape

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, rows: Any) -> np.ndarray:
        paths = np.asarray(self.paths[rows], object)
        pixels = np.empty((paths.size, *self.preparation.shape), np.uint8)
        for at, path in enumerate(paths.flat):
            try:
                with open(path, "rb") as file:  # noqa: PTH123
                    pixels[at] = read_picture(file, self.preparation)[0]
            except READ_ERRORS as error:
                raise OodloError(f"{path} cannot be read: {reason_of(error)}. Replace it, and run again.") from error
        return pixels.reshape(*paths.shape, *self.preparation.shape)

    def subset(self, rows: np.ndarray) -> "PictureFiles":
        return replace(self, paths=self.paths[rows])

    def batches(self, batches: Iterable[np.ndarray], workers: int | None, pinned: bool) -> Iterator["Tensor"]:
        """The pictures at each array of rows, which a DataLoader's workers read ahead."""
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
        generator=torch.Generator(),  # Or it would draw from that of dropout.
    )


class _Reader:
    def __getitem__(self, files: PictureFiles) -> np.ndarray | OodloError:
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
    images = ImageSet(PictureFiles(paths, preparation), origin=preparation.origin(origin))
    return images.knowing(digests), list(paths[states[:, 0] < 0])


def is_too_large(count: int, preparation: Preparation, max_decoded_gb: float) -> bool:
    return count * prod(preparation.shape) > 1e9 * max_decoded_gb
