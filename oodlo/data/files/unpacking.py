"""Unpack a zip or tar file: plain files only, inside one folder, up to a stated size."""

import bz2
import gzip
import logging
import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any

from oodlo.cache import cache_entry, file_states
from oodlo.errors import DamagedFileError, OodloError
from oodlo.interruption import raise_if_interrupted

log = logging.getLogger(__name__)

ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_ERRORS = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, OSError, RuntimeError)
_LEAST_LIMIT = 1 << 28
_LARGEST_RATIO = 100  # Pictures hardly compress.
_ENTRY_BYTES = 4096  # What even an empty file costs.
_LARGEST_READ = 1 << 22
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}

Entry = tuple[str, int, Callable[[], IO[bytes] | None] | None]  # A name, a size, and how to read it if it is a file.


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVE_SUFFIXES) and path.is_file()


def unpacked(archive: Path, cache: Path, limit_gb: float | None) -> Path:
    """The folder in the cache that has the archive's content."""

    def fill(folder: Path) -> None:
        log.info("Unpacking %s", archive)
        try:
            extract(archive, folder, limit_gb)
        except DamagedFileError as error:
            raise OodloError(f"{error} If you trust it, unpack it yourself.") from error

    return cache_entry(cache, "archives", file_states([archive.resolve()])).get_folder(fill, [str(archive.resolve())])


def extract(archive: Path, folder: Path, limit_gb: float | None = None) -> None:
    """The default limit is 100 times the archive's size, and at least 256 MB."""
    try:
        _extract(archive, folder, 1e9 * (limit_gb or 0) or max(_LEAST_LIMIT, _LARGEST_RATIO * archive.stat().st_size))
    except _ERRORS as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise DamagedFileError(f"{archive} cannot be unpacked: {error}.") from error


def _extract(archive: Path, folder: Path, limit: float) -> None:
    total = 0
    folder.mkdir(parents=True)
    entries = _zip_entries(archive) if zipfile.is_zipfile(archive) else _tar_entries(archive)
    for entry, size, read in entries:
        raise_if_interrupted()
        name = PurePosixPath(entry.replace("\\", "/"))
        if name.is_absolute() or ".." in name.parts or (name.parts and name.parts[0].endswith(":")):
            raise tarfile.TarError(f"its entry {entry!r} is not a plain file inside the archive's folder")
        total = total + max(size, _ENTRY_BYTES)
        if total > limit:
            raise tarfile.TarError(f"it holds more than the limit of {limit / 1e9:.2f} GB (files.max_unpacked_gb)")
        content = read() if read else None
        if content:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with content, (folder / name).open("wb") as file:
                shutil.copyfileobj(content, file)


def _zip_entries(archive: Path) -> Iterator[Entry]:
    with zipfile.ZipFile(archive) as opened:
        for entry in opened.infolist():
            if stat.S_IFMT(entry.external_attr >> 16) not in (0, stat.S_IFREG, stat.S_IFDIR):
                raise zipfile.BadZipFile(
                    f"its entry {entry.filename!r} is not a plain file inside the archive's folder"
                )
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # For the others, zipfile expands a block in memory whatever its size.
                raise zipfile.BadZipFile("it is compressed by another method than deflate")
            name = entry.filename
            if not entry.flag_bits & 0x800:  # macOS writes UTF-8 without saying so.
                with suppress(UnicodeError):
                    name = name.encode("cp437").decode()
            yield name, entry.file_size, None if entry.is_dir() else lambda entry=entry: opened.open(entry)  # type: ignore[misc]


def _tar_entries(archive: Path) -> Iterator[Entry]:
    with archive.open("rb") as file:
        opener = _OPENERS.get(file.read(2), open)
    with opener(archive, "rb") as stream, tarfile.open(fileobj=_SmallReads(stream), mode="r:") as opened:  # type: ignore[call-overload]
        for entry in opened:
            if not (entry.isfile() or entry.isdir()):
                raise tarfile.TarError(f"its entry {entry.name!r} is not a plain file inside the archive's folder")
            yield entry.name, entry.size, lambda entry=entry: opened.extractfile(entry)  # type: ignore[misc]
        # gzip checks its CRC only at the end of the stream, which tarfile does not reach.
        if len(stream.read(_LARGEST_READ)) == _LARGEST_READ:
            raise tarfile.TarError("it goes on after its last entry")


class _SmallReads:
    """tarfile reads a header whole, whatever size it claims."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        self.seek = stream.seek
        self.tell = stream.tell
        self.seekable = stream.seekable

    def read(self, size: int) -> bytes:
        if size > _LARGEST_READ:
            raise tarfile.TarError("one of its headers is too large")
        return self._stream.read(size)
