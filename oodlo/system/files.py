"""Writes that happen whole or not at all, and reads that notice damage."""

import errno
import glob
import hashlib
import json
import os
import re
import secrets
import shutil
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from oodlo.errors import DamagedFileError, OodloError

if TYPE_CHECKING:
    import numpy as np

PARTIAL = ".partial"
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SMALL_BYTES = 1 << 20
_SETTLING_SECONDS = 2


def expanded(path: str | os.PathLike[str]) -> Path:
    """`~` means a home folder, unless a file has that very name or there is no such user."""
    return Path(path if os.path.lexists(path) else os.path.expanduser(path))  # noqa: PTH111


def partial_sibling(path: Path) -> Path:
    """A unique name beside `path`: a rename is atomic only within one file system."""
    return path.with_name(f".{_start_of(path)}.{secrets.token_hex(4)}{PARTIAL}")


def _start_of(path: Path) -> str:
    """A name may have 255 bytes, and its temporary one must fit too."""
    return os.fsdecode(os.fsencode(path.name)[:200])


def remove_partials(path: Path) -> None:
    """Remove what killed writers of `path` have left. The caller must hold a lock that keeps live ones out."""
    for partial in path.parent.glob(f".{glob.escape(_start_of(path))}.*{PARTIAL}"):
        remove(partial)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that replaces `path` once the block has ended well and the bytes are on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_sibling(path)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        # A full disk is reported without a file name.
        error.filename = error.filename or str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic_write(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="surrogateescape"))


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_arrays(path: Path, arrays: Mapping[str, "np.ndarray"]) -> None:
    """Write an .npz file. Unlike `np.savez`, this takes any name, `file` included."""
    import numpy as np  # Here, so that --help and `status` do without it.

    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


def read_arrays(path: Path) -> dict[str, "np.ndarray"]:
    import numpy as np

    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return {name: arrays[name] for name in arrays.files}
    except (zipfile.BadZipFile, ValueError, EOFError, NotImplementedError) as error:
        raise DamagedFileError(f"{path} is damaged ({error}).") from error


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    """Read one of our versioned JSON files."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise DamagedFileError(f"{path} is damaged: it is not valid JSON ({error}).") from error
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise DamagedFileError(f"{path} is damaged: it has no format number.")
    check_format(path, content["format"], newest_format)
    return content


def check_format(path: Path, number: int, newest: int) -> None:
    if number > newest:
        raise OodloError(f"{path} has format {number}, and this oodlo reads formats up to {newest}. Upgrade oodlo.")


def file_digest(path: Path, algorithm: str = "sha256") -> str:
    """A large file is read once by a command, however often it is asked for, unless it changes."""
    status = path.stat()
    # A file that was written just now could change again within the same tick of the file system's clock.
    settled = status.st_size > _SMALL_BYTES and time.time() - status.st_ctime > _SETTLING_SECONDS
    state = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return (_digest if settled else _digest.__wrapped__)(path.absolute(), algorithm, state)


@cache
def _digest(path: Path, algorithm: str, _state: object) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest()


def json_digest(content: object) -> str:
    """The SHA-256 of plain data, whatever the order of its keys, and with 1 and 1.0 alike."""
    return hashlib.sha256(json.dumps(_whole_floats_as_ints(content), sort_keys=True).encode()).hexdigest()


def _whole_floats_as_ints(content: object) -> object:
    if isinstance(content, Mapping):
        return {key: _whole_floats_as_ints(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_whole_floats_as_ints(value) for value in content]
    return int(content) if isinstance(content, float) and content.is_integer() else content


def without_password(text: str) -> str:
    """Less the user's name, the password and the query of any URL in it."""
    return re.sub(r"(://[^?\s]*)\?[^\s'\"]*", r"\1", re.sub(r"://[^/\s]*@", "://", text))


def slug(*words: object) -> str:
    """Words joined into a name that is safe in any file system."""
    return "-".join(re.sub(r"[^\w.]+", "_", str(word), flags=re.ASCII)[:32] for word in words)


def check_weights(path: Path, sha256: str) -> None:
    if not path.is_file():
        raise DamagedFileError(f"{path} is missing.")
    if file_digest(path) != sha256:
        raise DamagedFileError(f"{path} is damaged: its checksum is not the recorded one.")
