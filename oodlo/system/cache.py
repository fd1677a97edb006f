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
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
from filelock import FileLock, Timeout

from oodlo.system.files import PARTIAL, atomic_write, json_digest, partial_sibling, remove, remove_partials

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
    "features": Kind(2, _NETWORKS + _DECODERS),
    "logits": Kind(2, _NETWORKS + _DECODERS),
    "report": Kind(2, ("matplotlib",)),
}
_MAPPED_BYTES = 1 << 20  # A larger entry is a memory map.
_PIECE_BYTES = 1 << 20
_FOLDER = ".files"
_SOURCES = "_sources"
_ALIGNMENT = 64
_TRAILER = struct.Struct("<QII")  # Where the arrays end, their checksum, and that of their description.
_checked: dict[Path, object] = {}  # A process checks a large entry once, unless its file changes.


@dataclass(frozen=True)
class Entry:
    """On disk: the arrays' bytes, their description as JSON, and the `_TRAILER`."""

    path: Path

    def get(
        self,
        make: Callable[[], Chunks],
        sources: Sequence[str] = (),
        is_valid: Callable[[Arrays], bool] = lambda _: True,
    ) -> Arrays:
        """The arrays. If they are absent, damaged or not valid, one process makes them while the others wait.

        `sources` are the files that the key has the `file_states` of. Once they change, `clean` frees the entry.
        """
        arrays = self.read()
        if arrays is not None and is_valid(arrays):
            return arrays
        with self.lock():
            arrays = self.read()
            if arrays is None or not is_valid(arrays):
                remove_partials(self.path)
                self.write(chain(_noted(sources), make()))
                arrays = self.read(check=False)
        assert arrays is not None
        return arrays

    def get_folder(self, fill: Callable[[Path], None], sources: Sequence[str] = ()) -> Path:
        """`get` for a folder of files, which lies beside the entry. The entry has their states."""
        folder = self.path.with_suffix(_FOLDER)

        def states() -> str:
            files = sorted(path for path in folder.rglob("*") if not path.is_dir())
            return file_states(files, folder)

        def make() -> Chunks:
            remove_partials(folder)
            staging = partial_sibling(folder)
            try:
                fill(staging)
                remove(folder)
                staging.replace(folder)
            finally:
                remove(staging)
            yield "states", np.array(states())

        self.get(make, sources, lambda stored: folder.is_dir() and stored["states"].item() == states())
        return folder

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
            file.write(description + _TRAILER.pack(file.tell(), checksum, self._checksum_of(description)))

    def read(self, check: bool = True) -> Arrays | None:
        """Read-only arrays, or None. A damaged entry is removed. Without `check`, the arrays may still be damaged.

        A large entry is a memory map, and holds a file open for as long as one of its arrays lives.
        """
        try:
            with self.path.open("rb") as file:
                status = os.fstat(file.fileno())
                is_large = status.st_size > _MAPPED_BYTES
                content = np.memmap(file, mode="r") if is_large else np.frombuffer(file.read(), np.uint8)
                end, checksum, description_checksum = _TRAILER.unpack(content[-_TRAILER.size :].tobytes())
                description = content[end : -_TRAILER.size].tobytes()
                if self._checksum_of(description) != description_checksum:
                    raise ValueError("its description is not the recorded one")
                state = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, checksum)
                if check and not (is_large and _checked.get(self.path) == state):
                    if _checksum_of_start(file, end) != checksum:
                        raise ValueError("its checksum is not the recorded one")
                    _checked[self.path] = state
            return {name: _view(content, **place) for name, place in json.loads(description).items()}
        except FileNotFoundError:
            return None
        except (ValueError, struct.error) as error:
            self.discard(str(error))
            return None

    def discard(self, cause: str) -> None:
        log.warning("%s is damaged: %s. Computing it again.", self.path, cause)
        self.path.unlink(missing_ok=True)

    def _checksum_of(self, description: bytes) -> int:
        """With the entry's own name, so that another entry's file never passes for it."""
        return zlib.crc32(f"{self.path.parent.name}/{self.path.name}".encode() + description)


def _checksum_of_start(file: IO[bytes], length: int) -> int:
    """Read in pieces, as pages of a memory map would count as the job's memory."""
    file.seek(0)
    checksum = 0
    for start in range(0, length, _PIECE_BYTES):
        checksum = zlib.crc32(file.read(min(_PIECE_BYTES, length - start)), checksum)
    return checksum


def _noted(sources: Sequence[str]) -> Chunks:
    if sources:
        paths = [os.path.abspath(path) for path in sources]  # noqa: PTH100
        note = json.dumps([file_states(paths), paths]).encode()
        yield _SOURCES, np.frombuffer(zlib.compress(note, 1), np.uint8)


def _has_lost_its_sources(path: Path) -> bool:
    arrays = Entry(path).read(check=False) or {}
    with suppress(KeyError, zlib.error):
        states, paths = json.loads(zlib.decompress(arrays[_SOURCES].tobytes()))
        return bool(states != file_states(paths))
    return False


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


def user_cache() -> Path:
    """The cache of `oodlo.fit`, which has no run store."""
    if shared := os.environ.get("OODLO_CACHE"):
        return Path(shared).expanduser().absolute()
    return _caches_home() / "oodlo"


def is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


def _caches_home() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")


def file_states(paths: Iterable[str | Path], base: Path | None = None) -> str:
    """A key for some files, which changes when any of them does. It has their paths from `base` on."""
    digest = hashlib.sha256()
    for path in paths:
        try:
            status = os.stat(path)  # noqa: PTH116
            # The change time also moves when a tool restores the modification time.
            state: object = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        except OSError as error:
            state = error.errno
        digest.update(repr((str(path).removeprefix(str(base or "")), state)).encode())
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


def clean(root: Path, dry_run: bool, everything: bool = False) -> Iterator[tuple[Path, int]]:
    """Delete other versions' entries, those of files that have changed, and what killed jobs have left.

    Yields each path with its size in bytes. Only names that oodlo gives are touched, since `paths.cache` may be a
    folder that holds other things too. With `everything`, all entries go that are not in use.
    """
    _claim.cache_clear()
    for kind in KINDS:
        for folder in sorted(root.glob(f"{kind}/*/")):
            if not (re.fullmatch("[0-9a-f]{16}", folder.name) and folder.with_suffix(".lock").exists()):
                continue
            with suppress(BlockingIOError), _claim.__wrapped__(folder, exclusive=True):
                is_kept = folder.name == _version(kind) and not everything
                unusable = list(_unusable_in(folder)) if is_kept else [folder]
                yield from (_remove(path, dry_run) for path in unusable)


def _unusable_in(folder: Path) -> Iterator[Path]:
    yield from folder.rglob(f".*{PARTIAL}")
    for path in folder.glob("?" * 32):
        if path.is_file() and _has_lost_its_sources(path):
            yield from filter(Path.exists, (path, path.with_suffix(_FOLDER)))


def _remove(path: Path, dry_run: bool) -> tuple[Path, int]:
    is_folder = path.is_dir() and not path.is_symlink()
    files = [each for each in path.rglob("*") if not each.is_dir()] if is_folder else [path]
    size = sum(file.lstat().st_size for file in files)
    if not dry_run:
        remove(path)
    return path, size
