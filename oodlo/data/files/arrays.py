"""Images in .npz and .npy files, read a chunk at a time. What could be read in two ways is refused."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from math import prod
from pathlib import Path
from typing import IO

import numpy as np

from oodlo.data.files.near_duplicates import thumbnail
from oodlo.data.files.pixels import ImageStats
from oodlo.data.files.unpacking import most_bytes
from oodlo.data.images import Preparation, Shape, image_digest
from oodlo.data.mapped import reshape_array
from oodlo.errors import OodloError
from oodlo.system.cache import file_states

_CHUNK_BYTES = 1 << 22
_CHANNEL_COUNTS = (1, 3, 4)
# The names of the images and of their labels, in the spellings of Keras, MedMNIST and others.
_PLAIN = (("images", "labels"), ("x", "y"), ("data", "labels"), ("data", "targets"), ("arr_0", "arr_1"))
_SPLIT = (("{}_images", "{}_labels"), ("x_{}", "y_{}"), ("{}_x", "{}_y"))


class Archive:
    """An .npz file, with its arrays named in any letter case. Or an .npy file, and any labels.npy beside it."""

    def __init__(self, path: Path, limit_gb: float | None = None) -> None:
        self.path = path
        self._bare: dict[str, Path] = {}
        if path.suffix.lower() == ".npy":
            files = {"images": path, "labels": path.with_name("labels.npy")}
            self._bare = {name: file for name, file in files.items() if file.is_file()}
            self._sizes = {name: file.stat().st_size for name, file in self._bare.items()}
        else:
            with self._reading(), zipfile.ZipFile(path) as archive:
                entries = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            self._sizes = {each.filename.removesuffix(".npy"): each.file_size for each in entries}
        self.names = {name.lower(): name for name in self._sizes}
        limit = most_bytes(path, limit_gb)
        if not self._bare and sum(self._sizes.values()) > limit:
            raise OodloError(
                f"{path} holds more than the limit of {limit / 1e9:.2f} GB. If you trust it, raise "
                "files.max_unpacked_gb, or save it without compression."
            )

    @property
    def files(self) -> list[str]:
        return [str(path.resolve()) for path in self._bare.values() or [self.path]]

    def find(self, split: str | None = None) -> tuple[str, str | None] | None:
        """The names of the images and, if there are any, of their labels."""
        pairs = _PLAIN if split is None else [(images.format(split), labels.format(split)) for images, labels in _SPLIT]
        if present := [(images, labels) for images, labels in pairs if images in self.names]:
            spellings = (labels for images, labels in present if images == present[0][0])
            return present[0][0], next((labels for labels in spellings if labels in self.names), None)
        return (next(iter(self.names)), None) if split is None and len(self.names) == 1 else None

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with self._reading(), ExitStack() as stack:
            if self._bare:
                yield stack.enter_context(self._bare[name].open("rb"))
            else:
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                yield stack.enter_context(archive.open(f"{self.names[name]}.npy"))

    def header(self, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
        with self.open(name) as file:
            shape, fortran, dtype = _read_header(file)
            if not dtype.hasobject and prod(shape) * max(dtype.itemsize, 1) > self._sizes[self.names[name]]:
                raise ValueError(f"'{name}' is shorter than its shape {shape} says")
        return shape, fortran, dtype

    def read(self, name: str) -> np.ndarray:
        self.header(name)
        with self.open(name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def labels(self, name: str, count: int) -> list[str]:
        """Each image's class name. Numbers are looked up in the array `classes`, if there is one."""
        labels = self.read(name)
        if labels.ndim == 2 and labels.shape[1] == 1:
            labels = labels[:, 0]
        elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
            labels = labels.argmax(axis=1)
        if labels.dtype.kind == "f" and np.isfinite(labels).all() and (labels == labels.round()).all():
            labels = labels.astype(np.int64)
        if labels.shape != (count,) or labels.dtype.kind not in "iuUS":
            raise OodloError(
                f"'{name}' in {self.path} is {labels.dtype} {labels.shape}. "
                f"Give one whole number or one name for each of the {count} images."
            )
        if labels.dtype.kind in "iu" and "classes" in self.names:
            classes = self.read("classes")
            if labels.min() < 0 or labels.max() >= len(classes):
                raise OodloError(
                    f"'{name}' in {self.path} has labels outside its {len(classes)} 'classes'. Correct them."
                )
            labels = classes[labels]
        return [label.decode() if isinstance(label, bytes) else str(label) for label in labels.tolist()]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OodloError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
            raise OodloError(f"{self.path} cannot be read: {error}. Save plain arrays with numpy.savez.") from error


class ImageArray:
    """One array of images in an archive. `layout` is auto, channels_last or channels_first."""

    def __init__(self, archive: Archive, name: str, layout: str) -> None:
        self.archive = archive
        self.name = name
        self.layout = layout

    @property
    def title(self) -> str:
        return f"'{self.archive.names[self.name]}' in {self.archive.path}"

    @property
    def files(self) -> list[str]:
        return self.archive.files

    @property
    def key(self) -> object:
        """What tells it from any other, in the cache."""
        return [file_states(self.files), self.name, self.layout]

    def stats(self, rows: np.ndarray) -> Iterator[ImageStats]:
        for chunk in self.chunks(rows):
            yield from (ImageStats(thumbnail(image), image_digest(image), *image.shape[:2]) for image in chunk)

    def prepared(self, rows: np.ndarray, preparation: Preparation) -> Iterator[np.ndarray]:
        return (reshape_array(chunk, preparation) for chunk in self.chunks(rows))

    def __len__(self) -> int:
        return self._header[0][0]

    @cached_property
    def _header(self) -> tuple[tuple[int, ...], bool, np.dtype]:
        shape, fortran, dtype = self._stored_header()
        if len(shape) not in (3, 4) or 0 in shape or dtype.kind not in "buif":
            raise OodloError(
                f"{self.title} is {dtype} {shape}. Give numbers as (N, H, W), (N, H, W, C) or (N, C, H, W)."
            )
        return shape, fortran, dtype

    @cached_property
    def shape(self) -> Shape:
        stored = self._header[0]
        if len(stored) == 3:
            return Shape(stored[1], stored[2], 1)
        return Shape(stored[2], stored[3], stored[1]) if self._channels_first else Shape(*stored[1:])

    @cached_property
    def _channels_first(self) -> bool:
        stored = self._header[0]
        first = stored[1] in _CHANNEL_COUNTS
        last = stored[3] in _CHANNEL_COUNTS
        if self.layout == "auto" and first == last:
            raise OodloError(
                f"{self.title} has the shape {stored}, whose channels could be its second axis or its last. "
                "Say which with files.array_layout=channels_first or channels_last."
            )
        return first if self.layout == "auto" else self.layout == "channels_first"

    def chunks(self, rows: Sequence[int] | np.ndarray | None = None) -> Iterator[np.ndarray]:
        """uint8 (n, H, W, C) pieces of all images, or of those in the ascending `rows`."""
        wanted = np.ones(len(self), bool) if rows is None else np.isin(np.arange(len(self)), rows)
        white = self._white
        start = 0
        for stored in self._stored_chunks():
            chunk = stored[wanted[start : start + len(stored)]]
            start = start + len(stored)
            if chunk.ndim == 3:
                chunk = chunk[..., None]
            elif self._channels_first:
                chunk = chunk.transpose(0, 2, 3, 1)
            if len(chunk):
                scaled = chunk if white == 255 else np.rint(chunk.astype(np.float32) * (255 / white))
                yield scaled.astype(np.uint8, order="C")

    @cached_property
    def _white(self) -> int:
        dtype = self._header[2]
        ranges = np.array([(chunk.min(), chunk.max()) for chunk in self._stored_chunks()], dtype=np.float64)
        low = ranges[:, 0].min()
        high = ranges[:, 1].max()
        white = 255
        if dtype.kind in "bf":
            white = 1
        elif (dtype.kind, dtype.itemsize) == ("u", 2):
            white = 65535
        # Resizing can push a float a rounding error past the range.
        if not (low >= -1e-4 and high <= white + 1e-4):
            reason = "they may run to 255, or be normalised" if dtype.kind == "f" else "their white level is unknown"
        elif 0 < high <= white / 255 and white > 1:
            reason = f"white may be {white}, or {white // 257 or 1}"
        else:
            return white
        raise OodloError(
            f"{self.title} holds {dtype} values from {low:g} to {high:g}, which is ambiguous: {reason}. "
            "Save the images as uint8 from 0 to 255, or as floats from 0 to 1."
        )

    def _stored_header(self) -> tuple[tuple[int, ...], bool, np.dtype]:
        return self.archive.header(self.name)

    def _stored_chunks(self) -> Iterator[np.ndarray]:
        shape, fortran, dtype = self._header
        image_bytes = int(np.prod(shape[1:])) * dtype.itemsize
        step = max(1, _CHUNK_BYTES // image_bytes)
        if fortran:  # Its images are interleaved, so it must be read whole.
            yield from np.split(self.archive.read(self.name), range(step, shape[0], step))
            return
        with self.archive.open(self.name) as file:
            _read_header(file)
            for start in range(0, shape[0], step):
                count = min(step, shape[0] - start)
                yield np.frombuffer(file.read(count * image_bytes), dtype).reshape(count, *shape[1:])


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    return npy.read_array_header_1_0(file) if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0(file)
