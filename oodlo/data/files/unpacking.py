"""Unpack a zip or tar file: plain files only, inside one folder, up to a stated size."""

import logging
import lzma
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePosixPath

from oodlo.errors import DamagedFileError, OodloError
from oodlo.system.cache import cache_entry, file_states
from oodlo.system.interruption import raise_if_interrupted

log = logging.getLogger(__name__)

ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_ERRORS = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, OSError, RuntimeError)
_LEAST_LIMIT = 1 << 28
_LARGEST_RATIO = 100  # Images hardly compress.
_ENTRY_BYTES = 4096  # What even an empty file costs.
_LARGEST_READ = 1 << 22

Check = Callable[[str, int, bool], str]  # Of an entry's name, its size, and whether it is a file or a folder.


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


def most_bytes(archive: Path, limit_gb: float | None) -> float:
    """What it may hold. By default that is 100 times its size, and at least 256 MB."""
    return 1e9 * (limit_gb or 0) or max(_LEAST_LIMIT, _LARGEST_RATIO * archive.stat().st_size)


def extract(archive: Path, folder: Path, limit_gb: float | None = None) -> None:
    try:
        _extract(archive, folder, most_bytes(archive, limit_gb))
    except _ERRORS as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise DamagedFileError(f"{archive} cannot be unpacked: {error}.") from error


def _extract(archive: Path, folder: Path, limit: float) -> None:
    total = 0

    def checked_name(name: str, size: int, is_plain: bool) -> str:
        nonlocal total
        raise_if_interrupted()
        path = PurePosixPath(name.replace("\\", "/"))
        if not is_plain or path.is_absolute() or ".." in path.parts:
            raise tarfile.TarError(f"its entry {name!r} is not a plain file inside the archive's folder")
        total += max(size, _ENTRY_BYTES)
        if total > limit:
            raise tarfile.TarError(f"it holds more than the limit of {limit / 1e9:.2f} GB (files.max_unpacked_gb)")
        return name.replace("\\", "/")

    folder.mkdir(parents=True)
    unpack = _unzip if zipfile.is_zipfile(archive) else _untar
    unpack(archive, folder, checked_name)


def _unzip(archive: Path, folder: Path, checked_name: Check) -> None:
    with zipfile.ZipFile(archive) as opened:
        for entry in opened.infolist():
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # For the others, zipfile expands a block in memory whatever its size.
                raise zipfile.BadZipFile("it is compressed by another method than deflate")
            if not entry.flag_bits & 0x800:  # macOS writes UTF-8 without saying so.
                with suppress(UnicodeError):
                    entry.filename = entry.filename.encode("cp437").decode()
            is_plain = stat.S_IFMT(entry.external_attr >> 16) in (0, stat.S_IFREG, stat.S_IFDIR)
            entry.filename = checked_name(entry.filename, entry.file_size, is_plain)
            opened.extract(entry, folder)


def _untar(archive: Path, folder: Path, checked_name: Check) -> None:
    def checked(entry: tarfile.TarInfo, destination: str) -> tarfile.TarInfo | None:
        entry.name = checked_name(entry.name, entry.size, entry.isfile() or entry.isdir())
        return tarfile.data_filter(entry, destination)

    with tarfile.open(archive, tarinfo=_BoundedHeader) as opened:
        opened.extractall(folder, filter=checked)
        # gzip checks its CRC only at the end of the stream, which tarfile does not reach.
        if len(opened.fileobj.read(_LARGEST_READ)) == _LARGEST_READ:
            raise tarfile.TarError("it goes on after its last entry")


class _BoundedHeader(tarfile.TarInfo):
    """tarfile reads an extended header whole, whatever size it claims."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        if self.size > _LARGEST_READ and not self.isfile():
            raise tarfile.TarError("one of its headers is too large")
        return super()._proc_member(archive)  # type: ignore[misc]
