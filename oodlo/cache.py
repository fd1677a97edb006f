"""The one disk cache, under `paths.cache`. An entry is KIND/VERSION/KEY, and holds named arrays.

KEY is a digest of an entry's inputs, and VERSION of its kind's number and libraries. So an entry can be absent but
never stale. A process holds a shared lock on each version that it uses, which keeps `clean` away from it.
"""

import hashlib
import json
import logging
import os
import re
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
from filelock import FileLock, Timeout

from oodlo.files import PARTIAL, atomic_write, json_digest, remove, remove_partials, staged_folder

log = logging.getLogger(__name__)

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
Chunks = Iterable[tuple[str, np.ndarray]]  # Consecutive arrays of one name are joined along their first axis.

_DECODERS = ("pillow", "pillow-heif", "imagecodecs")
_NETWORKS = ("torch", "torchvision", "timm", "transformers")


class Kind(NamedTuple):
    """Raise `number` with any change to what entries of the kind hold. tests/test_versions.py notices most."""

    number: int
    libraries: tuple[str, ...] = ()


KINDS = {
    "archives": Kind(1),
    "images": Kind(1, _DECODERS),
    "image_stats": Kind(1, _DECODERS),
    "arrays": Kind(1, _DECODERS),
    "features": Kind(1, _NETWORKS + _DECODERS),
    "logits": Kind(1, _NETWORKS + _DECODERS),
    "report": Kind(1, ("matplotlib",)),
}
_MAPPED_BYTES = 1 << 20  # A larger entry is a memory map.
_CHECKED_BYTES = 1 << 26  # Of a larger entry, only the size is checked.
_ALIGNMENT = 64
_TRAILER = struct.Struct("<QII")  # Where the arrays end, their checksum, and that of their description.


@dataclass(frozen=True)
class Entry:
    """On disk: the arrays' bytes, their description as JSON, and the `_TRAILER`."""

    path: Path

    def get(self, make: Callable[[], Chunks]) -> Arrays:
        """The arrays. If they are absent or damaged, one process makes them while the others wait."""
        arrays = self.read()
        if arrays is None:
            with self.lock():
                arrays = self.read()
                if arrays is None:
                    remove_partials(self.path)
                    self.write(make())
                    arrays = self.read(check=False)
        assert arrays is not None
        return arrays

    def get_folder(self, fill: Callable[[Path], None]) -> Path:
        """`get` for an entry that is a folder of files."""
        if self.path.is_dir():
            return self.path
        with self.lock():
            if not self.path.is_dir():
                remove_partials(self.path)
                with staged_folder(self.path) as staging:
                    fill(staging)
        return self.path

    def lock(self, timeout: float = -1) -> FileLock:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return FileLock(self.path.with_suffix(".lock"), timeout=timeout)

    def write(self, chunks: Chunks) -> None:
        described: dict[str, Any] = {}
        checksum = 0
        with atomic_write(self.path) as file:
            for name, array in chunks:
                content = array.tobytes()
                if name in described:
                    described[name]["shape"][0] += len(array)
                else:
                    padding = bytes(-file.tell() % _ALIGNMENT)
                    dtype = np.lib.format.dtype_to_descr(array.dtype)
                    described[name] = {"at": file.tell() + len(padding), "dtype": dtype, "shape": list(array.shape)}
                    content = padding + content
                file.write(content)
                checksum = zlib.crc32(content, checksum)
            description = json.dumps(described).encode()
            file.write(description + _TRAILER.pack(file.tell(), checksum, zlib.crc32(description)))

    def read(self, check: bool = True) -> Arrays | None:
        """Read-only arrays, or None. A damaged entry is removed."""
        try:
            mapped = self.path.stat().st_size > _MAPPED_BYTES
            content = np.memmap(self.path, mode="r") if mapped else np.frombuffer(self.path.read_bytes(), np.uint8)
            end, checksum, description_checksum = _TRAILER.unpack(content[-_TRAILER.size :].tobytes())
            description = content[end : -_TRAILER.size].tobytes()
            is_whole = not check or end > _CHECKED_BYTES or zlib.crc32(content[:end].data) == checksum
            if not is_whole or zlib.crc32(description) != description_checksum:
                raise ValueError("its checksum is not the recorded one")
            return {name: _view(content, **place) for name, place in json.loads(description).items()}
        except FileNotFoundError:
            return None
        except (ValueError, struct.error) as error:
            log.warning("%s is damaged: %s. Computing it again.", self.path, error)
            self.path.unlink(missing_ok=True)
            return None


def claimed(work: Sequence[T], entry_of: Callable[[T], Entry]) -> Iterator[T]:
    """Each piece of work, with its entry locked. Those that other processes hold come last, so nobody waits idle."""
    taken = []
    for piece in work:
        try:
            lock = entry_of(piece).lock(timeout=0).acquire()
        except Timeout:
            taken.append(piece)
            continue
        with lock:
            yield piece
    for piece in taken:
        with entry_of(piece).lock():
            yield piece


def _view(content: np.ndarray, at: int, dtype: Any, shape: list[int]) -> np.ndarray:
    dtype = np.lib.format.descr_to_dtype(dtype)
    return content[at : at + dtype.itemsize * int(np.prod(shape))].view(dtype).reshape(shape)


def cache_entry(root: Path, kind: str, key: object) -> Entry:
    """`key` is plain data that tells apart any two results that the same code can give."""
    folder = root.absolute() / kind / _version(kind)
    with suppress(OSError):  # Somebody else's cache may still be read.
        _claim(folder)
    return Entry(folder / json_digest(key)[:32])


def file_states(paths: Iterable[str | Path]) -> str:
    """A key for some files, which changes when any of them does."""
    digest = hashlib.sha256()
    for path in paths:
        try:
            status = os.stat(path)  # noqa: PTH116
            # The change time also moves when a tool restores the modification time.
            state: object = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError as error:
            state = error.errno
        digest.update(repr((str(path), state)).encode())
    return digest.hexdigest()


@cache
def _version(kind: str) -> str:
    parts = [str(KINDS[kind].number)]
    for library in KINDS[kind].libraries:
        with suppress(PackageNotFoundError):
            parts.append(version(library))
    return json_digest(parts)[:16]


@lru_cache(maxsize=4 * len(KINDS))
def _claim(folder: Path, exclusive: bool = False) -> IO[bytes]:
    """The lock lasts as long as the file stays open. It lies beside the folder, and is never removed."""
    import fcntl

    folder.parent.mkdir(parents=True, exist_ok=True)
    file = folder.with_suffix(".lock").open("a+b")
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
    return file


def clean(root: Path, dry_run: bool, obsolete: Iterable[Path] = ()) -> Iterator[tuple[Path, int]]:
    """Delete other versions' entries, what killed jobs have left, and the `obsolete` paths. Yields each with its bytes.

    Only names that oodlo gives are touched, since `paths.cache` may be a folder that holds other things too.
    """
    _claim.cache_clear()
    yield from (_remove(path, dry_run) for path in obsolete)
    for kind in KINDS:
        for folder in sorted(root.glob(f"{kind}/*/")):
            if not (re.fullmatch("[0-9a-f]{16}", folder.name) and folder.with_suffix(".lock").exists()):
                continue
            with suppress(BlockingIOError), _claim.__wrapped__(folder, exclusive=True):
                unusable = list(folder.rglob(f".*{PARTIAL}")) if folder.name == _version(kind) else [folder]
                yield from (_remove(path, dry_run) for path in unusable)


def _remove(path: Path, dry_run: bool) -> tuple[Path, int]:
    is_folder = path.is_dir() and not path.is_symlink()
    files = [each for each in path.rglob("*") if not each.is_dir()] if is_folder else [path]
    size = sum(file.lstat().st_size for file in files)
    if not dry_run:
        remove(path)
    return path, size
