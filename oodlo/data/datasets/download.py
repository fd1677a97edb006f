"""Get a published file onto the disk: use it if it is there, else download it, check it and unpack it."""

import logging
import os
import re
import shutil
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from oodlo.data.files.unpacking import extract
from oodlo.data.root import DataRoot
from oodlo.errors import DamagedFileError, OodloError
from oodlo.system.files import (
    DISK_FULL,
    atomic_write,
    file_digest,
    partial_sibling,
    remove,
    remove_partials,
    without_password,
)
from oodlo.system.progress import progress

log = logging.getLogger(__name__)

_RETRIES = 5
_TIMEOUT_SECONDS = 30


class MissingDataError(OodloError):
    """A published set is not on the disk, and could not be downloaded. `files` has a line on each that is missing."""

    def __init__(self, message: str, files: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.files = list(files) or [" ".join(message.split())]


@dataclass(frozen=True)
class Published:
    """A published file.

    Args:
        file: its place under the data root, as torchvision or its publisher would put it.
        contents: what must exist under the data root before the set can be read. For an archive, these
            share one top folder, which lies beside the archive.
        other_places: where else under the data root the file may lie.
        md5: None where the publisher gives none. The file is then a zip, which has checksums of its own.
        has_top_folder: if not, the archive is unpacked into the one folder of its `contents`.
        is_known_by_name: whether a file of its name at the top of the data root is this one.
    """

    url: str
    md5: str | None
    file: str
    contents: tuple[str, ...] = ()
    other_places: tuple[str, ...] = ()
    has_top_folder: bool = True
    is_known_by_name: bool = True


def fetch(source: Published, root: DataRoot) -> Path:
    """The folder under which the source's contents, or else its file, can be read."""
    # A cluster's shared data root is often read-only, and then the cache stands in for it.
    fallback = root.cache / "data"
    if ready := _find_ready(source, root.path, fallback):
        return ready
    if not root.download:
        check_present(source, root)
    base = root.path if _writable(root.path) and not root.read_only else fallback
    (base / ".locks").mkdir(parents=True, exist_ok=True)
    with FileLock(base / ".locks" / f"{Path(source.file).name}.lock"):
        if ready := _find_ready(source, root.path, fallback):
            return ready
        if file := _find_file(source, root.path, fallback):
            if source.md5 and file_digest(file, "md5") != source.md5:
                raise OodloError(
                    f"{file} is not the published file, whose MD5 is {source.md5}. Delete it to have it downloaded "
                    "again. If it is a copy that you trust, unpack it there yourself."
                )
        else:
            file = base / source.file
            remove_partials(file)
            _download(source, root, file)
        if source.contents:
            _unpack(file, source, base)
        elif file != base / source.file:
            with file.open("rb") as original, atomic_write(base / source.file) as copy:
                shutil.copyfileobj(original, copy)
    return base


def fetch_all(sources: Sequence[Published], root: DataRoot) -> None:
    """All that are missing are named in one error."""
    errors = []
    for source in sources:
        try:
            fetch(source, root)
        except MissingDataError as error:
            errors.append(error)
    if errors:
        raise MissingDataError("\n\n".join(map(str, errors)), [line for error in errors for line in error.files])


def check_present(source: Published, root: DataRoot) -> None:
    """It is an error if it would have to be downloaded."""
    bases = root.path, root.cache / "data"
    if not (_find_ready(source, *bases) or _find_file(source, *bases)):
        raise _missing(source, root, "downloads are off (download.enabled=false)")


def _find_ready(source: Published, *bases: Path) -> Path | None:
    needed = source.contents or (source.file,)
    for base in bases:
        if all(_has_content(base / name) for name in needed):
            return base
    return None


def _has_content(path: Path) -> bool:
    return path.is_file() or (path.is_dir() and any(path.iterdir()))


def _find_file(source: Published, *bases: Path) -> Path | None:
    names = (source.file, *[Path(source.file).name] * source.is_known_by_name, *source.other_places)
    places = [base / name for base in bases for name in names]
    return next((place for place in places if place.is_file()), None)


def _writable(folder: Path) -> bool:
    return os.access(next(path for path in (folder, *folder.parents) if path.exists()), os.W_OK)


def _missing(source: Published, root: DataRoot, cause: str) -> MissingDataError:
    return MissingDataError(
        f"{Path(source.file).name} is not under {root.path}, and {without_password(cause)}.\n"
        f"Get it from {source.url}{f' (MD5 {source.md5})' if source.md5 else ''}\n"
        f"and put it at {root.path / source.file}, or set paths.data to the folder that has it.",
        [f"{root.path / source.file} from {source.url}"],
    )


def _download(source: Published, root: DataRoot, destination: Path) -> None:
    """What has come stays in a folder beside the destination, and the next call goes on from it."""
    from gdown.exceptions import DownloadError

    name = destination.name if source.is_known_by_name else source.file
    url = f"{root.mirror.rstrip('/')}/{name}" if root.mirror else source.url
    log.info("Downloading %s", without_password(url))
    incoming = destination.with_name(f".{destination.name}.download") / destination.name
    try:
        _receive(url, incoming)
    except (DownloadError, OSError) as error:
        if getattr(error, "errno", None) in DISK_FULL:
            raise
        if re.search("too many users|quota", str(error), re.IGNORECASE):
            raise _missing(source, root, "Google Drive's quota for it is spent, which can last a day") from error
        if "byte range" in str(error):  # This server cannot resume, so the next try must start over.
            remove(incoming.parent)
        raise _missing(source, root, f"downloading {url} failed. The same command tries again: {error}") from error
    is_whole = file_digest(incoming, "md5") == source.md5 if source.md5 else zipfile.is_zipfile(incoming)
    if is_whole:
        incoming.replace(destination)
    remove(incoming.parent)
    if not is_whole:
        fault = "has the wrong checksum" if source.md5 else "is no whole zip file"
        raise _missing(source, root, f"what came from {url} {fault}. It may be a web page to sign in on, or on a quota")


def _receive(url: str, file: Path) -> None:
    import gdown

    if file.parent.is_file():
        file.parent.unlink()
    file.parent.mkdir(parents=True, exist_ok=True)
    with progress(f"Downloading {file.name}", None, unit="B", unit_scale=True) as bar:

        def show(received: int, total: int | None) -> None:
            bar.total = total
            bar.update(received - bar.n)

        patience: dict[str, Any] = {"resume": True, "retries": _RETRIES, "timeout": _TIMEOUT_SECONDS}
        gdown.download(url, str(file), quiet=True, use_cookies=False, progress=show, **patience)


def _unpack(archive: Path, source: Published, base: Path) -> None:
    beside = Path(source.file).parent
    wanted = [Path(name).relative_to(beside) for name in source.contents]
    destination = base / beside / wanted[0].parts[0]
    if _has_content(destination) and source.has_top_folder:
        lacking = next(name for name in source.contents if not _has_content(base / name))
        raise OodloError(f"{base / lacking} is missing. Move {destination} away to have {archive} unpacked afresh.")
    log.info("Unpacking %s", archive)
    remove_partials(destination)
    staging = partial_sibling(destination)
    try:
        extract(archive, staging if source.has_top_folder else staging / destination.name)
        if absent := [str(name) for name in wanted if not _has_content(staging / name)]:
            raise OodloError(f"{archive} does not hold {absent[0]}. Replace it with {source.url}.")
        unpacked = staging / destination.name
        parts = list(unpacked.iterdir()) if _has_content(destination) else [unpacked]  # The user's files stay.
        for part in parts:
            place = destination.parent / part.relative_to(staging)
            if not _has_content(place):
                part.replace(place)
    except DamagedFileError as error:
        raise OodloError(f"{error} Replace it with {source.url}.") from error
    finally:
        remove(staging)
